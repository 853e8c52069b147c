"""The graph of lidar SLAM: keyframes, the edges between them, and GPS fixes."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import LimitError
from estimation_nodes.geometry.se2 import Pose2, between, transform_points
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.posegraph.graph import PoseGraph
from estimation_nodes.slam.posegraph.spaces import Planar, apply

MAX_KEYFRAMES = 200_000
_SUBMAP_RADIUS = 20.0

KEYFRAME = np.dtype([("stamp", "<i8"), ("pose", "<f8", 3), ("submap", "<i8")])
# `measurement` is `second` seen from `first`, and `information` is in the axes of `second`.
EDGE = np.dtype(
    [
        ("first", "<i8"),
        ("second", "<i8"),
        ("kind", "<i8"),
        ("measurement", "<f8", 3),
        ("information", "<f8", (3, 3)),
    ]
)
# The antenna was at `lever` from the keyframe, and at `position` east and north of the datum.
FIX = np.dtype(
    [
        ("keyframe", "<i8"),
        ("lever", "<f8", 2),
        ("position", "<f8", 2),
        ("information", "<f8", (2, 2)),
    ]
)


class EdgeKind(IntEnum):
    """Where an edge came from, which decides how far it is trusted. The values are stored."""

    MOTION = 0
    CLOSURE = 1
    CONFIRMED = 2


@dataclass
class KeyframeGraph:
    """Record arrays of `KEYFRAME`, `EDGE` and `FIX`, and each keyframe's outline.

    Poses are in the map frame, which is east-north-up about `datum` once `georeferenced`.
    """

    keyframes: AnyArray = field(default_factory=lambda: np.empty(0, KEYFRAME))
    outlines: list[Outline] = field(default_factory=list)
    edges: AnyArray = field(default_factory=lambda: np.empty(0, EDGE))
    fixes: AnyArray = field(default_factory=lambda: np.empty(0, FIX))
    datum: tuple[float, float, float] | None = None
    georeferenced: bool = False

    def __len__(self) -> int:
        return len(self.keyframes)

    @property
    def poses(self) -> FloatArray:
        """(n, 3), a view."""
        return self.keyframes["pose"]

    def pose(self, keyframe: int) -> Pose2:
        """One keyframe's pose."""
        return as_pose(self.poses[keyframe])

    def between(self, first: int, second: int) -> Pose2:
        """One keyframe as seen from another."""
        return between(self.pose(first), self.pose(second))

    def add_keyframe(self, stamp: int, pose: Pose2, outline: Outline, per_submap: int = 0) -> int:
        """Returns its number. It joins the last submap, if that is near and not yet full."""
        if len(self) >= MAX_KEYFRAMES:
            raise LimitError(f"the graph has reached its limit of {MAX_KEYFRAMES:,} keyframes")
        submap = 0
        if len(self):
            submap = int(self.keyframes["submap"][-1])
            first = int(np.searchsorted(self.keyframes["submap"], submap))
            is_far = math.dist(self.poses[first, :2], pose[:2]) > _SUBMAP_RADIUS
            submap += is_far or len(self) - first >= per_submap
        self.keyframes = appended(self.keyframes, stamp, pose, submap)
        self.outlines.append(outline)
        return len(self) - 1

    def add_edge(
        self, first: int, second: int, kind: EdgeKind, measurement: Pose2, covariance: FloatArray
    ) -> None:
        """`covariance` (3, 3) is in the axes of `second`."""
        information = np.linalg.inv(covariance)
        information = 0.5 * (information + information.T)
        self.edges = appended(self.edges, first, second, kind, measurement, information)

    def joins(self, first: int, second: int) -> bool:
        """Whether an edge runs between two keyframes, either way."""
        starts, ends = self.edges["first"], self.edges["second"]
        return bool(
            ((starts == first) & (ends == second) | (starts == second) & (ends == first)).any()
        )

    def move(self, motion: Pose2, start: int = 0) -> None:
        """Move the keyframes from `start` on as one body."""
        self.poses[start:, :2] = transform_points(motion, self.poses[start:, :2].copy())
        self.poses[start:, 2] += motion[2]

    def head(self, count: int) -> "KeyframeGraph":
        """A copy of the first `count` keyframes, and of what concerns only them."""
        edges = self.edges[np.maximum(self.edges["first"], self.edges["second"]) < count]
        fixes = self.fixes[self.fixes["keyframe"] < count]
        keyframes, outlines = self.keyframes[:count].copy(), self.outlines[:count]
        return KeyframeGraph(keyframes, outlines, edges, fixes, self.datum, self.georeferenced)

    def fix_offsets(self, fixes: AnyArray) -> FloatArray:
        """(n, 2): from each fix's keyframe to its antenna, in the map's axes."""
        return apply(Planar().rotations(self.poses[fixes["keyframe"]]), fixes["lever"])

    def edge_chi2(self) -> FloatArray:
        """(m,) squared errors of the edges, in standard deviations."""
        errors = Planar().linearize(self._without_fixes(), self.poses)[0]
        return (errors * apply(self.edges["information"], errors)).sum(axis=1)

    def pose_graph(self) -> PoseGraph:
        """For export. Fixes become edges that hold no heading, from a fixed vertex at the datum."""
        graph = self._without_fixes()
        if not self.georeferenced:
            return graph
        fixes, datum = self.fixes, len(self)
        measurements, information = np.zeros((len(fixes), 3)), np.zeros((len(fixes), 3, 3))
        measurements[:, :2] = fixes["position"] - self.fix_offsets(fixes)
        information[:, :2, :2] = fixes["information"]
        ends = np.column_stack([np.full(len(fixes), datum), fixes["keyframe"]])
        return PoseGraph(
            np.arange(datum + 1),
            np.vstack([graph.poses, np.zeros(3)]),
            np.vstack([graph.edges, ends]),
            np.vstack([graph.measurements, measurements]),
            np.concatenate([graph.information, information]),
            np.array([datum]),
        )

    def _without_fixes(self) -> PoseGraph:
        edges = self.edges
        ends = np.column_stack([edges["first"], edges["second"]])
        rows = np.arange(len(self))
        return PoseGraph(rows, self.poses.copy(), ends, edges["measurement"], edges["information"])


def appended(records: AnyArray, *values: object) -> AnyArray:
    """`records` and one more."""
    longer = np.empty(len(records) + 1, records.dtype)
    longer[:-1].view(np.uint8)[:] = records.view(np.uint8)  # Far faster than field by field.
    longer[-1] = values
    return longer


def as_pose(values: FloatArray) -> Pose2:
    """(3,) as the tuple that kernels take."""
    x, y, yaw = values.tolist()
    return x, y, yaw
