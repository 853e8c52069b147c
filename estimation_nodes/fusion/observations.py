"""From a reading to what it observes: values, noise, the rows to fuse, and the sensor's errors.

Each function fills an `OBSERVATION` and returns the mask of its usable rows.
"""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.algebra import square_root
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import ANGLES, GPS, IMU, ODOMETRY, Record
from estimation_nodes.fusion.prediction import RATE_LAG
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import FORCE, POSE, TWIST, add_term
from estimation_nodes.models.rigid_body import TURN_RATE

# Standard deviations for a variance of zero, which drivers send when they do not know it.
FALLBACK_SIGMAS = (0.1, 0.05, 0.05, 0.05, 0.2)
FALLBACK_GYRO_SIGMA, FALLBACK_GPS_SIGMA = 0.01, 2.5
# Drivers mark what they do not measure by a huge variance.
UNMEASURED = 999.0
# Beyond these a position, a speed, a turn rate or an acceleration is as bad as NaN.
_LARGEST = (1e8, 1.0, 1e4, 1e3, 1e4)
_SMALLEST_VARIANCE = 1e-9
# North-east-down to east-north-up, as a turn of the world.
_FROM_NED = (math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0)


@inner
def measured_pose(sensor: Record, row: Record) -> tuple[so3.Vector, so3.Quaternion]:
    """The sensor's position and orientation in its reference frame."""
    turn = so3.quaternion_at(row.values, 3)
    if sensor.ned:
        turn = so3.product(_FROM_NED, turn)
    if sensor.yaw_offset != 0.0:
        turn = so3.product(so3.exp((0.0, 0.0, sensor.yaw_offset)), turn)
    return so3.vector_at(row.values, 0), turn


@inner
def has_orientation(sensor: Record, row: Record) -> bool:
    """False for an IMU that marks its orientation as absent, or leaves it all zero."""
    values = row.values
    size = abs(values[3]) + abs(values[4]) + abs(values[5]) + abs(values[6])
    if sensor.automatic and abs(values[6]) == size and row.covariance[8] == 0.0:
        return sensor.kind != IMU  # The message's default: the driver never filled it in.
    return sensor.kind != IMU or (row.covariance[0] != -1.0 and size != 0.0)


@inner
def observe_pose(
    model: Record, sensor: Record, status: Record, track: Record, row: Record, seen: Record
) -> int:
    """Position and orientation, from the first pose if the input is relative."""
    rows = sensor.selected & (63 if has_orientation(sensor, row) else 7)
    is_imu = sensor.kind == IMU
    if not rows or (
        is_imu
        and sensor.automatic
        and 0.0 < status.time - track.accepted_time[ANGLES] < 0.039
        and row.covariance[9] != -1.0
    ):
        return 0  # An IMU's orientation is filtered already: 25 a second tell all that it knows.
    position, turn = measured_pose(sensor, row)
    mount, frame = so3.quaternion_at(row.mount, 3), so3.quaternion_at(row.frame, 3)
    lever = so3.vector_at(row.mount, 0)
    if sensor.kind == ODOMETRY and not sensor.uses_child:
        mount, lever = (0.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    origin = so3.vector_at(row.frame, 0)
    if sensor.relative:
        if not track.has_reference and not remember_pose(track, position, turn, rows):
            return 0
        # The reference frame lies so that the body was at the world's origin.
        frame = so3.product(mount, so3.inverse(so3.quaternion_at(track.reference, 3)))
        if model.adaptive and sensor.kind == IMU:  # Down stays down.
            frame = so3.exp((0.0, 0.0, -so3.heading(so3.inverse(frame))))
        origin = so3.plus(lever, -1.0, so3.rotate(frame, so3.vector_at(track.reference, 0)))
    position = so3.plus(position, 1.0, so3.rotate(so3.inverse(frame), origin))
    body = so3.product(so3.product(frame, turn), so3.inverse(mount))
    _begin(seen, POSE, position, (body[0], body[1], body[2]), lever, frame)
    seen.value[6] = body[3]
    forward = so3.rotate(so3.quaternion_at(status.attitude, 0), (1.0, 0.0, 0.0))
    length = math.sqrt(forward[0] ** 2 + forward[1] ** 2)
    seen.level[0] = forward[0] / length if length > 1e-6 else 1.0
    seen.level[1] = forward[1] / length if length > 1e-6 else 0.0
    rows = _read_noise(sensor, track, row, 0, rows, seen)
    if rows & 56 and not sensor.automatic:
        rows = _turn_angles(mount if sensor.kind == IMU else frame, rows, seen)
    if status.held >> 3 & 1 and model.planar:
        rows &= ~24
    return _without_vertical(model, seen, rows)


@inner
def remember_pose(track: Record, position: so3.Vector, turn: so3.Quaternion, rows: int) -> bool:
    """Make this the reference pose, if the parts that are fused are finite."""
    placed, turned = so3.norm(position) < _LARGEST[0], math.isfinite(turn[3])
    if (rows & 7 and not placed) or (rows & 56 and not turned):
        track.unfinite += 1
        return False
    for index in range(3):
        track.reference[index] = position[index] if placed else 0.0
        track.reference[3 + index] = turn[index] if turned else 0.0
    track.reference[6], track.has_reference = turn[3] if turned else 1.0, 1
    return True


@inner
def observe_change(
    model: Record, sensor: Record, status: Record, track: Record, row: Record, seen: Record
) -> int:
    """The twist that leads from the previous pose to this one."""
    position, turn = measured_pose(sensor, row)
    rows = sensor.selected & 63 if sensor.differential else sensor.selected >> 6 & 63
    rows &= 63 if has_orientation(sensor, row) else 7
    before = so3.quaternion_at(track.reference, 3)
    shift = so3.plus(position, -1.0, so3.vector_at(track.reference, 0))
    dt = status.time - track.reference_time
    usable = track.has_reference and 0.0 < dt < max(1.0, 5.0 * track.interval)
    if not rows or not remember_pose(track, position, turn, rows):
        return 0
    track.reference_time, dt = status.time, dt if usable else 1.0
    angle = so3.log(so3.product(so3.inverse(before), so3.quaternion_at(track.reference, 3)))
    middle = so3.product(before, so3.exp(so3.scaled(0.5, angle)))
    linear = so3.scaled(1.0 / dt, so3.rotate(so3.inverse(middle), shift))
    lever, mount = so3.vector_at(row.mount, 0), so3.quaternion_at(row.mount, 3)
    _begin(seen, TWIST, linear, so3.scaled(1.0 / dt, angle), lever, mount)
    rows = _read_noise(sensor, track, row, 0 if sensor.differential else 6, rows, seen)
    if sensor.differential:
        _difference_noise(model, track, dt, so3.heading(middle), seen)
    return _usable_twist(model, sensor, status, seen, rows) if usable else 0


@inner
def _difference_noise(model: Record, track: Record, dt: float, yaw: float, seen: Record) -> None:
    factor = dt if model.legacy_differential else 1.0 / (dt * dt)
    noise = seen.noise
    for row in range(6):
        present = noise[row, row]
        total = (present + track.reference_noise[row]) * factor
        track.reference_noise[row] = present
        for column in range(6):
            noise[row, column] = total if row == column else 0.0
    share, east, north = math.cos(yaw) ** 2, noise[0, 0], noise[1, 1]
    noise[0, 0], noise[1, 1] = north + share * (east - north), east + share * (north - east)


@inner
def observe_twist(
    model: Record, sensor: Record, status: Record, track: Record, row: Record, seen: Record
) -> int:
    """Velocity and turn rate."""
    rows = sensor.selected >> 6 & 63
    if not rows or (sensor.kind == IMU and row.covariance[9] == -1.0):
        return 0
    lever, mount = so3.vector_at(row.mount, 0), so3.quaternion_at(row.mount, 3)
    _begin(seen, TWIST, so3.vector_at(row.values, 7), so3.vector_at(row.values, 10), lever, mount)
    return _usable_twist(
        model, sensor, status, seen, _read_noise(sensor, track, row, 6, rows, seen)
    )


@inner
def _usable_twist(model: Record, sensor: Record, status: Record, seen: Record, rows: int) -> int:
    seen.scale = -1 if sensor.wheels else model.scale
    mount = so3.quaternion_at(seen.axes, 0)
    for index in range(3):
        if sensor.gyro_bias >= 0:
            add_term(seen, 3 + index, sensor.gyro_bias + index, 1.0)
        if status.held >> 3 & 1 and abs(so3.rotate(mount, so3.axis(index))[2]) < 0.05:
            rows &= ~(8 << index)
    return _without_vertical(model, seen, rows)


@inner
def observe_force(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    row: Record,
    x: FloatArray,
    seen: Record,
) -> int:
    """Acceleration. Only the adaptive model lets gravity and turning inform the state."""
    rows, force = sensor.selected >> 12, so3.vector_at(row.values, 7)
    if not rows or row.covariance[18] == -1.0:
        return 0
    if sensor.automatic and sensor.removes_gravity and so3.norm(force) < 0.3 * model.gravity:
        track.weightless += 1
        return 0
    lever, mount = so3.vector_at(row.mount, 0), so3.quaternion_at(row.mount, 3)
    lag = so3.plus(so3.vector_at(x, TURN_RATE), -1.0, so3.vector_at(status.slow_rate, 0))
    swing = so3.rotate(so3.inverse(mount), so3.cross(lag, lever))
    force = so3.plus(force, -1.0 / max(RATE_LAG, status.last_step), swing)
    if sensor.removes_gravity and not model.adaptive:
        turn = measured_pose(sensor, row)[1]
        if not (has_orientation(sensor, row) and math.isfinite(turn[3])):
            turn = so3.product(so3.quaternion_at(status.attitude, 0), mount)
        force = so3.plus(force, -model.gravity, so3.rotate(so3.inverse(turn), (0.0, 0.0, 1.0)))
    _begin(seen, FORCE, force, (0.0, 0.0, 0.0), lever, mount)
    seen.gravity = model.gravity if model.adaptive and sensor.removes_gravity else 0.0
    if sensor.force_bias >= 0:
        for index in range(3):
            add_term(seen, index, sensor.force_bias + index, 1.0)
    return _without_vertical(model, seen, _read_noise(sensor, track, row, 12, rows, seen))


@inner
def observe_no_slip(model: Record, seen: Record) -> int:
    """The non-holonomic constraint: no velocity along the body's y and z."""
    zero = (0.0, 0.0, 0.0)
    _begin(seen, TWIST, zero, zero, zero, (0.0, 0.0, 0.0, 1.0))
    seen.noise[1, 1] = seen.noise[2, 2] = (model.side_slip * (1 if model.has_wheels else 10)) ** 2
    return 2 if model.planar else 6


@inner
def _begin(
    seen: Record,
    kind: int,
    linear: so3.Vector,
    angular: so3.Vector,
    lever: so3.Vector,
    axes: so3.Quaternion,
) -> None:
    seen.kind, seen.terms, seen.scale, seen.value[6], seen.axes[3] = kind, 0, -1, 0.0, axes[3]
    for index in range(3):
        seen.value[index], seen.value[3 + index] = linear[index], angular[index]
        seen.lever[index], seen.axes[index] = lever[index], axes[index]
    for row in range(6):
        for column in range(6):
            seen.noise[row, column] = 0.0


@inner
def _read_noise(
    sensor: Record, track: Record, row: Record, first: int, rows: int, seen: Record
) -> int:
    """Fill in the noise of the variables from `first` on. Returns the rows that are sound."""
    noise, stated, correlated = seen.noise, rows, False
    for index in range(6):
        if not rows >> index & 1:
            continue
        group = (first + index) // 3
        variance = abs(_stated(sensor, row, first, index, index))
        if sensor.variances[first + index] > 0.0:
            variance, stated = sensor.variances[first + index], stated & ~(1 << index)
        elif variance == 0.0:
            sigma = FALLBACK_SIGMAS[group]
            sigma = FALLBACK_GYRO_SIGMA if sensor.kind == IMU and group == 3 else sigma
            sigma = FALLBACK_GPS_SIGMA * (1 + index // 2) if sensor.kind == GPS else sigma
            variance, stated = sigma * sigma, stated & ~(1 << index)
            track.unstated |= 1 << (first + index)
        largest = _LARGEST[0 if seen.kind == POSE else 2 * seen.kind + index // 3]
        if not (abs(seen.value[index]) < largest and variance < 1e30):
            rows &= ~(1 << index)
            track.unfinite += 1
        elif sensor.automatic and variance > (1e5 if group == 0 else UNMEASURED):
            rows &= ~(1 << index)
        else:
            noise[index, index] = max(_SMALLEST_VARIANCE, sensor.noise_scale * variance)
    for index in range(7):
        if not abs(seen.value[index]) < 1e9:
            seen.value[index] = 0.0 if index < 6 else 1.0
    stated &= rows
    for index in range(1, 6):
        for other in range(index):
            if stated >> index & stated >> other & 1:
                shared = sensor.noise_scale * _stated(sensor, row, first, index, other)
                noise[index, other] = noise[other, index] = shared
                correlated |= shared != 0.0
    if correlated and not _is_definite(noise, rows):
        for index in range(1, 6):
            for other in range(index):
                noise[index, other] = noise[other, index] = 0.0
    return rows


@inner
def _stated(sensor: Record, row: Record, first: int, index: int, other: int) -> float:
    if sensor.kind == IMU or sensor.kind == GPS:
        return row.covariance[first // 6 * 9 + index % 3 * 3 + other % 3]
    return row.covariance[6 * first + 6 * index + other]


@inner
def _is_definite(noise: FloatArray, rows: int) -> bool:
    lower = noise.copy()
    for index in range(6):
        if not rows >> index & 1:
            lower[index, index] = 1.0
    return square_root(lower, lower) == 6


@inner
def _turn_angles(turn: so3.Quaternion, rows: int, seen: Record) -> int:
    """Carry the choice of angles and their variances from the sensor's axes to the body's."""
    if abs(turn[3]) > 0.9999:
        return rows
    variances = (seen.noise[3, 3], seen.noise[4, 4], seen.noise[5, 5])
    turned = rows & 7
    for index in range(3):
        in_sensor = so3.rotate(so3.inverse(turn), so3.axis(index))
        share = variance = 0.0
        for other in range(3):
            if rows >> (3 + other) & 1:
                share += in_sensor[other] ** 2
                variance += in_sensor[other] ** 2 * variances[other]
        for other in range(6):
            seen.noise[3 + index, other] = seen.noise[other, 3 + index] = 0.0
        if share > 0.49:
            seen.noise[3 + index, 3 + index] = variance / share
            turned |= 8 << index
    return turned


@inner
def _without_vertical(model: Record, seen: Record, rows: int) -> int:
    if model.planar:
        axes = so3.quaternion_at(seen.axes, 0)
        for index in range(3):
            if abs(so3.rotate(axes, so3.axis(index))[2]) > 0.9:
                rows &= ~(1 << index)
    return rows
