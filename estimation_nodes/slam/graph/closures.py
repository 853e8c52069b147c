"""Finding loop closures, and deciding which to believe."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, between, compose, invert, transform_points
from estimation_nodes.lidar.matcher import match_scan
from estimation_nodes.lidar.odometry import MIN_POINTS
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.graph.search import CELL
from estimation_nodes.slam.graph.settings import GraphSettings
from estimation_nodes.slam.graph.submaps import Submaps, cropped
from estimation_nodes.slam.graph.uncertainty import match_covariance, slack_from, turned

# A submap is tried if the robot may be this near to one of its keyframes.
_OVERLAP = 3.0
_MATCHES_PER_VIEW = 3
_PRIOR = np.diag([0.2**-2, 0.2**-2, 0.1**-2])
# Within this slack a match that hardly moves the robot needs no second opinion.
_TIED_SLACK = 40.0
_SMALL_SHIFT, _SMALL_TURN = 0.3, 0.06
# The search covers this much even without slack, because wheels slip unnoticed.
_LEAST_WINDOW, _LEAST_TURN = 1.5, 0.2
_TURN_PER_WINDOW = 0.1
_SEARCH_VIEWS, _SEARCH_POINTS, _SEARCH_RANGE = 6, 150, 20.0
_PENDING_VIEWS, _FOLLOWED_VIEWS = 30, 3
_LOST_SLACK, _SEARCHES_WHEN_LOST = 5000.0, 30
# A closure that moves the robot further needs twice the confirmations, whatever the slack.
_USUAL_SHIFT = 5.0


@dataclass
class View:
    """A scan that was taken at `offset` from the keyframe `anchor`. Views are numbered in turn.

    `covariance` is that of the offset. A view that becomes a keyframe becomes its own anchor.
    """

    number: int
    anchor: int
    offset: Pose2
    covariance: FloatArray
    outline: Outline


@dataclass(frozen=True)
class Closure:
    """`view` was taken at `measurement` from `keyframe`. `covariance` is in the view's axes."""

    keyframe: int
    view: View
    measurement: Pose2
    covariance: FloatArray
    slack: float


class LoopCloser:
    """Matches each view against old submaps: where it is expected, and by a wide search.

    A closure that agrees with a graph that cannot have drifted is believed at once. Any other waits
    until closures of further views agree with it.
    """

    def __init__(self, graph: KeyframeGraph, settings: GraphSettings, resolution: float) -> None:
        self._graph, self._settings = graph, settings
        self._submaps = Submaps(graph, resolution)
        self._recent: deque[View] = deque(maxlen=_SEARCH_VIEWS)
        self._pending: list[Closure] = []
        self._last_searched: dict[int, int] = {}
        self.unconfirmed = 0

    def add(self, view: View) -> tuple[list[Closure], list[Closure]]:
        """The closures of `view` that are believed at once, and any that have been confirmed."""
        self._recent.append(view)
        if len(view.outline.points) < MIN_POINTS:
            return [], []
        slack = slack_from(self._graph, view.anchor)
        keyframes, distances = self._nearest_of_submaps(view)
        near = keyframes[distances < _OVERLAP]
        matches = (
            self._match(view, key, self._seen_from(key, view), slack)
            for key in self._chosen(near, view)
        )
        found = [closure for closure in matches if closure and self._is_small(closure)]
        tied = [closure for closure in found if closure.slack < _TIED_SLACK]

        # The search is for submaps that the view is not yet tied to, or for when none fits.
        open_ = keyframes[distances < _OVERLAP + self._window(slack[keyframes])]
        if tied:
            open_ = open_[slack[open_] >= _TIED_SLACK]
        searches = (self._search(view, key, slack) for key in self._due(open_, view, slack))
        far = []
        for closure in filter(None, searches):
            is_tied = closure.slack < _TIED_SLACK and self._is_small(closure)
            (tied if is_tied else far).append(closure)
        return tied, self._confirm(far, view)

    def _nearest_of_submaps(self, view: View) -> tuple[IntArray, FloatArray]:
        """Each finished submap's keyframe that is nearest to `view`, and its distance."""
        numbers = self._graph.keyframes["submap"]
        count = int(np.searchsorted(numbers, numbers[-1]))
        distances = np.hypot(*(self._graph.poses[:count, :2] - self._pose(view)[:2]).T)
        order = np.lexsort((distances, numbers[:count]))
        nearest = order[np.flatnonzero(np.diff(numbers[:count], prepend=-1))]
        return nearest, distances[nearest]

    def _chosen(self, near: IntArray, view: View) -> list[int]:
        """The oldest submap, and others in turn."""
        others = np.roll(near[1:], -view.number * (_MATCHES_PER_VIEW - 1))
        return [*near[:1].tolist(), *others[: _MATCHES_PER_VIEW - 1].tolist()]

    def _due(self, keyframes: IntArray, view: View, slack: FloatArray) -> list[int]:
        """Whose submaps to search: where waiting closures lead, or else near and neglected ones."""
        if not len(keyframes):
            return []
        positions = self._graph.poses[keyframes, :2]
        numbers = self._graph.keyframes["submap"][keyframes]
        waits = np.array(
            [view.number - self._last_searched.get(key, -1000) for key in numbers.tolist()]
        )
        urgency = waits / (1.0 + np.hypot(*(positions - self._pose(view)[:2]).T))
        for closure in self._pending:
            if view.number - closure.view.number <= _FOLLOWED_VIEWS:
                distances = np.hypot(*(positions - self._implied(closure, view)[:2]).T)
                urgency[distances.argmin()] = math.inf
        count = _SEARCHES_WHEN_LOST if slack[keyframes].max() > _LOST_SLACK else 1
        chosen = np.argsort(-urgency, kind="stable")[:count]
        self._last_searched |= dict.fromkeys(numbers[chosen].tolist(), view.number)
        return keyframes[chosen].tolist()

    def _search(self, view: View, keyframe: int, slack: FloatArray) -> Closure | None:
        submap = self._submaps[self._graph.keyframes["submap"][keyframe]]
        expected = compose(submap.poses[keyframe], self._seen_from(keyframe, view))
        window = self._window(slack[keyframe])
        positions = np.array(list(submap.poses.values()))[:, :2]
        low = np.maximum(np.array(expected[:2]) - window, positions.min(axis=0) - 2 * _OVERLAP)
        high = np.minimum(np.array(expected[:2]) + window, positions.max(axis=0) + 2 * _OVERLAP)
        points = self._surroundings(view)
        if (low > high).any() or len(points) < MIN_POINTS:
            return None
        turn = _LEAST_TURN + _TURN_PER_WINDOW * (window - _LEAST_WINDOW)
        pose = submap.raster.search(points, low, high, expected[2], turn)
        if pose is None:
            return None
        keyframe = min(submap.poses, key=lambda key: math.dist(submap.poses[key][:2], pose[:2]))
        return self._match(view, keyframe, between(submap.poses[keyframe], pose), slack, 1.5 * CELL)

    def _surroundings(self, view: View) -> FloatArray:
        """A spread of points (n, 2) of the last few views, as seen from `view`."""
        pose = self._pose(view)
        points = np.vstack(
            [
                transform_points(between(pose, self._pose(each)), each.outline.points)
                for each in self._recent
            ]
        )
        points = points[np.hypot(*points.T) < _SEARCH_RANGE]
        cells = np.floor(points / CELL).astype(np.int64)
        points = points[np.unique(cells[:, 0] * 4096 + cells[:, 1], return_index=True)[1]]
        # Shuffled, so that a wrong place fails on the first few points.
        return points[np.random.default_rng(0).permutation(len(points))[:_SEARCH_POINTS]]

    def _match(
        self, view: View, keyframe: int, guess: Pose2, slack: FloatArray, reach: float = 0.2
    ) -> Closure | None:
        submap = self._submaps[self._graph.keyframes["submap"][keyframe]]
        base = submap.poses[keyframe]
        reach = max(reach, 2.0 * submap.grid.resolution)
        match = match_scan(submap.grid, cropped(view.outline), compose(base, guess), _PRIOR, reach)
        if match.fit < self._settings.minimum_fit:
            return None
        covariance = turned(match_covariance(match.information), -match.pose[2])
        return Closure(keyframe, view, between(base, match.pose), covariance, slack[keyframe])

    def _confirm(self, closures: list[Closure], view: View) -> list[Closure]:
        """Let `closures` wait. Returns those that agree with one of them, once they are enough."""
        fresh = [each for each in self._pending if view.number - each.view.number < _PENDING_VIEWS]
        self.unconfirmed += len(self._pending) - len(fresh)
        self._pending = fresh + closures
        implied = [(each, self._implied(each, view)) for each in self._pending]
        for closure, pose in implied[len(fresh) :]:
            agreeing = [each for each, other in implied if _are_close(other, pose)]
            shift = math.dist(self._pose(view)[:2], pose[:2])
            usual = min(_SMALL_SHIFT + 0.5 * self._settings.drift * closure.slack, _USUAL_SHIFT)
            needed = self._settings.confirmations * (1 if shift <= usual else 2)
            views = {each.view.number for each in agreeing}
            if len(views) >= needed and 2 * len(agreeing) > len(self._pending):
                self.unconfirmed += len(self._pending) - len(agreeing)
                self._pending = []
                return agreeing
        return []

    def _window(self, slack: FloatArray) -> FloatArray:
        return _LEAST_WINDOW + self._settings.drift * slack

    def _pose(self, view: View) -> Pose2:
        return compose(self._graph.pose(view.anchor), view.offset)

    def _seen_from(self, keyframe: int, view: View) -> Pose2:
        return between(self._graph.pose(keyframe), self._pose(view))

    def _implied(self, closure: Closure, view: View) -> Pose2:
        """Where `view` is if `closure` is right."""
        then = compose(self._graph.pose(closure.keyframe), closure.measurement)
        return compose(then, compose(invert(self._pose(closure.view)), self._pose(view)))

    def _is_small(self, closure: Closure) -> bool:
        return _are_close(closure.measurement, self._seen_from(closure.keyframe, closure.view))


def _are_close(first: Pose2, second: Pose2) -> bool:
    x, y, turn = between(first, second)
    return math.hypot(x, y) < _SMALL_SHIFT and abs(turn) < _SMALL_TURN
