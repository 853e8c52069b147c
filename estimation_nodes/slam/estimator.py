"""Lidar SLAM as the drivers see it: readings in, poses out, whichever method builds the map."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import LimitError
from estimation_nodes.geometry.se2 import Pose2, compose, invert
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.intake import BodyScan, ScanIntake
from estimation_nodes.lidar.outline import Outline, make_outline
from estimation_nodes.readings import SECOND, GpsFix, GridMap, Reading, Scan, Transform, Transforms
from estimation_nodes.slam.mapper import Mapper
from estimation_nodes.slam.settings import SlamSettings

if TYPE_CHECKING:
    from estimation_nodes.slam.graph.keyframes import KeyframeGraph
    from estimation_nodes.slam.graph.mapper import GraphMapper

# A scan that states no limit may hold any range, and one wild beam must not stretch the map.
_MAX_CELLS_PER_BEAM = 2000
_CALM_AFTER_OVERLOAD = 10 * SECOND


@dataclass(frozen=True, slots=True)
class SlamEstimate:
    """The body's `pose` (x, y, yaw) in the map at a scan, with its (3, 3) `covariance`.

    `odometry` is the body's pose in the odometry frame at that scan.
    """

    stamp: int
    pose: Pose2
    covariance: FloatArray
    odometry: Pose2

    @property
    def correction(self) -> Pose2:
        """The odometry frame in the map frame."""
        return compose(self.pose, invert(self.odometry))


class LidarSlam:
    """Builds an occupancy grid from laser scans and odometry.

    `add` is `accept` and then `process`. A live driver may run the slow `process`, and all that
    reads `mapper`, on a second thread. `overlap` is for callers that only want the final result:
    the mapper may then work behind `add`, whose poses lag their corrections. The graph method goes
    on from a `loaded` graph, and if `live` it optimises in a process of its own.
    """

    def __init__(
        self,
        settings: SlamSettings | None = None,
        overlap: bool = False,
        *,
        loaded: "KeyframeGraph | None" = None,
        live: bool = False,
    ) -> None:
        self._overlap, self._loaded, self._live = overlap, loaded, live
        self.graph_mapper: GraphMapper | None = None
        self.settings = settings = settings or SlamSettings()
        self.health = Health()
        self.transforms = TransformTree()
        self.mapper = self._new_mapper()
        self._intake = ScanIntake(
            self.transforms,
            self.health,
            odom_frame=settings.odom_frame,
            base_frame=settings.base_frame,
            max_range=settings.max_range or math.inf,
            patience=settings.transform_timeout,
        )
        self._scans_seen = self._last_skipped = 0
        self.stamp = 0

    @property
    def topics(self) -> list[str]:
        """The inputs beside tf, spelled as in the settings."""
        settings = self.settings
        return [*filter(None, (settings.scan_topic, settings.odom_topic, settings.graph.gps_topic))]

    def add(self, topic: str, reading: Reading) -> list[SlamEstimate]:
        """Take one reading, and return a pose for each scan that it completes."""
        return self.process(self.accept(topic, reading))

    def finish(self) -> list[SlamEstimate]:
        """Input has ended: use or count what still waits, and make the map final."""
        estimates = self.process(self._throttle(self._intake.finish()))
        self.mapper.finish()
        return estimates

    def reset(self) -> None:
        """Start a new map."""
        self._intake.reset()
        self.mapper = self._new_mapper()
        self._scans_seen = self.stamp = 0

    def accept(self, topic: str, reading: Reading) -> list[BodyScan]:
        """Check and count a reading, and return the scans that are now ready for `process`."""
        if self.graph_mapper and isinstance(reading, GpsFix):
            self.graph_mapper.gps.add_fix(reading, self.transforms)
            return []
        return self._throttle(self._intake.add(topic, reading))

    def process(self, scans: list[BodyScan]) -> list[SlamEstimate]:
        """Give scans to the mapper."""
        estimates = []
        for scan in scans:
            counts = self.health.input(scan.topic)
            try:
                pose, covariance = self.mapper.add(scan.stamp, scan.odometry, self._outline(scan))
            except LimitError as error:
                counts.drop("map_limit")
                self.health.report("map_limit", f"Scans are dropped: {error}.", Level.ERROR)
                continue
            counts.used += 1
            self.stamp = scan.stamp
            if abs(scan.stamp - self._last_skipped) > _CALM_AFTER_OVERLOAD:
                self.health.clear("overload")
            estimates.append(SlamEstimate(scan.stamp, pose, covariance, scan.odometry))
        return estimates

    def skip(self, scan: BodyScan) -> None:
        """Count an accepted scan that there is no time to `process`."""
        counts = self.health.input(scan.topic)
        counts.drop("overload")
        text = (
            f"Mapping is too slow for '{scan.topic}': {counts.dropped['overload']} scans skipped."
        )
        self.health.report("overload", text)
        self._last_skipped = scan.stamp

    def grid_map(self) -> GridMap:
        """The best map so far."""
        frame = self.settings.map_frame.lstrip("/")
        return replace(self.mapper.grid_map(), stamp=self.stamp, frame=frame)

    def _new_mapper(self) -> Mapper:
        # Imported here, so that each method loads only its own libraries.
        if self.settings.method == "graph":
            from estimation_nodes.slam.graph.mapper import GraphMapper

            self.graph_mapper = GraphMapper(self.settings, self.health, self._loaded, self._live)
            return self.graph_mapper
        from estimation_nodes.slam.fastslam.mapper import FastSlamMapper

        return FastSlamMapper(self.settings, self.health, self._overlap)

    def _throttle(self, scans: list[BodyScan]) -> list[BodyScan]:
        kept = []
        for scan in scans:
            if self._scans_seen % self.settings.throttle_scans:
                self.health.input(scan.topic).drop("throttled")
            else:
                kept.append(scan)
            self._scans_seen += 1
        return kept

    def _outline(self, scan: BodyScan) -> Outline:
        settings, points, clear = self.settings, scan.points, None
        usable = min(settings.usable_range or math.inf, _MAX_CELLS_PER_BEAM * settings.resolution)
        if usable < scan.max_range:
            beams = points - scan.origin
            ranges = np.hypot(beams[:, 0], beams[:, 1])
            far = ranges > usable
            points = points[~far]
            if settings.usable_range:
                directions = np.vstack([beams[far] / ranges[far, None], scan.misses])
                clear = usable * directions + scan.origin
        return make_outline(points, scan.origin, 0.5 * settings.resolution, clear)


def warm_up(settings: SlamSettings) -> None:
    """Map a small square room, so that a live node has its kernels before its first scan."""
    slam = LidarSlam(SlamSettings(method=settings.method, particles=2, threads=1), live=True)
    mount = Transform(0, "base_link", "laser", (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0))
    slam.add("/tf_static", Transforms(0, [mount], static=True))
    angles = np.radians(np.arange(360.0))
    ranges = 2.0 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    for step in range(1, 4):
        stamp, yaw = step * SECOND, 0.5 * step
        body = Transform(stamp, "odom", "base_link", planar_to_pose((0.0, 0.0, yaw)))
        slam.add("/tf", Transforms(stamp, [body]))
        scan = Scan(stamp, "laser", -yaw, math.radians(1.0), 0.1, 10.0, ranges.astype(np.float32))
        slam.add("scan", scan)
    slam.grid_map()
    slam.mapper.path()
    if slam.graph_mapper:
        from estimation_nodes.slam.graph.search import SearchRaster

        SearchRaster(slam.grid_map()).search(np.ones((2, 2)), np.zeros(2), np.ones(2), 0.0, 0.1)
