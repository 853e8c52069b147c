"""Tracks and their truth as tables: `tracks.csv`, and any file with time, id, x and y."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray, IntArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.table_writer import write_table

if TYPE_CHECKING:
    from estimation_nodes.tracking import Tracks

ID_NAMES = ("id", "track_id", "object_id", "track")
_COVARIANCES = {
    "var_x": (0, 0),
    "cov_xy": (0, 1),
    "var_y": (1, 1),
    "var_z": (2, 2),
    "var_vx": (3, 3),
    "var_vy": (4, 4),
    "var_vz": (5, 5),
}


@dataclass(frozen=True)
class TrackTable:
    """One row for each object and time, in order of time. `positions` are (n, 2)."""

    stamps: IntArray
    ids: IntArray
    positions: FloatArray
    visible: BoolArray

    @classmethod
    def sorted(
        cls,
        stamps: IntArray,
        ids: IntArray,
        positions: FloatArray,
        visible: BoolArray | None = None,
    ) -> "TrackTable":
        """From rows in any order."""
        order = np.argsort(stamps, kind="stable")
        visible = np.ones(len(order), bool) if visible is None else visible
        return cls(stamps[order], ids[order], positions[order], visible[order])

    @classmethod
    def of(cls, frames: Sequence["Tracks"]) -> "TrackTable":
        """From what a tracker reported in one frame or more."""
        ids, positions = _stacked(frames, "ids"), _stacked(frames, "positions")
        return cls.sorted(_stamps(frames), ids, positions[:, :2])


def read_tracks(path: str | Path) -> TrackTable:
    """Read a table, or the `tracks.csv` of a result folder. A row with only a time is left out."""
    path = Path(path) / "tracks.csv" if Path(path).is_dir() else Path(path)
    table = read_table(path)
    stamps, ids = table.stamps(), table.identities(*ID_NAMES, allow_missing=True)
    positions = np.column_stack(
        [table.numbers(axis, unit="m", allow_missing=True) for axis in "xy"]
    )
    named = np.array([bool(cell) for cell in table.texts(*ID_NAMES)], bool)
    filled = named | ~np.isnan(positions).all(axis=1)
    if (faulty := filled & ~(named & (np.abs(positions) < 1e12).all(axis=1))).any():
        raise InputError(
            f"{path}, line {table.lines[faulty.argmax()]}: needs an id and finite x, y"
        )
    visible = np.ones(len(ids), bool)
    if table.has("visible"):
        visible = table.numbers("visible", allow_missing=True) != 0.0
    rows = np.flatnonzero(filled)
    order = rows[np.lexsort((ids[rows], stamps[rows]))]
    if (twice := (np.diff(ids[order]) == 0) & (np.diff(stamps[order]) == 0)).any():
        line = table.lines[order[twice.argmax() + 1]]
        raise InputError(f"{path}, line {line}: an earlier row has the same time and id")
    return TrackTable.sorted(stamps[rows], ids[rows], positions[rows], visible[rows])


def write_tracks(path: str | Path, frames: Sequence["Tracks"]) -> None:
    """Save what a tracker reported in one frame or more."""
    x, y, z = _stacked(frames, "positions").T
    vx, vy, vz = _stacked(frames, "velocities").T
    covariances = _stacked(frames, "covariances")
    columns = {"id": _stacked(frames, "ids"), "x": x, "y": y, "vx": vx, "vy": vy, "z": z, "vz": vz}
    columns |= {name: covariances[:, row, column] for name, (row, column) in _COVARIANCES.items()}
    columns |= {name: _stacked(frames, name) for name in ("existence", "unseen")}
    write_table(path, columns, _stamps(frames))


def _stacked(frames: Sequence["Tracks"], name: str) -> AnyArray:
    return np.concatenate([getattr(frame, name) for frame in frames])


def _stamps(frames: Sequence["Tracks"]) -> IntArray:
    return np.repeat([frame.stamp for frame in frames], [len(frame.ids) for frame in frames])
