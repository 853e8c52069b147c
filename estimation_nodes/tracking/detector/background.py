"""What does not move: known from a map, or learned from the sensor's own earlier views."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray
from estimation_nodes.readings import SECOND, GridMap
from estimation_nodes.tracking.detector.views import EMPTY, OCCUPIED, SILENT, View

# Views are kept at this spacing in seconds, which grows to this share of their age.
_SPACING, _THINNING = 0.25, 0.35
# A view whose place has become this uncertain, in metres, says nothing any more.
_MAX_DRIFT = 0.5
# Heading drift, in radians for each metre of position drift.
_HEADING_PER_METRE = 0.2
_LEAST_TURN = 0.005
_AUDIBLE = 1.5
# A point has stepped back if this many vacated ones lie within this many metres.
_LEAST_VACATED, _STEP = 4, 0.8


class Verdict(NamedTuple):
    """For each point: is it background, has it moved, and is that beyond doubt. It may be neither."""

    static: BoolArray
    moved: BoolArray
    surely_moved: BoolArray


@dataclass(frozen=True, slots=True)
class _Memory:
    view: View
    travel: float
    turning: float
    foreground: FloatArray = field(default_factory=lambda: np.zeros((0, 3)))


class LearnedBackground:
    """A point has moved if it lies where earlier views saw through.

    The views stay where odometry put them, and their margins grow with the way driven since. So no
    map has to stay consistent, and memory does not grow with the area.
    """

    def __init__(self, duration: float, margin: float, drift: float) -> None:
        self._duration, self._margin, self._drift = duration, margin, drift
        self._memories: list[_Memory] = []

    @property
    def has_travelled(self) -> bool:
        """Whether the sensor has moved within the time that is remembered."""
        ways = [each.travel + each.turning for each in self._memories]
        return bool(ways) and ways[-1] - ways[0] > 0.3

    def judge(self, view: View, points: FloatArray) -> Verdict:
        """What the earlier views say of this view's `points` (n, 3). It is then remembered too."""
        now = self._place(view)
        empty, echoed, silent, occupied, empty_before = np.zeros((5, len(points)), int)
        memories, distances = (
            [old for old in self._memories if _apart(old, now)],
            view.distances(points),
        )
        for old in memories:
            seen = old.view.look_at(points, *self._slack(old, now))
            was_empty = _surely_empty(seen, old.view, points, distances)
            empty += was_empty
            echoed += was_empty & (seen == EMPTY)
            silent += (seen == SILENT) & (old.view.distances(points) <= _AUDIBLE * distances)
            occupied += seen == OCCUPIED
            empty_before = np.where(occupied == 0, empty, empty_before)
        static, moved = (empty == 0) & (occupied > 0), (empty > occupied) | (empty_before >= 2)
        # Something dark that has just come within range passes too, but only until its next view.
        moved |= (silent >= 2) & (occupied == 0)
        if memories and (unknown := ~moved & (occupied == 0)).any():
            moved[unknown] = self._left_a_gap(memories[-1], now, points[unknown])
        if not self._memories or _apart(self._memories[-1], now):
            self._remember(replace(now, foreground=points[~static]))
        return Verdict(static, moved, moved & (echoed >= 2))

    def _left_a_gap(self, old: _Memory, now: _Memory, points: FloatArray) -> BoolArray:
        """What moves through unseen places, such as its own shadow, leaves an empty one behind."""
        before = old.foreground
        seen = now.view.look_at(before, *self._slack(old, now))
        vacated = before[_surely_empty(seen, now.view, before, old.view.distances(before))]
        if len(vacated) < _LEAST_VACATED:
            return np.zeros(len(points), bool)
        return cKDTree(vacated).query(points, [_LEAST_VACATED])[0][:, 0] < _STEP

    def _slack(self, old: _Memory, now: _Memory) -> tuple[float, float]:
        """How far two views may disagree, in metres and in radians."""
        shift = self._drift * (now.travel - old.travel)
        turn = self._drift * (now.turning - old.turning) + _HEADING_PER_METRE * shift
        return self._margin + shift, _LEAST_TURN + turn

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
        kept: list[_Memory] = []
        for old, newer in zip(self._memories, [*self._memories[1:], now], strict=False):
            age = stamp - old.view.stamp
            stale = age > self._duration * SECOND
            drifted = self._drift * (now.travel - old.travel) > _MAX_DRIFT
            crowded = kept and newer.view.stamp - kept[-1].view.stamp < 2 * _THINNING * age
            if not (stale or drifted or crowded):
                kept.append(old)
        self._memories = [*kept, now]


def _surely_empty(
    seen: AnyArray, view: View, points: FloatArray, found_at: FloatArray
) -> BoolArray:
    """Whether `view` would have shown what another one found at `points` from the ranges `found_at`.

    From further away, beams may pass on both sides of a pole, or have too weak an echo.
    """
    distances = view.distances(points)
    resolved = distances <= np.maximum(1.5 * found_at, 0.06 / abs(view.step))
    return ((seen == EMPTY) & resolved) | ((seen == SILENT) & (distances <= found_at + 0.1))


def _apart(old: _Memory, now: _Memory) -> bool:
    return now.view.stamp - old.view.stamp >= _SPACING * SECOND


class MapBackground:
    """A point near an occupied cell is background, and one in free space has moved there."""

    def __init__(self, grid: GridMap, margin: float) -> None:
        self.frame = grid.frame
        self._grid, self._margin = grid, margin / grid.resolution + 0.5
        self._walls = cKDTree(np.argwhere(grid.cells >= 50)[:, ::-1] + 0.5)

    def judge(self, points: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Which of `points` (n, 2 or more) in the map's frame lie on obstacles, and which clear."""
        grid = self._grid
        cos, sin = math.cos(grid.origin[2]), math.sin(grid.origin[2])
        cells = (points[:, :2] - grid.origin[:2]) @ [[cos, -sin], [sin, cos]] / grid.resolution
        on_wall = np.isfinite(self._walls.query(cells, distance_upper_bound=self._margin)[0])
        inside = np.all((cells >= 0) & (cells < grid.cells.shape[::-1]), axis=1)
        columns, rows = cells[inside].astype(int).T
        free = np.zeros(len(points), bool)
        free[inside] = grid.cells[rows, columns] >= 0
        return on_wall, free & ~on_wall
