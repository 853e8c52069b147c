"""Fuse one reading into a state that has been predicted to its stamp."""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion import observations, sensor_errors
from estimation_nodes.fusion.adoption import adopt, level_by_gravity, note_jump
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
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import FORCE, POSE, TWIST
from estimation_nodes.models.rigid_body import TURN_RATE, YAW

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
            _add_errors(model, sensor, status, track, row.sensor, rows, x, seen)
        # A user's gate holds for a whole pose or twist. Otherwise each half stands or falls alone.
        whole = not model.robust or sensor.thresholds[seen.kind] < math.inf
        for half in range(2):
            chosen = (0 if half else rows) if whole else rows & 7 << 3 * half
            if not chosen:
                continue
            group = 2 * seen.kind + (0 if chosen & 7 else 1)
            may_freeze = group == PLACE and chosen & 3 and model.robust and model.has_wheels
            if may_freeze and is_frozen(status, track, seen):
                outcome = min(outcome, FROZEN)
                continue
            fresh = _prepare(model, sensor, status, track, seen, chosen, is_first, x, P, widened)
            leads = _leads(sensor, status, row.sensor, group)
            while True:
                if fresh:
                    adopt(model, sensors, sensor, status, seen, fresh, x, P, widened)
                result, nis[group], start_over = weigh(
                    model, sensor, status, track, seen, group, chosen, leads, x, P, widened
                )
                if not start_over or fresh == chosen:
                    break
                fresh, track.recoveries = chosen, track.recoveries + 1
                if group == PLACE:
                    note_jump(model, status, track, P, widened)
            outcome = min(outcome, result)
            if result == USED:
                _note_use(sensor, status, track, row.sensor, seen, group, chosen, leads)
                if chosen & 3 == 3 and group == PLACE and not status.aligned:
                    search_heading(model, sensors, status, seen, track.sigma**2, x, P, widened)
    due = status.time - status.constraint_time >= _CONSTRAINT_INTERVAL
    if due and outcome == USED and is_constrained(model, status):
        status.constraint_time = status.time
        linear = linear_model(model, status, seen, observations.observe_no_slip(model, seen), x, P)
        correct(status, x, P, linear, math.inf, False)
    if outcome == EMPTY and track.unfinite > unfinite:
        return NOT_FINITE
    return PRIMED if outcome == EMPTY and uses_pose_changes(sensor, track) else outcome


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
def _add_errors(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    index: int,
    rows: int,
    x: FloatArray,
    seen: Record,
) -> None:
    """Add what has been learned of the sensor: its error states, and the true size of its noise."""
    if seen.kind == POSE:
        track.sigma = math.sqrt(max(seen.noise[0, 0], seen.noise[1, 1]))
        sensor_errors.add_compass_errors(sensor, seen)
        if sensor.gps_error >= 0:
            sensor_errors.add_gps_errors(sensor, status, x, seen)
    # A mean over a shorter time than usual is noisier, and stands for less of the way.
    brevity, elapsed = 1.0, status.time - track.time
    if seen.kind == TWIST and 0.0 < track.interval < 0.11 and elapsed < 1.0:
        brevity = min(model.knobs[20], max(model.knobs[19], track.interval / max(1e-9, elapsed)))
    for row in range(6 if model.learns_noise or sensor.gps_error >= 0 else 0):
        if rows >> row & 1:
            variable = 6 * seen.kind + row
            if seen.kind == TWIST and seen.value[row] == 0.0:  # An exact zero has no noise to learn.
                track.least_factor[variable] = min(1.0, track.noise_factor[variable])
            root = math.sqrt(track.noise_factor[variable] * brevity)
            for column in range(6):
                seen.noise[row, column] *= root
                seen.noise[column, row] *= root
    if seen.kind != TWIST:
        return
    by_gyro = _is_recent(status, status.gyro_time, RATE)
    if by_gyro and index != status.gyro and rows & 32:
        own = so3.rotate(so3.quaternion_at(seen.axes, 0), so3.vector_at(seen.value, 3))[2]
        both = min(1.0, max(-1.0, own * x[TURN_RATE + 2])) * min(1.0, track.interval)
        track.agreement[0] += both
        track.agreement[1] += abs(both)
    if rows & 2:
        velocity = so3.rotate(so3.quaternion_at(seen.axes, 0), so3.vector_at(seen.value, 0))
        sideways = abs(velocity[1] - x[TURN_RATE + 2] * seen.lever[0])
        if sideways > 0.05 * abs(velocity[0]) + 4.0 * min(0.05, math.sqrt(seen.noise[1, 1])):
            track.sideways += 1
            status.sideways_time = status.time if track.sideways >= 3 else status.sideways_time
        else:
            track.sideways = 0
    if sensor.wheels and model.scale >= 0 and abs(seen.axes[0]) + abs(seen.axes[1]) < 0.1:
        sensor_errors.add_wheel_errors(model, status, by_gyro, x, seen)


@inner
def _is_recent(status: Record, time: float, group: int) -> bool:
    return status.time - time < max(0.5, 3.0 * status.interval[group])


@inner
def _leads(sensor: Record, status: Record, index: int, group: int) -> bool:
    """Whether this input is the best witness of a rate: the wheels, or the first gyro."""
    if group == SPEED:
        return sensor.wheels or not _is_recent(status, status.wheel_time, group)
    if group == RATE:
        return index == status.gyro or not _is_recent(status, status.gyro_time, group)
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
