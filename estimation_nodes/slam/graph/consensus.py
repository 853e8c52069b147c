"""Closures that would move the robot far wait here until enough of them agree."""

import math
from dataclasses import dataclass

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.se2 import Pose2, between, compose
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.graph.settings import GraphSettings

_SMALL_SHIFT, _SMALL_TURN = 0.3, 0.06
TURN_PER_SHIFT = 0.1
_PATIENCE, _FOLLOWED_VIEWS = 40, 3
# Beyond this shift there are many places to confuse, however plausible the drift.
_FAR_SHIFT = 3.0
# Two rooms may look alike, so an implausible shift must hold for longer than a room.
_PROOF_DISTANCE = 6.0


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

    def pose(self, graph: KeyframeGraph) -> Pose2:
        """Where the graph has it."""
        return compose(graph.pose(self.anchor), self.offset)


@dataclass(frozen=True)
class Closure:
    """`view` was taken at `measurement` from `keyframe`. `covariance` is in the view's axes.

    `slack` is the way between the two through the graph, without this closure.
    """

    keyframe: int
    view: View
    measurement: Pose2
    covariance: FloatArray
    slack: float

    def implied(self, graph: KeyframeGraph, view: View) -> Pose2:
        """Where this or a later `view` is if the closure is right."""
        then = compose(graph.pose(self.keyframe), self.measurement)
        return compose(then, between(self.view.pose(graph), view.pose(graph)))


class Consensus:
    """The less the drift can explain a closure, the more others must agree with it."""

    def __init__(self, graph: KeyframeGraph, settings: GraphSettings) -> None:
        self._graph, self._settings = graph, settings
        self._waiting: list[Closure] = []
        self.unconfirmed = 0

    def add(self, closures: list[Closure], view: View) -> list[Closure]:
        """Let the closures of `view` wait. Returns a group that is enough, if there is one now."""
        fresh = [each for each in self._waiting if view.number - each.view.number < _PATIENCE]
        self.unconfirmed += len(self._waiting) - len(fresh)
        self._waiting = fresh + closures
        implied = [(each, each.implied(self._graph, view)) for each in self._waiting]
        for closure, pose in implied[len(fresh) :]:
            agreeing = [each for each, other in implied if are_close(other, pose)]
            rivals = [each for each, other in implied if not are_close(other, pose)]
            recent_rivals = [each for each in rivals if each.view.number >= agreeing[0].view.number]
            if len(agreeing) > 2 * len(recent_rivals) and self._are_enough(agreeing, closure):
                return agreeing
        return []

    def accept(self, group: list[Closure]) -> None:
        """`group` enters the graph, and the others are forgotten."""
        self.unconfirmed += len(self._waiting) - len(group)
        self._waiting = []

    def leads(self, view: View) -> list[Pose2]:
        """Where `view` is by each of the closures that came last."""
        last = (each for each in self._waiting if view.number - each.view.number <= _FOLLOWED_VIEWS)
        return [each.implied(self._graph, view) for each in last]

    def _are_enough(self, agreeing: list[Closure], newest: Closure) -> bool:
        graph, view = self._graph, newest.view
        x, y, turn = between(view.pose(graph), newest.implied(graph, view))
        shift, drift = math.hypot(x, y), 0.5 * self._settings.drift * newest.slack
        surprise = max(
            shift / (_SMALL_SHIFT + drift), abs(turn) / (_SMALL_TURN + TURN_PER_SHIFT * drift)
        )
        needed = self._settings.confirmations * (2 if surprise > 1.0 or shift > _FAR_SHIFT else 1)
        if len({each.view.number for each in agreeing}) < needed:
            return False
        reach = max(math.dist(each.view.pose(graph)[:2], view.pose(graph)[:2]) for each in agreeing)
        return surprise <= 2.0 or reach >= _PROOF_DISTANCE


def are_close(first: Pose2, second: Pose2) -> bool:
    """Whether two poses differ by no more than the scan matcher can mend."""
    x, y, turn = between(first, second)
    return math.hypot(x, y) < _SMALL_SHIFT and abs(turn) < _SMALL_TURN
