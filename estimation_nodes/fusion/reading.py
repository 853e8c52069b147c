"""Fuse one reading into a state that has been predicted to its stamp."""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion import observations
from estimation_nodes.fusion.adoption import adopt, level_by_gravity, note_jump
from estimation_nodes.fusion.calibration import calibrate, is_recent
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.correction import correct, linear_model, widen
from estimation_nodes.fusion.heading import search_heading
from estimation_nodes.fusion.layout import (
    ANGLES,
    EMPTY,
    FORCE_GROUP,
    FROZEN,
    GPS,
    IMU,
    NEVER,
    NOT_FINITE,
    PLACE,
    PRIMED,
    RATE,
    SPEED,
    USED,
    Record,
)
from estimation_nodes.fusion.outliers import is_frozen
from estimation_nodes.fusion.prediction import held_variables, is_constrained
from estimation_nodes.fusion.standstill import uses_pose_changes
from estimation_nodes.fusion.weighing import weigh
from estimation_nodes.models.body_sensors import FORCE, POSE, TWIST
from estimation_nodes.models.rigid_body import YAW

_CONSTRAINT_INTERVAL = 0.095  # s


@inner
def fuse_reading(
    model: Record,
    sensors: Record,
    status: Record,
    track: Record,
    row: Record,
    seen: Record,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
    nis: FloatArray,
) -> int:
    """Fuse pose, twist and acceleration in turn. Returns the outcome, and each group's `nis`."""
    sensor, unfinite = sensors[row.sensor], track.unfinite
    outcome, is_first = EMPTY, not status.started
    for part in range(3):
        rows = _observe(model, sensor, status, track, row, part, x, seen)
        if rows:
            calibrate(model, sensor, status, track, row.sensor, rows, x, seen)
        # A user's gate holds for a whole pose or twist. Otherwise each half stands or falls alone.
        whole = not model.robust or sensor.thresholds[seen.kind] < math.inf
        for half in range(2):
            chosen = (0 if half else rows) if whole else rows & 7 << 3 * half
            if chosen:
                group = 2 * seen.kind + (0 if chosen & 7 else 1)
                result, nis[group] = _fuse_group(
                    model,
                    sensors,
                    status,
                    track,
                    row.sensor,
                    seen,
                    group,
                    chosen,
                    is_first,
                    x,
                    P,
                    widened,
                )
                outcome = min(outcome, result)
    due = status.time - status.constraint_time >= _CONSTRAINT_INTERVAL
    if due and outcome == USED and is_constrained(model, status):
        status.constraint_time = status.time
        linear = linear_model(model, status, seen, observations.observe_no_slip(model, seen), x, P)
        correct(status, x, P, linear, math.inf, False)
    if outcome == EMPTY and track.unfinite > unfinite:
        return NOT_FINITE
    return PRIMED if outcome == EMPTY and uses_pose_changes(sensor, track) else outcome


@inner
def _fuse_group(
    model: Record,
    sensors: Record,
    status: Record,
    track: Record,
    index: int,
    seen: Record,
    group: int,
    rows: int,
    is_first: bool,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
) -> tuple[int, float]:
    """The outcome of these rows, and their NIS."""
    sensor, is_place = sensors[index], group == PLACE and rows & 3 == 3
    if is_place and model.robust and model.has_wheels and is_frozen(status, track, seen):
        return FROZEN, math.nan
    fresh = _prepare(model, sensor, status, track, seen, rows, is_first, x, P, widened)
    leads = _leads(sensor, status, index, group)
    while True:
        if fresh:
            adopt(model, sensors, sensor, status, seen, fresh, x, P, widened)
        outcome, nis, start_over = weigh(
            model, sensor, status, track, seen, group, rows, leads, x, P, widened
        )
        if not start_over or fresh == rows:
            break
        fresh, track.recoveries = rows, track.recoveries + 1
        if group == PLACE:
            note_jump(model, status, track, P, widened)
    if outcome == USED:
        _note_use(sensor, status, track, index, seen, group, rows, leads)
        if is_place and not status.aligned:
            search_heading(model, sensors, status, seen, track.sigma**2, x, P, widened)
    return outcome, nis


@inner
def _observe(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    row: Record,
    part: int,
    x: FloatArray,
    seen: Record,
) -> int:
    if part == FORCE:
        return observations.observe_force(model, sensor, status, track, row, x, seen)
    if uses_pose_changes(sensor, track) and part == (POSE if sensor.differential else TWIST):
        return observations.observe_change(model, sensor, status, track, row, seen)
    if part == POSE:
        return observations.observe_pose(model, sensor, status, track, row, seen)
    return observations.observe_twist(model, sensor, status, track, row, seen)


@inner
def _leads(sensor: Record, status: Record, index: int, group: int) -> bool:
    """Whether this input is the best witness of a rate: the wheels, or the first gyro."""
    if group == SPEED:
        return sensor.wheels or not is_recent(status, status.wheel_time, group)
    if group == RATE:
        return index == status.gyro or not is_recent(status, status.gyro_time, group)
    return group == FORCE_GROUP and not status.held >> 12 & 1


@inner
def _prepare(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    seen: Record,
    rows: int,
    is_first: bool,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
) -> int:
    """Make the state ready for these rows. Returns those that it should adopt."""
    if seen.kind == FORCE:
        status.informed[FORCE_GROUP] = status.time
    by_gravity = seen.kind == FORCE and seen.gravity > 0.0 and rows == 7
    if by_gravity or (seen.kind == POSE and rows & 24):
        status.tilt_time = status.time
    release(model, status, P, widened)
    if by_gravity and not status.known & 24:
        level_by_gravity(status, seen, x, P, widened)
    if seen.kind == POSE and rows & 3 and not status.aligned and model.has_wheels:
        # The robot may have gone anywhere within this distance, and that tells nothing else.
        distance = status.travelled - status.fix_travelled
        for state in range(2):
            widen(P, widened, state, 100.0 * distance * distance)
    if not model.adaptive and sensor.kind != GPS:
        return rows if is_first else 0
    if seen.kind != POSE:
        return 0
    own_heading = track.accepted_time[ANGLES] == NEVER and (
        sensor.offset >= 0 or (sensor.kind != IMU and not status.aligned)
    )
    return rows & (~status.known | (1 << YAW if own_heading else 0))


@inner
def release(model: Record, status: Record, P: FloatArray, widened: FloatArray) -> None:
    """Bring `status.held` up to date. What is no longer held may have changed meanwhile."""
    held = held_variables(model, status)
    freed, status.held = status.held & ~held, held
    for state in range(6, 15 if freed else 0):
        if freed >> state & 1:
            widen(P, widened, state, 1.0 if state >= 12 else 0.05)


@inner
def _note_use(
    sensor: Record,
    status: Record,
    track: Record,
    index: int,
    seen: Record,
    group: int,
    rows: int,
    leads: bool,
) -> None:
    for each in range(group, group + (2 if rows & 7 and rows & 56 else 1)):
        if track.accepted_time[each] == NEVER and each == PLACE:
            track.anchored_time = status.time
        track.accepted_time[each], track.refusals[each] = status.time, 0.0
        status.informed[each], status.interval[each] = status.time, track.interval
    status.known |= rows << 6 * seen.kind
    status.started = 1
    if group == PLACE:
        track.accepted_travelled = status.fix_travelled = status.travelled
    elif group == SPEED and sensor.wheels:
        status.wheel_time = status.time
    elif group == RATE and sensor.kind == IMU and leads:
        status.gyro, status.gyro_time = index, status.time
