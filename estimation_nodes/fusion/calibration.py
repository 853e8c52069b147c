"""Apply to an observation what has been learned of its sensor."""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion import sensor_errors
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import RATE, Record
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import POSE, TWIST
from estimation_nodes.models.rigid_body import TURN_RATE


@inner
def calibrate(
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
        sensor_errors.add_compass_errors(sensor, status, x, seen)
        if sensor.gps_error >= 0:
            sensor_errors.add_gps_errors(sensor, status, x, seen)
    # A mean over a shorter time than usual is noisier, and stands for less of the way.
    brevity, elapsed = 1.0, status.time - track.time
    if seen.kind == TWIST and 0.0 < track.interval < 0.11 and elapsed < 1.0:
        brevity = min(30.0, max(0.5, track.interval / max(1e-9, elapsed)))
    for row in range(6 if model.learns_noise or sensor.gps_error >= 0 else 0):
        if rows >> row & 1:
            variable = 6 * seen.kind + row
            if (
                seen.kind == TWIST and seen.value[row] == 0.0
            ):  # An exact zero has no noise to learn.
                track.least_factor[variable] = min(1.0, track.noise_factor[variable])
            root = math.sqrt(track.noise_factor[variable] * brevity)
            for column in range(6):
                seen.noise[row, column] *= root
                seen.noise[column, row] *= root
    if seen.kind == TWIST:
        _compare_twist(model, sensor, status, track, index, rows, x, seen)


@inner
def _compare_twist(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    index: int,
    rows: int,
    x: FloatArray,
    seen: Record,
) -> None:
    """See whether it turns as the gyro does and whether it moves sideways, and add wheels' errors."""
    by_gyro = is_recent(status, status.gyro_time, RATE)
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
def is_recent(status: Record, time: float, group: int) -> bool:
    """Whether an input last heard at `time` still speaks for this group."""
    return status.time - time < max(0.5, 3.0 * status.interval[group])
