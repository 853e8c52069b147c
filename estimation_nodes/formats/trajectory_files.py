"""Trajectories as TUM and CSV files."""

from pathlib import Path

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.table import Table, read_table
from estimation_nodes.formats.table_writer import write_table
from estimation_nodes.formats.trajectory import Trajectory

__all__ = ["read_trajectory", "write_tum"]

POSITION_NAMES = (
    ("x", "tx", "px", "pos_x", "position.x", "field.pose.pose.position.x"),
    ("y", "ty", "py", "pos_y", "position.y", "field.pose.pose.position.y"),
    ("z", "tz", "pz", "pos_z", "position.z", "field.pose.pose.position.z"),
)
YAW_NAMES = ("yaw", "theta")

_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
TUM_COLUMNS = ("time", *_POSE)
_COVARIANCE = {
    "var_x": (0, 0),
    "cov_xy": (0, 1),
    "var_y": (1, 1),
    "var_yaw": (2, 2),
    "cov_xyaw": (0, 2),
    "cov_yyaw": (1, 2),
}


def read_trajectory(path: str | Path) -> Trajectory:
    """A TUM file, a CSV with time, x and y, or a result folder. Poses come in stamp order."""
    path = Path(path)
    if path.is_dir():
        if not (path / "trajectory.csv").exists():
            raise InputError(f"{path} is no result folder: it has no trajectory.csv")
        path = path / "trajectory.csv"
    table = read_table(path, TUM_COLUMNS)
    if not len(table):
        raise InputError(f"{path} holds no poses")
    stamps = table.stamps()
    poses = np.hstack([read_positions(table), read_orientations(table)])
    lengths = np.linalg.norm(poses[:, 3:], axis=1)
    if (wrong := np.abs(lengths - 1.0) > 0.05).any():
        line = table.lines[int(np.argmax(wrong))]
        raise InputError(f"{path}, line {line}: qx qy qz qw is not a unit quaternion")
    poses[:, 3:] /= lengths[:, None]
    return Trajectory(stamps, poses, _covariances(table)).take(np.argsort(stamps, kind="stable"))


def read_positions(table: Table, allow_missing: bool = False) -> FloatArray:
    """(n, 3) in metres. z may be absent."""
    positions = np.zeros((len(table), 3))
    for axis, names in enumerate(POSITION_NAMES):
        if axis < 2 or table.has(*names):
            positions[:, axis] = table.numbers(*names, unit="m", allow_missing=allow_missing)
    return positions


def has_quaternion(table: Table) -> bool:
    """Whether the table gives orientation as a quaternion."""
    return table.has(*_quaternion_names("w"))


def read_orientations(table: Table, allow_missing: bool = False) -> FloatArray:
    """(n, 4) quaternions x y z w: as given, or from roll, pitch and yaw, of which any may lack."""
    if has_quaternion(table):
        parts = [
            table.numbers(*_quaternion_names(axis), allow_missing=allow_missing) for axis in "xyzw"
        ]
        return np.column_stack(parts)
    halves = np.zeros((3, len(table)))
    for axis, names in enumerate((("roll",), ("pitch",), YAW_NAMES)):
        if table.has(*names):
            halves[axis] = table.numbers(*names, unit="rad", allow_missing=allow_missing) / 2
    (cr, cp, cy), (sr, sp, sy) = np.cos(halves), np.sin(halves)
    return np.column_stack(
        [
            sr * cp * cy - cr * sp * sy,
            cr * sp * cy + sr * cp * sy,
            cr * cp * sy - sr * sp * cy,
            cr * cp * cy + sr * sp * sy,
        ]
    )


def write_tum(path: str | Path, trajectory: Trajectory) -> None:
    """One line `t x y z qx qy qz qw` for each pose."""
    columns = dict(zip(_POSE, trajectory.poses.T, strict=True))
    write_table(path, columns, trajectory.stamps, delimiter=" ", header=False)


def write_trajectory_csv(path: str | Path, trajectory: Trajectory) -> None:
    """The poses with their yaw and planar covariance, which is NaN where the method gives none."""
    covariances = trajectory.covariances
    if covariances is None:
        covariances = np.broadcast_to(np.nan, (len(trajectory), 3, 3))
    pose = dict(zip(_POSE, trajectory.poses.T, strict=True))
    columns = {
        **{name: pose[name] for name in _POSE[:3]},
        "yaw": trajectory.yaws,
        **{name: covariances[:, row, column] for name, (row, column) in _COVARIANCE.items()},
        **{name: pose[name] for name in _POSE[3:]},
    }
    write_table(path, columns, trajectory.stamps)


def _quaternion_names(axis: str) -> tuple[str, ...]:
    spellings = ("q", "quat_", "orientation.", "field.orientation.", "field.pose.pose.orientation.")
    return tuple(start + axis for start in spellings)


def _covariances(table: Table) -> FloatArray | None:
    if not (table.has("var_x") and table.has("var_y")):
        return None
    covariances = np.zeros((len(table), 3, 3))
    for name, (row, column) in _COVARIANCE.items():
        if table.has(name):
            values = table.numbers(name, allow_missing=True)
            covariances[:, row, column] = covariances[:, column, row] = values
    return covariances if np.isfinite(covariances[:, 0, 0]).any() else None
