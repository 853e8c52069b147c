"""The built-in detector of moving objects in scans and clouds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.readings import PointCloud, Scan
from estimation_nodes.tracking.detector.background import LearnedBackground, Verdict
from estimation_nodes.tracking.detector.segments import (
    Segments,
    height_above_ground,
    pair_legs,
    segment,
    thin,
)
from estimation_nodes.tracking.detector.views import (
    SHADOWED,
    UNSEEN,
    View,
    view_cloud,
    view_scan,
)
from estimation_nodes.tracking.settings import DetectorSettings

# Tells for points in the fixed frame which are background, and which have moved.
MapJudge = Callable[[FloatArray], tuple[BoolArray, BoolArray]]

_VOXEL = 0.1
# An object is new only if most points within this many metres have moved.
_SURROUNDINGS = 0.6
_STRUCTURE_LINK = 0.45
# A narrower return, in metres, is dust, rain, sunlight or the mixed echo of an edge.
_SPECKLE = 0.04
_LEAST_ERROR, _LONE_LEG_ERROR = 0.08, 0.14
# The mean of the visible half of a cylinder lies this share of its width before its axis.
_HIDDEN_DEPTH = math.pi / 8.0


@dataclass(frozen=True)
class Objects:
    """`positions` (n, 3) in the fixed frame, with a guess of each one's error, `spreads`, in metres.

    `novel` is false for what may go on a track but not start one, because it was not seen to move.
    A track is to be confirmed only `min_travel` metres from its start.
    """

    positions: FloatArray
    spreads: FloatArray
    scores: FloatArray
    novel: BoolArray
    min_travel: float
    view: View

    def in_sight(self, positions: FloatArray) -> FloatArray:
        """For targets at `positions` (n, 2 or 3), how well the sensor could see them, 0 to 1."""
        points = np.full((len(positions), 3), self.view.pose[2, 3])
        points[:, : positions.shape[1]] = positions
        seen = self.view.look_at(points, 0.3)
        return np.select([seen == UNSEEN, seen == SHADOWED], [0.15, 0.3], 1.0)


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
        verdict = self._judge(view, points, known)
        parts = _candidates(view, points, verdict, link, largest)
        parts, lone_leg = pair_legs(parts, settings.leg_width, settings.stride)

        still = cKDTree(points[~verdict.moved, :2])
        around = still.query_ball_point(parts.centres[:, :2], _SURROUNDINGS, return_length=True)
        mostly_moved = parts.moved > np.maximum(around, 0.5 * parts.counts)
        return Objects(
            positions=_axes_of(parts, pose[:3, 3]),
            spreads=np.where(lone_leg, _LONE_LEG_ERROR, np.maximum(_LEAST_ERROR, parts.widths / 5)),
            scores=parts.counts / (parts.counts + 2.0),
            novel=mostly_moved & (parts.counts >= settings.min_points),
            min_travel=settings.min_travel * (self._background.has_travelled and known is None),
            view=view,
        )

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

    def _judge(self, view: View, points: FloatArray, known: MapJudge | None) -> Verdict:
        static, surely_moved = np.zeros((2, len(points)), bool)
        moved = np.full(len(points), known is None)
        if self._settings.background_time:
            static, moved, surely_moved = self._background.judge(view, points)
        if known is None:
            return Verdict(static, moved, surely_moved)
        on_wall, clear = known(points)
        return Verdict(
            on_wall | (static & ~clear), (moved | clear) & ~on_wall, surely_moved | clear
        )


def _candidates(
    view: View, points: FloatArray, verdict: Verdict, link: float, largest: float
) -> Segments:
    """The clusters of the foreground that are of an object's size."""
    links = np.maximum(link, 2.0 * view.distances(points) * abs(view.step))
    # Pieces of a wall come and go with shadows and weak echoes, but stay part of something long.
    structures, structure = segment(points, verdict.moved, np.maximum(links, _STRUCTURE_LINK))
    free_standing = (structures.widths <= 1.5 * largest)[structure]
    kept = ~verdict.static & (free_standing | verdict.surely_moved)
    parts, _ = segment(points[kept], verdict.moved[kept], links[kept])
    # The outermost beams hit, on average, half a spacing inside the edges.
    parts.widths[:] += view.distances(parts.centres) * abs(view.step)
    return parts[(parts.widths >= _SPECKLE) & (parts.widths <= largest)]


def _axes_of(parts: Segments, sensor: FloatArray) -> FloatArray:
    """The centres of the objects, which lie behind those of their visible sides."""
    away = (parts.centres - sensor) * (1.0, 1.0, 0.0)
    depth = _HIDDEN_DEPTH * np.minimum(parts.widths, 0.6)
    return parts.centres + away * (depth / np.maximum(np.linalg.norm(away, axis=1), 0.1))[:, None]
