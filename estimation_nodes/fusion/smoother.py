"""The best path after the fact: Rauch-Tung-Striebel smoothing, in memory that does not grow.

A forward pass leaves a checkpoint before each batch of readings. Then the batches are run again,
last first, each with a tape of its steps, which is smoothed backwards and thrown away.
"""

from collections.abc import Iterator

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.filters.kernels.kalman import smooth_step
from estimation_nodes.fusion import layout
from estimation_nodes.fusion.assembly import Assembly, Memory, assemble, first_memory
from estimation_nodes.fusion.compiling import whole
from estimation_nodes.fusion.hindsight import Hindsight
from estimation_nodes.fusion.history import Core
from estimation_nodes.fusion.layout import TAPE_F, TAPE_P, TAPE_Q
from estimation_nodes.fusion.recorder import Recorder
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.geometry import so3
from estimation_nodes.geometry.se3 import (
    PLANAR_ENTRIES,
    matrix_to_pose,
    planar_to_pose,
    pose_to_matrix,
)
from estimation_nodes.models.rigid_body import YAW, orientation

_TAPE_BYTES = 64 << 20
_MOST_PASSES = 3
_STATE = 7 + 36


def smooth(settings: FusionSettings, recorder: Recorder) -> tuple[FloatArray, FloatArray]:
    """Poses (n, 7) and covariances (n, 3, 3) at the stamps of a recorder with `smoothing`.

    A filter learns that fixes were poor only after it has believed some. So where the smoothed
    errors of fixes are larger than was allowed for, the smoothing is done again, allowing for them.
    """
    assembly = assemble(settings)
    start, hindsight = _aligned_start(settings, assembly, recorder), Hindsight(assembly.sensors)
    poses, covariances, stamps = recorder.poses.copy(), recorder.covariances.copy(), recorder.stamps
    for _ in range(_MOST_PASSES):
        newest = np.iinfo(np.int64).max
        for estimates, found in _backwards(Core(assembly), start.copy(), recorder, hindsight):
            hindsight.note(estimates, found[:, _STATE:])
            at = np.minimum(np.searchsorted(stamps, estimates["stamp"]), len(stamps) - 1)
            ends = estimates["stamp"] < np.append(estimates["stamp"][1:], newest)
            wanted, newest = ends & (stamps[at] == estimates["stamp"]), estimates["stamp"][0]
            poses[at[wanted]] = found[wanted, :7]
            covariances[at[wanted]] = found[wanted][:, 7 + PLANAR_ENTRIES].reshape(-1, 3, 3)
        if not hindsight.learn():
            break
    return poses, covariances


def _backwards(
    core: Core, memory: Memory, recorder: Recorder, hindsight: Hindsight
) -> Iterator[tuple[AnyArray, FloatArray]]:
    """For runs of readings, last first: their filtered `ESTIMATE`s, and `_go_back`'s rows."""
    size = len(memory.x)
    most_steps = _TAPE_BYTES // (24 * size * (size + 2))
    plans = [_plan(core, memory, hindsight.apply(rows), most_steps) for rows in recorder.batches()]
    x, P, attitude = memory.x.copy(), memory.P.copy(), memory.status["attitude"][0].copy()
    for rows, plan in zip(recorder.batches(backwards=True), reversed(plans), strict=True):
        for start, stop, steps, checkpoint in reversed(plan):
            memory.block[:] = checkpoint
            first_step, tape = int(memory.status["steps"][0]), np.zeros((steps, 3, size + 2, size))
            estimates = core.run(memory, hindsight.apply(rows[start:stop]), tape)
            smoothed = np.empty((steps, _STATE + size))
            _go_back(tape, x, P, attitude, smoothed)
            yield estimates, smoothed[estimates["step"] - first_step - 1]


def _aligned_start(settings: FusionSettings, assembly: Assembly, recorder: Recorder) -> Memory:
    """The filter's start, with the heading that it will find: smoothing cannot undo a jump."""
    core, scout, memory = Core(assembly), *(first_memory(settings, assembly) for _ in range(2))
    for rows in recorder.batches():
        if scout.status["aligned"][0] or scout.status["alignments"][0]:
            break
        core.run(scout, rows)
    if scout.status["alignments"][0]:
        turn = float(scout.status["first_turn"][0])
        start = pose_to_matrix((0.0, 0.0, 0.0, *memory.status["attitude"][0]))
        turned = pose_to_matrix(planar_to_pose((0.0, 0.0, turn))) @ start
        memory.status["attitude"] = matrix_to_pose(turned)[3:]
        memory.status["aligned"] = memory.status["alignments"] = 1
        memory.P[YAW, YAW] += 0.3**2
        for offset in assembly.sensors["offset"][assembly.sensors["offset"] >= 0]:
            memory.x[offset] = -turn
    return memory


def _plan(
    core: Core, memory: Memory, rows: bytes, most_steps: int
) -> list[tuple[int, int, int, FloatArray]]:
    """Run a batch, in parts that fit a tape: (first byte, end, steps, checkpoint) of each."""
    checkpoint, before = memory.block.copy(), int(memory.status["steps"][0])
    count = len(core.run(memory, rows))
    steps = int(memory.status["steps"][0]) - before
    if steps <= most_steps or count == 1:
        return [(0, len(rows), steps, checkpoint)]
    memory.block[:] = checkpoint
    cut = count // 2 * layout.ROW.itemsize
    first, second = (_plan(core, memory, half, most_steps) for half in (rows[:cut], rows[cut:]))
    return first + [(cut + start, cut + stop, steps, at) for start, stop, steps, at in second]


@whole
def _go_back(
    tape: FloatArray, x: FloatArray, P: FloatArray, attitude: FloatArray, smoothed: FloatArray
) -> None:
    """x, P and `attitude` are smoothed after the tape's last step, and end so before its first.

    `smoothed` gets the pose (7), its covariance (36) and x after each step.
    """
    size = len(x)
    difference = np.empty(size)
    for step in range(len(tape) - 1, -1, -1):
        before, after = tape[step, TAPE_P], tape[step, TAPE_F]
        for index in range(7):
            smoothed[step, index] = x[index] if index < 3 else attitude[index - 3]
        for index in range(36):
            smoothed[step, 7 + index] = P[index // 6, index % 6]
        predicted = so3.inverse(so3.quaternion_at(after[size + 1], 0))
        turn = so3.log(so3.product(so3.quaternion_at(attitude, 0), predicted))
        for state in range(size):
            smoothed[step, _STATE + state] = x[state]
            difference[state] = turn[state - 3] if 3 <= state < 6 else x[state] - after[size, state]
            x[state] = before[size, state]
        smooth_step(x, before[:size], after[:size], tape[step, TAPE_Q, :size], difference, P)
        turned = orientation(x, so3.quaternion_at(before[size + 1], 0))
        for index in range(4):
            attitude[index] = turned[index]
        x[3] = x[4] = x[5] = 0.0
        for row in range(size):
            for column in range(size):
                P[row, column] = before[row, column]
