"""The relations score of Kümmerle et al., "On measuring the accuracy of SLAM algorithms", 2009.

A relation is the true pose at one time as seen from the pose at another. It needs no common frame.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import plain_name
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.offline.sections import Plot, Section
from estimation_nodes.readings import SECOND

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Relations name the stamps of scans. This only allows for their rounding in text files.
_STAMP_TOLERANCE = SECOND // 1000
_COLUMNS = ("t1", "t2", "x", "y", "z", "roll", "pitch", "yaw")
_PLANAR_UNITS = {"x": "m", "y": "m", "yaw": "rad"}


@dataclass(frozen=True)
class Relations:
    """`poses` (n, 3), as x, y, yaw, at `stamps[:, 1]` as seen from `stamps[:, 0]`."""

    stamps: IntArray
    poses: FloatArray


def is_relations_file(path: str | Path) -> bool:
    """Whether the name ends in `.relations`, compression aside. Its lines look like TUM's."""
    return plain_name(Path(path)).lower().endswith(".relations")


def read_relations(path: str | Path) -> Relations:
    """Read lines of `t1 t2 x y z roll pitch yaw`. Only the planar part is kept."""
    table = read_table(path, _COLUMNS)
    if not len(table):
        raise InputError(f"{path} holds no relations")
    poses = [table.numbers(name, unit=unit) for name, unit in _PLANAR_UNITS.items()]
    stamps = [table.seconds("t1"), table.seconds("t2")]
    return Relations(np.column_stack(stamps), np.column_stack(poses))


def relation_errors(
    trajectory: Trajectory, relations: Relations
) -> tuple[BoolArray, FloatArray, FloatArray]:
    """Which relations have a pose at both ends, and their errors in metres and radians."""
    if not len(trajectory):
        raise InputError("the trajectory has no poses to compare with the relations")
    order = np.argsort(trajectory.stamps, kind="stable")
    stamps = trajectory.stamps[order]
    after = np.searchsorted(stamps, relations.stamps).clip(max=len(stamps) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(
        relations.stamps - stamps[before] < stamps[after] - relations.stamps, before, after
    )
    found = (np.abs(stamps[nearest] - relations.stamps) <= _STAMP_TOLERANCE).all(axis=1)
    first, second = order[nearest[found]].T
    places = trajectory.positions[:, 0] + 1j * trajectory.positions[:, 1]
    headings = np.exp(1j * trajectory.yaws)
    x, y, yaw = relations.poses[found].T
    travel = np.abs((places[second] - places[first]) / headings[first] - (x + 1j * y))
    turn = np.abs(np.angle(headings[second] / headings[first] / np.exp(1j * yaw)))
    return found, travel, turn


def score_relations(
    trajectory: Trajectory, relations: Relations
) -> tuple[dict[str, Any], list[Section]]:
    """Mean absolute errors, and a plot of them. `error` is that of the translation, in metres."""
    found, travel, turn = relation_errors(trajectory, relations)
    if not found.any():
        raise InputError("no relation has both its stamps in the trajectory: is it of this log?")
    metrics = {
        "error": float(travel.mean()),
        "relations": len(found),
        "relations_without_pose": int(np.count_nonzero(~found)),
        "translation_mean": float(travel.mean()),
        "translation_std": float(travel.std()),
        "translation_max": float(travel.max()),
        "rotation_mean_degrees": math.degrees(turn.mean()),
        "rotation_std_degrees": math.degrees(turn.std()),
        "rotation_max_degrees": math.degrees(turn.max()),
    }

    def draw(figure: "Figure") -> None:
        seconds = (relations.stamps[found].max(axis=1) - trajectory.stamps.min()) / SECOND
        upper, lower = figure.subplots(2, sharex=True)
        upper.plot(seconds, travel, ".", markersize=2)
        lower.plot(seconds, np.degrees(turn), ".", markersize=2)
        upper.set(ylabel="translation (m)")
        lower.set(ylabel="rotation (degrees)", xlabel="time of the later pose (s)")

    return metrics, [Plot("Error of each relation", draw)]
