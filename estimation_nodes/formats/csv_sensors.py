"""Which columns make which readings. The first name of each tuple is the one `--column` takes."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.formats.table import Table
from estimation_nodes.formats.trajectory_files import (
    POSITION_NAMES,
    YAW_NAMES,
    has_quaternion,
    read_orientations,
    read_positions,
)
from estimation_nodes.geometry.se3 import IDENTITY_POSE
from estimation_nodes.readings import Detections, GpsFix, Imu, Odometry, Reading, Sightings

# The variance by which ROS drivers mark a value that they do not measure.
UNMEASURED = 1e6
BODY = "base_link"

Names = tuple[str, ...]


def _per_axis(*starts: str) -> list[Names]:
    return [tuple(start + axis for start in starts) for axis in "xyz"]


_LATITUDE = ("latitude", "lat", "field.latitude")
_LONGITUDE = ("longitude", "lon", "lng", "long", "field.longitude")
_ALTITUDE = ("altitude", "alt", "height", "elevation", "field.altitude")
_ACCURACY = ("sigma", "accuracy", "h_acc", "horizontal_accuracy")
_VELOCITY = _per_axis("v", "vel_", "linear.", "field.twist.twist.linear.")
_VELOCITY[0] += ("v", "speed", "velocity", "linear_velocity")
_TURN = _per_axis("w", "omega_", "angular.", "field.twist.twist.angular.")
_TURN[2] += ("omega", "w", "yaw_rate", "vyaw", "angular_velocity")
_GYRO = _per_axis("gyro_", "g", "gyr_", "angular_velocity.", "field.angular_velocity.")
_GYRO[2] += ("gyro",)
_FORCE = _per_axis("a", "acc_", "accel_", "linear_acceleration.", "field.linear_acceleration.")
_RANGE, _BEARING = ("range", "distance"), ("bearing", "angle", "azimuth")
_SCORE = ("score", "confidence")

COLUMN_NAMES = (
    "time",
    *(
        names[0]
        for names in (_LATITUDE, _LONGITUDE, _ALTITUDE, _ACCURACY, _RANGE, _BEARING, _SCORE)
    ),
    *(names[0] for names in (*POSITION_NAMES, *_VELOCITY, *_TURN, *_GYRO, *_FORCE)),
    *("v", "speed", "omega", "roll", "pitch", "yaw", "qx", "qy", "qz", "qw", "id", "status"),
    *("var_x", "cov_xy", "var_y", "var_z"),
)


def sensors_in(table: Table) -> dict[str, list[Reading]]:
    """The readings of each sensor that the table's columns describe, by the sensor's usual name."""
    if not table.has_time():
        return {}
    has_gps = table.has(*_LATITUDE) and table.has(*_LONGITUDE)
    has_position = table.has(*POSITION_NAMES[0]) and table.has(*POSITION_NAMES[1])
    has_orientation = has_quaternion(table) or table.has(*YAW_NAMES)
    # A receiver's own speed is not wheel odometry.
    has_speed = table.has(*_VELOCITY[0]) and (not has_gps or table.has(*_TURN[2], "v", "vx"))
    has_wheels = has_speed or (has_position and has_orientation)
    has_inertial = _has_any(table, _GYRO + _FORCE) or (
        not has_wheels and (has_orientation or _has_any(table, _TURN))
    )
    has_sightings = table.has(*_RANGE) and table.has(*_BEARING)
    has_objects = has_position and not has_orientation and not (has_gps or has_inertial)
    makers = {
        "gps": has_gps and _fixes(table),
        "odometry": has_wheels
        and not has_objects
        and _odometry(table, has_position and has_orientation),
        "imu": has_inertial and _inertial(table, has_wheels, has_orientation and not has_position),
        "sightings": has_sightings and _sightings(table),
        "detections": has_objects and not has_sightings and _detections(table),
    }
    return {name: list(readings) for name, readings in makers.items() if readings}


def _has_any(table: Table, columns: Sequence[Names]) -> bool:
    return any(table.has(*names) for names in columns)


def _optional(table: Table, names: Names, unit: str = "", absent: float = 0.0) -> FloatArray:
    if not table.has(*names):
        return np.full(len(table), absent)
    return table.numbers(*names, unit=unit, allow_missing=True)


def _vectors(table: Table, columns: Sequence[Names], unit: str) -> tuple[FloatArray, list[float]]:
    """(n, 3) values, and a variance for each axis: zero for unknown, huge for an absent column."""
    values, variances = np.zeros((len(table), 3)), [UNMEASURED] * 3
    for axis, names in enumerate(columns):
        if table.has(*names) and any(table.texts(*names)):
            values[:, axis], variances[axis] = _optional(table, names, unit), 0.0
    return values, variances


def _rows(table: Table, columns: Sequence[Names]) -> list[tuple[int, int]]:
    """(row, stamp) of the rows that fill any of these columns: sensors may share a file."""
    texts = [table.texts(*names) for names in columns if table.has(*names)]
    stamps = list(enumerate(table.stamps().tolist()))
    return list(compress(stamps, map(any, zip(*texts, strict=True)))) if texts else stamps


def _diagonal(variances: Sequence[float]) -> FloatArray:
    flat = np.diag(variances).ravel()
    flat.flags.writeable = False  # Shared by all readings.
    return flat


def _fixes(table: Table) -> Iterator[GpsFix]:
    latitude, longitude = _optional(table, _LATITUDE, "deg"), _optional(table, _LONGITUDE, "deg")
    places = np.column_stack([latitude, longitude, _optional(table, _ALTITUDE, "m")]).tolist()
    variances = np.nan_to_num(_optional(table, _ACCURACY, "m")).clip(-1e9, 1e9) ** 2
    statuses = np.clip(np.nan_to_num(_optional(table, ("status", "field.status.status"))), -1, 2)
    for row, stamp in _rows(table, (_LATITUDE, _LONGITUDE)):
        variance = variances[row]
        covariance = _diagonal([variance, variance, 4 * variance])
        north, east, height = places[row]
        yield GpsFix(
            stamp, BODY, north, east, height, covariance, int(statuses[row]), 2 if variance else 0
        )


def _odometry(table: Table, has_pose: bool) -> Iterator[Odometry]:
    linear, linear_variances = _vectors(table, _VELOCITY, "m/s")
    angular, angular_variances = _vectors(table, _TURN, "rad/s")
    twists = np.hstack([linear, angular]).tolist()
    twist_covariance = _diagonal(linear_variances + angular_variances)
    pose_covariance = _diagonal([0.0 if has_pose else UNMEASURED] * 6)
    poses = [list(IDENTITY_POSE)] * len(table)
    if has_pose:
        poses = np.hstack([read_positions(table, True), read_orientations(table, True)]).tolist()
    for row, stamp in _rows(table, (*_VELOCITY, *_TURN, *POSITION_NAMES[:2])):
        pose, twist = tuple(poses[row]), tuple(twists[row])
        yield Odometry(stamp, "odom", BODY, pose, pose_covariance, twist, twist_covariance)


def _inertial(table: Table, has_wheels: bool, has_orientation: bool) -> Iterator[Imu]:
    gyro = _GYRO if has_wheels else [own + other for own, other in zip(_GYRO, _TURN, strict=True)]
    rates, rate_variances = _vectors(table, gyro, "rad/s")
    forces, force_variances = _vectors(table, _FORCE, "m/s2")
    tilt_variance = 0.0 if has_quaternion(table) or table.has("roll") else UNMEASURED
    yaw_variance = 0.0 if has_orientation else UNMEASURED
    turn, rate, force = (
        _diagonal(variances if 0.0 in variances else [-1.0, 0.0, 0.0])
        for variances in (
            [max(tilt_variance, yaw_variance)] * 2 + [yaw_variance],
            rate_variances,
            force_variances,
        )
    )
    values = np.hstack([read_orientations(table, True), rates, forces]).tolist()
    for row, stamp in _rows(table, [*gyro, *_FORCE]):
        each = tuple(values[row])
        yield Imu(stamp, BODY, each[:4], turn, each[4:7], rate, each[7:], force)


def _frames(table: Table, first: Names, second: Names) -> Iterator[tuple[int, IntArray]]:
    """Each run of rows with one time, and those of its rows that hold more than the time."""
    stamps = table.stamps()
    pairs = zip(table.texts(*first), table.texts(*second), strict=True)
    filled = np.array([any(pair) for pair in pairs], dtype=bool)
    # Rows of one time belong together even if the file is sorted by something else.
    order = np.argsort(stamps, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(stamps[order])) + 1):
        if len(rows):
            yield int(stamps[rows[0]]), rows[filled[rows]]


def _scores_and_ids(table: Table) -> tuple[FloatArray | None, IntArray | None]:
    scores = _optional(table, _SCORE) if table.has(*_SCORE) else None
    if not table.has("id"):
        return scores, None
    return scores, table.identities("id", allow_missing=True)


def _sightings(table: Table) -> Iterator[Sightings]:
    ranges, bearings = _optional(table, _RANGE, "m"), _optional(table, _BEARING, "rad")
    scores, ids = _scores_and_ids(table)
    for stamp, rows in _frames(table, _RANGE, _BEARING):
        yield Sightings(
            stamp,
            "laser",
            ranges[rows],
            bearings[rows],
            None if ids is None else ids[rows],
            None if scores is None else scores[rows],
        )


def _detections(table: Table) -> Iterator[Detections]:
    size = 3 if table.has(*POSITION_NAMES[2]) else 2
    positions = read_positions(table, allow_missing=True)[:, :size]
    scores, ids = _scores_and_ids(table)
    covariances = None
    if all(table.has(f"var_{axis}") for axis in "xyz"[:size]):
        covariances = np.zeros((len(table), size, size))
        for axis in range(size):
            covariances[:, axis, axis] = _optional(table, (f"var_{'xyz'[axis]}",))
        covariances[:, 0, 1] = covariances[:, 1, 0] = _optional(table, ("cov_xy",))
    for stamp, rows in _frames(table, *POSITION_NAMES[:2]):
        yield Detections(
            stamp,
            "map",
            positions[rows],
            None if scores is None else scores[rows],
            None if covariances is None else covariances[rows],
            None if ids is None else ids[rows],
        )
