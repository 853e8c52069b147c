"""The compiled loop over readings in stamp order."""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.fusion.compiling import inner, whole
from estimation_nodes.fusion.layout import (
    COMMAND,
    GPS,
    GROUPS,
    IMU,
    NEVER,
    TAPE_F,
    TAPE_P,
    TAPE_Q,
    USED,
    Record,
)
from estimation_nodes.fusion.prediction import RATE_LAG, predict
from estimation_nodes.fusion.reading import fuse_reading, release
from estimation_nodes.fusion.sensor_errors import HINDSIGHT, drift_errors
from estimation_nodes.fusion.standstill import watch_wheels
from estimation_nodes.geometry import so3
from estimation_nodes.models.rigid_body import BODY_STATES, YAW, speed_factor

_LONGEST_STEP = 0.26  # s
_LONGEST_GAP = 60.0  # s: by then the robot has long been taken to stand, and could be anywhere.
_GROUPS = len(GROUPS)


@whole
def run(
    models: AnyArray,
    sensors: AnyArray,
    statuses: AnyArray,
    tracks: AnyArray,
    observations: AnyArray,
    x: FloatArray,
    P: FloatArray,
    rows: AnyArray,
    estimates: AnyArray,
    tape: FloatArray,
) -> None:
    """Fuse `rows`, and write an estimate after each. A `tape` that is not empty gets every step."""
    model, status, seen, first_step = models[0], statuses[0], observations[0], statuses[0].steps
    widened, kept, added = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    for state in range(len(x)):
        widened[state], kept[state], added[state] = 0.0, 1.0, 0.0
    moving = (model.moving, model.moving)
    linear = np.empty(moving), np.empty(moving), kept, added
    for index in range(len(rows)):
        row, estimate = rows[index], estimates[index]
        if not status.steps or status.resumed:
            status.stamp, status.resumed = row.stamp, 0
        gap = max(0.0, (row.stamp - status.stamp) * 1e-9)
        status.stamp, time = max(row.stamp, status.stamp), status.time + gap
        if row.sensor < COMMAND and sensors[row.sensor].kind == GPS:
            tracks[row.sensor].roughness = max(tracks[row.sensor].roughness, row.values[HINDSIGHT])
        elif row.sensor < COMMAND and sensors[row.sensor].kind != IMU:
            watch_wheels(model, sensors[row.sensor], status, tracks[row.sensor], row, time)
        gap = min(gap, _LONGEST_GAP) if status.started else 0.0
        steps = max(1, math.ceil(gap / _LONGEST_STEP))
        for _ in range(steps):
            release(model, status, P, widened)
            step, status.steps = status.steps - first_step, status.steps + 1
            if len(tape):
                _note_widening(widened, tape, step)
                _note_start(status, x, P, tape[step])
            if gap > 0.0:
                _step(model, sensors, status, tracks, x, P, gap / steps, linear)
            if len(tape):
                _note_state(status, x, tape[step, TAPE_F])
                if gap > 0.0:
                    _note_model(linear, tape[step])
        status.time = time
        for group in range(_GROUPS):
            estimate.nis[group] = math.nan
        estimate.sensor, estimate.outcome = row.sensor, USED
        if row.sensor < COMMAND:
            track = tracks[row.sensor]
            estimate.outcome = fuse_reading(
                model, sensors, status, track, row, seen, x, P, widened, estimate.nis
            )
            _count(status, track, estimate.outcome)
        elif row.sensor == COMMAND:
            status.command_time = time
            for axis in range(6):
                status.command[axis] = row.values[7 + axis]
        _describe(model, status, x, P, estimate)
    _note_widening(widened, tape, status.steps - first_step)


@inner
def _step(
    model: Record,
    sensors: Record,
    status: Record,
    tracks: Record,
    x: FloatArray,
    P: FloatArray,
    dt: float,
    linear: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
) -> None:
    """Predict the body, then the sensors' errors. `linear` gets the F, Q, kept and added of it."""
    F, Q, kept, added = linear
    for row in range(len(F)):
        for column in range(len(F)):
            F[row, column] = Q[row, column] = 0.0
    travelled = status.travelled
    predict(model, status, x, P, dt, F, Q)
    if len(x) == BODY_STATES:
        return
    drift_errors(model, sensors, status, tracks, dt, status.travelled - travelled, kept, added)
    for row in range(len(x)):
        factor = kept[row]
        x[row] *= factor
        for column in range(len(x) if factor != 1.0 else 0):
            P[row, column] *= factor
            P[column, row] *= factor
        P[row, row] += added[row]
    if model.scale >= 0:
        x[model.scale] = min(2.0, max(-0.7, x[model.scale]))


@inner
def _note_start(status: Record, x: FloatArray, P: FloatArray, entry: FloatArray) -> None:
    _note_state(status, x, entry[TAPE_P])
    for row in range(len(x)):
        entry[TAPE_F, row, row] = 1.0
        for column in range(len(x)):
            entry[TAPE_P, row, column] = P[row, column]


@inner
def _note_model(
    linear: tuple[FloatArray, FloatArray, FloatArray, FloatArray], entry: FloatArray
) -> None:
    F, Q, kept, added = linear
    for row in range(len(kept)):
        entry[TAPE_F, row, row] = kept[row]
        for column in range(len(F) if row < len(F) else 0):
            entry[TAPE_F, row, column], entry[TAPE_Q, row, column] = F[row, column], Q[row, column]
        entry[TAPE_Q, row, row] += added[row]


@inner
def _note_state(status: Record, x: FloatArray, page: FloatArray) -> None:
    for state in range(len(x)):
        page[len(x), state] = x[state]
    for index in range(4):
        page[len(x) + 1, index] = status.attitude[index]


@inner
def _note_widening(widened: FloatArray, tape: FloatArray, steps: int) -> None:
    if len(tape) and steps:
        for state in range(len(widened)):
            tape[steps - 1, TAPE_Q, state, state] += widened[state]
            widened[state] = 0.0


@inner
def _count(status: Record, track: Record, outcome: int) -> None:
    track.outcomes[outcome] += 1
    if track.time > NEVER:
        gap = status.time - track.time
        track.gaps += 1
        usual = track.interval if track.interval else gap
        share = max(0.01, 1.0 / track.gaps)
        track.interval = usual + share * (min(gap, 3.0 * usual + 0.02) - usual)
        track.longest_gap = max(track.longest_gap, gap)
    track.time = status.time


@inner
def _describe(model: Record, status: Record, x: FloatArray, P: FloatArray, out: Record) -> None:
    out.stamp, out.started, out.placed = status.stamp, status.started, status.known & 1
    out.step = status.steps
    factor, attitude = speed_factor(x, model.scale), so3.quaternion_at(status.attitude, 0)
    in_odom = so3.product(so3.exp((0.0, 0.0, -status.odom_turn)), attitude)
    for index in range(4):
        out.pose[3 + index], out.odom_pose[3 + index] = attitude[index], in_odom[index]
    for index in range(3):
        out.pose[index], out.odom_pose[index] = x[index], status.odom[index]
        out.twist[index], out.twist[3 + index] = factor * x[6 + index], x[9 + index]
        out.acceleration[index] = factor * x[12 + index]
        lag = x[9 + index] - status.slow_rate[index]
        out.acceleration[3 + index] = lag / max(RATE_LAG, status.last_step)
        for other in range(3):
            out.acceleration_covariance[3 * index + other] = P[12 + index, 12 + other]
    for row in range(6):
        for column in range(6):
            out.pose_covariance[6 * row + column] = P[row, column]
            out.twist_covariance[6 * row + column] = P[6 + row, 6 + column]
    if model.scale >= 0:
        out.twist_covariance[0] += P[model.scale, model.scale] * x[6] * x[6]
    if not status.aligned and not status.known >> YAW & 1:
        anywhere = 2.0 * (status.travelled - status.fix_travelled) ** 2 if model.has_wheels else 0.0
        out.pose_covariance[0] += anywhere
        out.pose_covariance[7] += anywhere
        out.pose_covariance[35] += math.pi**2 / 3.0
