"""`landmarks.csv`: `id,x,y,var_x,cov_xy,var_y`, and `z,var_z` where heights are known."""

from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, InputError
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.table_writer import write_table
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap


def read_landmarks(path: str | Path) -> LandmarkMap:
    """Only `x` and `y` are needed. Without ids, rows are numbered; without variances, exact."""
    table = read_table(path)

    def optional(name: str, absent: float, unit: str = "") -> FloatArray:
        if not table.has(name):
            return np.full(len(table), absent)
        return table.numbers(name, unit=unit, allow_missing=bool(np.isnan(absent)))

    positions = np.column_stack([table.numbers("x", unit="m"), table.numbers("y", unit="m")])
    covariances = np.column_stack(
        [optional(name, 0.0) for name in ("var_x", "cov_xy", "cov_xy", "var_y")]
    )
    heights = np.column_stack([optional("z", np.nan, "m"), optional("var_z", np.nan)])
    if not heights[:, 0].any():  # A column of zeros is a planar map, not a survey of heights.
        heights[:] = np.nan
    ids = table.identities("id") if table.has("id") else np.arange(len(table))
    landmarks = LandmarkMap(ids, positions, covariances.reshape(-1, 2, 2), heights)
    try:
        landmarks.check()
    except ArgumentError as error:
        raise InputError(f"{path}: {error}") from None
    return landmarks


def write_landmarks(path: str | Path, landmarks: LandmarkMap) -> None:
    """Save a map, all or nothing."""
    (x, y), (var_x, cov_xy, _, var_y) = (
        landmarks.positions.T,
        landmarks.covariances.reshape(-1, 4).T,
    )
    columns: dict[str, Any] = {"id": landmarks.ids, "x": x, "y": y}
    columns |= {"var_x": var_x, "cov_xy": cov_xy, "var_y": var_y}
    if np.isfinite(landmarks.heights).any():
        for name, values in zip(("z", "var_z"), landmarks.heights.T.tolist(), strict=True):
            columns[name] = [None if np.isnan(value) else value for value in values]
    write_table(path, columns)
