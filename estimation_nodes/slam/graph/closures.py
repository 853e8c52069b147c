"""Finding loop closures."""

import math
from collections import deque

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, between, compose, transform_points
from estimation_nodes.lidar.conflicts import count_conflicts
from estimation_nodes.lidar.matcher import match_scan
from estimation_nodes.lidar.odometry import MIN_POINTS
from estimation_nodes.slam.graph.consensus import (
    TURN_PER_SHIFT,
    Closure,
    Consensus,
    View,
    are_close,
)
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.graph.search import CELL
from estimation_nodes.slam.graph.submaps import Submaps, cropped
from estimation_nodes.slam.graph.uncertainty import match_covariance, slack_from, turned
from estimation_nodes.slam.settings import SlamSettings

# A submap is tried if the robot may be this near to one of its keyframes.
_OVERLAP = 3.0
_MATCHES_PER_VIEW = 3
_PRIOR = np.diag([0.2**-2, 0.2**-2, 0.1**-2])
_MOST_CONFLICTS_PER_FIT = 0.3
# Within this slack a match that hardly moves the robot needs no second opinion.
_TIED_SLACK = 40.0
_VIEWS_PER_SLACK = 4
# The search covers this much even without slack, because wheels slip unnoticed.
_LEAST_WINDOW, _LEAST_TURN = 2.0, 0.25
_SEARCH_VIEWS, _SEARCH_POINTS, _SEARCH_RANGE = 6, 150, 20.0
# Each submap that may hold the robot is searched about once in this many views.
_VIEWS_PER_ROUND, _MOST_SEARCHES = 6, 30


class LoopCloser:
    """Matches each view against old submaps: where it is expected, and by a wide search.

    A closure that agrees with a graph that cannot have drifted is believed at once. Any other waits
    for a consensus. A submap is named by its keyframe that is nearest to the view.
    """

    def __init__(self, graph: KeyframeGraph, settings: SlamSettings) -> None:
        self._graph, self._settings, self._sigma = graph, settings.graph, settings.match_sigma
        self.consensus = Consensus(graph, settings.graph)
        self._submaps = Submaps(graph, settings.resolution)
        self._recent: deque[View] = deque(maxlen=_SEARCH_VIEWS)
        self._last_searched: dict[int, int] = {}
        self._slack = np.empty(0)

    def add(self, view: View) -> tuple[list[Closure], list[Closure]]:
        """The closures of `view` that are believed at once, and any that have been confirmed."""
        self._recent.append(view)
        if not len(self._slack) or view.number % _VIEWS_PER_SLACK == 0:
            self._slack = slack_from(self._graph, view.anchor)
        self._slack = np.append(self._slack, np.zeros(len(self._graph) - len(self._slack)))
        if len(view.outline.points) < MIN_POINTS:
            return [], []
        submaps, distances = self._nearest_of_submaps(view)
        is_tied = self._slack[submaps] < _TIED_SLACK
        tied = self._match_in_place(view, submaps[is_tied & (distances < _OVERLAP)])

        is_open = distances < _OVERLAP + self._window(self._slack[submaps])
        due = self._due(view, submaps[is_open & ~is_tied if tied else is_open])
        found = self._search_all(view, due)
        tied += [each for each in found if self._is_safe(each)]
        confirmed = self.consensus.add([each for each in found if not self._is_safe(each)], view)
        if not confirmed or self._has_rival(confirmed[-1], submaps[is_open & ~is_tied]):
            return tied, []
        self.consensus.accept(confirmed)
        self._slack = np.empty(0)
        return tied, confirmed

    def _nearest_of_submaps(self, view: View) -> tuple[IntArray, FloatArray]:
        """Each finished submap's keyframe that is nearest to `view`, and its distance."""
        numbers = self._graph.keyframes["submap"]
        numbers = numbers[: np.searchsorted(numbers, numbers[-1])]
        distances = np.hypot(
            *(self._graph.poses[: len(numbers), :2] - view.pose(self._graph)[:2]).T
        )
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        least = np.flatnonzero(distances == np.minimum.reduceat(distances, starts)[numbers])
        nearest = least[np.searchsorted(least, starts)]
        return nearest, distances[nearest]

    def _match_in_place(self, view: View, submaps: IntArray) -> list[Closure]:
        """Against the oldest of `submaps`, and others in turn."""
        others = np.roll(submaps[1:], -view.number * (_MATCHES_PER_VIEW - 1))
        chosen = [*submaps[:1].tolist(), *others[: _MATCHES_PER_VIEW - 1].tolist()]
        matches = (self._match(view, key, self._seen_from(key, view), CELL) for key in chosen)
        return [closure for closure in matches if closure and self._is_safe(closure)]

    def _due(self, view: View, submaps: IntArray) -> list[int]:
        """Which to search: where waiting closures lead, or else near and neglected ones."""
        if not len(submaps):
            return []
        positions = self._graph.poses[submaps, :2]
        numbers = self._graph.keyframes["submap"][submaps]
        last = np.array([self._last_searched.get(number, -1000) for number in numbers.tolist()])
        urgency = (view.number - last) / (
            1.0 + np.hypot(*(positions - view.pose(self._graph)[:2]).T)
        )
        for lead in self.consensus.leads(view):
            urgency[np.hypot(*(positions - lead[:2]).T).argmin()] = math.inf
        count = 1 + np.count_nonzero(self._slack[submaps] >= _TIED_SLACK) // _VIEWS_PER_ROUND
        chosen = np.argsort(-urgency, kind="stable")[: min(count, _MOST_SEARCHES)]
        self._last_searched |= dict.fromkeys(numbers[chosen].tolist(), view.number)
        return submaps[chosen].tolist()

    def _has_rival(self, closure: Closure, submaps: IntArray) -> bool:
        """Whether the closure's view also fits a different place, in any of the nearest submaps."""
        graph, view = self._graph, closure.view
        distances = np.hypot(*(graph.poses[submaps, :2] - view.pose(graph)[:2]).T)
        found = self._search_all(view, submaps[np.argsort(distances)[:_MOST_SEARCHES]].tolist())
        place = closure.implied(graph, view)[:2]
        # Old submaps may disagree with each other a little about the one true place.
        return any(math.dist(each.implied(graph, view)[:2], place) > 1.0 for each in found)

    def _search_all(self, view: View, submaps: list[int]) -> list[Closure]:
        if not submaps or len(points := self._surroundings(view)) < MIN_POINTS:
            return []
        return [*filter(None, (self._search(view, points, key) for key in submaps))]

    def _search(self, view: View, points: FloatArray, keyframe: int) -> Closure | None:
        submap = self._submaps[self._graph.keyframes["submap"][keyframe]]
        expected = compose(submap.poses[keyframe], self._seen_from(keyframe, view))
        window = self._window(self._slack[keyframe])
        positions = np.array(list(submap.poses.values()))[:, :2]
        low = np.maximum(np.array(expected[:2]) - window, positions.min(axis=0) - 2 * _OVERLAP)
        high = np.minimum(np.array(expected[:2]) + window, positions.max(axis=0) + 2 * _OVERLAP)
        if (low > high).any():
            return None
        turn = _LEAST_TURN + TURN_PER_SHIFT * float(window - _LEAST_WINDOW)
        if (pose := submap.raster.search(points, low, high, expected[2], turn)) is None:
            return None
        keyframe = min(submap.poses, key=lambda key: math.dist(submap.poses[key][:2], pose[:2]))
        return self._match(view, keyframe, between(submap.poses[keyframe], pose), 1.5 * CELL)

    def _surroundings(self, view: View) -> FloatArray:
        """A spread of points (n, 2) of the last few views, as seen from `view`."""
        pose = view.pose(self._graph)
        offsets = ((between(pose, each.pose(self._graph)), each.outline) for each in self._recent)
        points = np.vstack([transform_points(offset, seen.points) for offset, seen in offsets])
        points = points[np.hypot(*points.T) < _SEARCH_RANGE]
        cells = np.floor(points / CELL).astype(np.int64)
        points = points[np.unique(cells[:, 0] * 4096 + cells[:, 1], return_index=True)[1]]
        # Shuffled, so that a wrong place fails on the first few points.
        return points[np.random.default_rng(0).permutation(len(points))[:_SEARCH_POINTS]]

    def _match(self, view: View, keyframe: int, guess: Pose2, reach: float) -> Closure | None:
        submap = self._submaps[self._graph.keyframes["submap"][keyframe]]
        base, outline = submap.poses[keyframe], cropped(view.outline)
        reach = max(reach, 2.0 * submap.grid.resolution)
        match = match_scan(submap.grid, outline, compose(base, guess), _PRIOR, reach, self._sigma)
        if match.fit < self._settings.minimum_fit:
            return None
        fitting = match.fit * len(outline.points)
        if count_conflicts(submap.grid, outline, match.pose) > _MOST_CONFLICTS_PER_FIT * fitting:
            return None
        covariance = turned(match_covariance(match.information), -match.pose[2])
        return Closure(keyframe, view, between(base, match.pose), covariance, self._slack[keyframe])

    def _window(self, slack: FloatArray) -> FloatArray:
        return _LEAST_WINDOW + self._settings.drift * slack

    def _seen_from(self, keyframe: int, view: View) -> Pose2:
        return between(self._graph.pose(keyframe), view.pose(self._graph))

    def _is_safe(self, closure: Closure) -> bool:
        expected = self._seen_from(closure.keyframe, closure.view)
        return closure.slack < _TIED_SLACK and are_close(closure.measurement, expected)
