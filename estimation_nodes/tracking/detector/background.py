"""What does not move: known from a map, or learned from the sensor's own earlier views."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.readings import SECOND, GridMap
from estimation_nodes.tracking.detector.views import EMPTY, OCCUPIED, View

# Views are kept at this spacing in seconds, which grows to this share of their age.
_SPACING, _THINNING = 0.25, 0.35
# A view whose place has become this uncertain, in metres, says nothing any more.
_MAX_DRIFT = 0.5
# Heading drift, in radians for each metre of position drift.
_HEADING_PER_METRE = 0.2


@dataclass(frozen=True, slots=True)
class _Memory:
    view: View
    travel: float
    turning: float


class LearnedBackground:
    """A point has moved if it lies where earlier views saw through.

    The views stay where odometry put them, and their margins grow with the way driven since. So no
    map has to stay consistent, and memory does not grow with the area.
    """

    def __init__(self, duration: float, margin: float, drift: float) -> None:
        self._duration, self._margin, self._drift = duration, margin, drift
        self._memories: list[_Memory] = []

    def judge(self, view: View, points: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Which of `points` (n, 3) are background and which have moved; others are undecided."""
        now = self._place(view)
        empty, occupied, empty_before = np.zeros((3, len(points)), int)
        spacing = np.maximum(1.5 * view.distances(points) * abs(view.step), 0.06)
        for old in self._memories:
            if view.stamp - old.view.stamp < _SPACING * SECOND:
                break
            shift = self._drift * (now.travel - old.travel)
            angle = self._drift * (now.turning - old.turning) + _HEADING_PER_METRE * shift
            seen = old.view.look_at(points, self._margin + shift, angle + 0.005)
            # From further away, the beams may have passed on both sides of a thin pole.
            empty += (seen == EMPTY) & (old.view.distances(points) * abs(view.step) <= spacing)
            occupied += seen == OCCUPIED
            empty_before = np.where(occupied == 0, empty, empty_before)
        self._remember(now)
        return (empty == 0) & (occupied > 0), (empty > occupied) | (empty_before >= 2)

    def _place(self, view: View) -> _Memory:
        if not self._memories:
            return _Memory(view, 0.0, 0.0)
        last = self._memories[-1]
        before, after = last.view.pose, view.pose
        cosine = (np.sum(before[:3, :3] * after[:3, :3]) - 1.0) / 2.0
        travel = math.dist(before[:3, 3], after[:3, 3])
        return _Memory(view, last.travel + travel, last.turning + math.acos(np.clip(cosine, -1, 1)))

    def _remember(self, now: _Memory) -> None:
        stamp = now.view.stamp
        if self._memories and stamp - self._memories[-1].view.stamp < _SPACING * SECOND:
            return
        kept: list[_Memory] = []
        for old, newer in zip(self._memories, [*self._memories[1:], now], strict=False):
            age = stamp - old.view.stamp
            stale = age > self._duration * SECOND
            drifted = self._drift * (now.travel - old.travel) > _MAX_DRIFT
            crowded = kept and newer.view.stamp - kept[-1].view.stamp < 2 * _THINNING * age
            if not (stale or drifted or crowded):
                kept.append(old)
        self._memories = [*kept, now]


class MapBackground:
    """A point near an occupied cell is background, and one in free space has moved there."""

    def __init__(self, grid: GridMap, margin: float) -> None:
        self.frame = grid.frame
        self._grid, self._margin = grid, margin / grid.resolution + 0.5
        self._walls = cKDTree(np.argwhere(grid.cells >= 50)[:, ::-1] + 0.5)

    def judge(self, points: FloatArray) -> tuple[BoolArray, BoolArray]:
        """As `LearnedBackground.judge`, for `points` (n, 2 or more) in the map's frame."""
        grid = self._grid
        cos, sin = math.cos(grid.origin[2]), math.sin(grid.origin[2])
        cells = (points[:, :2] - grid.origin[:2]) @ [[cos, -sin], [sin, cos]] / grid.resolution
        on_wall = np.isfinite(self._walls.query(cells, distance_upper_bound=self._margin)[0])
        inside = np.all((cells >= 0) & (cells < grid.cells.shape[::-1]), axis=1)
        columns, rows = cells[inside].astype(int).T
        free = np.zeros(len(points), bool)
        free[inside] = grid.cells[rows, columns] >= 0
        return on_wall, free & ~on_wall
