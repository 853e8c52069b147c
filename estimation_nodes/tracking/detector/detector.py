"""The built-in detector of moving objects in scans and clouds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.readings import PointCloud, Scan
from estimation_nodes.tracking.detector.background import LearnedBackground
from estimation_nodes.tracking.detector.segments import (
    height_above_ground,
    pair_legs,
    segment,
    thin,
)
from estimation_nodes.tracking.detector.views import (
    EMPTY,
    OCCUPIED,
    SHADOWED,
    View,
    view_cloud,
    view_scan,
)
from estimation_nodes.tracking.settings import DetectorSettings

# Tells for points in the fixed frame which are background, and which have moved.
MapJudge = Callable[[FloatArray], tuple[BoolArray, BoolArray]]

_VOXEL = 0.1
# A narrower return, in metres, is dust, rain, sunlight or the mixed echo of an edge.
_SPECKLE = 0.04
# The mean of the visible half of a cylinder lies this share of its width before its axis.
_HIDDEN_DEPTH = math.pi / 8.0


@dataclass(frozen=True)
class Objects:
    """`positions` (n, 3) in the fixed frame, with a guess of each one's error, `spreads`, in metres.

    `novelty` is 0 for what may go on a track but not start one, because it was not seen to move.
    """

    positions: FloatArray
    spreads: FloatArray
    scores: FloatArray
    novelty: FloatArray
    view: View

    def in_sight(self, positions: FloatArray) -> FloatArray:
        """For targets at `positions` (n, 2 or 3), how well the sensor could see them, 0 to 1."""
        points = np.full((len(positions), 3), self.view.pose[2, 3])
        points[:, : positions.shape[1]] = positions
        seen = self.view.look_at(points, 0.3)
        return np.select([(seen == EMPTY) | (seen == OCCUPIED), seen == SHADOWED], [1.0, 0.3], 0.15)


class Detector:
    """Serves one sensor, whose background it learns."""

    def __init__(self, settings: DetectorSettings) -> None:
        self._settings = settings
        self._background = LearnedBackground(
            settings.background_time, settings.background_margin, settings.odometry_drift
        )

    def detect(
        self, reading: Scan | PointCloud, pose: FloatArray, known: MapJudge | None = None
    ) -> Objects:
        """The objects in a reading taken at `pose` (4, 4), which is the sensor in the fixed frame."""
        settings = self._settings
        if isinstance(reading, Scan):
            view, points = view_scan(reading, pose, settings.max_range)
            link, largest = settings.scan_link, settings.scan_max_size
        else:
            view, points = self._above_ground(reading, pose)
            link, largest = settings.cloud_link, settings.cloud_max_size
        points, moved = self._foreground(view, points, known)

        links = np.maximum(link, 2.0 * view.distances(points) * abs(view.step))
        parts = segment(points, moved, links)
        # The outermost beams hit, on average, half a spacing inside the edges.
        parts.widths[:] += view.distances(parts.centres) * abs(view.step)
        parts = parts[(parts.widths >= _SPECKLE) & (parts.widths <= largest)]
        parts, lone_leg = pair_legs(parts, settings.leg_width, settings.stride)

        away = parts.centres[:, :2] - pose[:2, 3]
        depth = _HIDDEN_DEPTH * np.minimum(parts.widths, 0.6)
        parts.centres[:, :2] += away * (depth / np.maximum(np.hypot(*away.T), 0.1))[:, None]
        spreads = np.where(lone_leg, 0.14, np.maximum(0.08, 0.2 * parts.widths))
        novel = (parts.moved >= 0.5 * parts.counts) & (parts.counts >= settings.min_points)
        scores = parts.counts / (parts.counts + 2.0)
        return Objects(parts.centres, spreads, scores, novel.astype(float), view)

    def _above_ground(self, cloud: PointCloud, pose: FloatArray) -> tuple[View, FloatArray]:
        settings = self._settings
        with np.errstate(over="ignore", invalid="ignore"):
            distances = np.linalg.norm(cloud.points, axis=1)
        local = np.asarray(
            cloud.points[(distances > 0.0) & (distances < settings.max_range)], float
        )
        local = local[thin(local, _VOXEL)[0]]
        points = local @ pose[:3, :3].T + pose[:3, 3]
        solid = np.ones(len(points), bool)
        # A planar scanner's cloud has no ground in it.
        if settings.ground_clearance and len(points) and np.ptp(local[:, 2]) > 0.01:
            heights = height_above_ground(points)
            solid = (heights > settings.ground_clearance) & (heights < settings.max_height)
        return view_cloud(cloud.stamp, local, solid, pose), points[solid]

    def _foreground(
        self, view: View, points: FloatArray, known: MapJudge | None
    ) -> tuple[FloatArray, BoolArray]:
        """The points that the background does not explain, and which of them have moved."""
        static, moved = np.zeros(len(points), bool), np.full(len(points), known is None)
        if self._settings.background_time:
            static, moved = self._background.judge(view, points)
        if known is not None:
            on_wall, in_the_open = known(points)
            static, moved = on_wall | (static & ~in_the_open), moved | in_the_open
        return points[~static], moved[~static]
