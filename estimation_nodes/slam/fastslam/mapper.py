"""Rao-Blackwellised FastSLAM on occupancy grids (Grisetti, Stachniss and Burgard 2007).

Lidar odometry follows every scan once, for all particles (Hähnel et al. 2003). At each update,
every particle refines that step against its own map, draws its pose from the resulting Gaussian,
and is weighted by how well the scan fitted.
"""

import math
from array import array
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import thread_count
from estimation_nodes.geometry.se2 import Pose2, between, compose, invert
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.odometry import MIN_POINTS, LidarOdometry, TrackedPose
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.readings import SECOND, GridMap
from estimation_nodes.slam.fastslam.lineage import Lineage
from estimation_nodes.slam.fastslam.particles import GridParticles, Update
from estimation_nodes.slam.mapper import SAMPLE_SIZE, SCAN_FIT, MappedPath
from estimation_nodes.slam.settings import SlamSettings
from estimation_nodes.slam.watch import TrackingWatch

_ORIGIN = (0.0, 0.0, 0.0)
_MAX_PENDING_UPDATES = 8


class FastSlamMapper:
    """A `Mapper`.

    With `overlap` and several threads, the particles work in the background while later scans are
    read. Then `add` returns poses that lag their corrections; the path and the map are the same.
    """

    def __init__(self, settings: SlamSettings, health: Health, overlap: bool = False) -> None:
        self.revision = 0
        self._settings, self._health = settings, health
        self._odometry = LidarOdometry(
            settings.resolution, settings.wheel_noise, settings.match_sigma
        )
        self._watch = TrackingWatch(health)
        self._particles: GridParticles | None = None
        self._lineage = Lineage()
        in_background = overlap and thread_count(settings.threads) > 1
        self._worker = ThreadPoolExecutor(1, "particles") if in_background else None
        self._pending: deque[tuple[int, int, Pose2, Future[Update]]] = deque()
        # Poses by lidar odometry, and that frame in the map's.
        self._at_update = self._correction = _ORIGIN
        self._way = self._update_way = 0.0
        self._update_stamp, self._has_map = 0, False
        self._covariance = np.zeros((3, 3))
        self._stamps, self._fits, self._shares = array("q"), array("d"), array("d")

    def add(self, stamp: int, odometry: Pose2, outline: Outline) -> tuple[Pose2, FloatArray]:
        """Follow a scan, and update the particles if the robot has moved far enough."""
        tracked = self._odometry.add(odometry, outline)
        self._watch.add(tracked)
        is_first = self._particles is None
        if self._particles is None:
            self._particles = GridParticles(self._settings, tracked.pose)
            self._at_update = tracked.pose
        step = between(self._at_update, tracked.pose)
        # Measured from the last update, so that jitter at rest does not add up.
        self._way = max(self._way, self._update_way + math.hypot(*step[:2]) + abs(step[2]))
        if is_first or self._is_due(stamp, step, tracked, outline):
            self._update(self._particles, stamp, step, tracked, outline)
        self._lineage.add_scan(stamp, tracked.pose, self._way)
        return compose(self._correction, tracked.pose), self._covariance

    def finish(self) -> None:
        """Wait for the updates that are still under way."""
        self._catch_up(0)

    def path(self) -> MappedPath:
        """The leading particle's path."""
        self._catch_up(0)
        return self._lineage.path(self._particles.leader if self._particles else 0)

    def grid_map(self) -> GridMap:
        """The leading particle's map."""
        self._catch_up(0)
        if self._particles is None:
            return OccupancyGrid(self._settings.resolution).to_map()
        particles = self._particles
        return particles.grids.to_map(self._settings.occupied_threshold, particles.leader)

    def series(self) -> dict[str, tuple[IntArray, FloatArray]]:
        """The leader's scan fit and the effective share of particles, from the second update on."""
        self._catch_up(0)
        stamps = np.array(self._stamps[1:], dtype=np.int64)
        return {
            SCAN_FIT: (stamps, np.array(self._fits[1:])),
            SAMPLE_SIZE: (stamps, np.array(self._shares[1:])),
        }

    def _is_due(self, stamp: int, step: Pose2, tracked: TrackedPose, outline: Outline) -> bool:
        settings = self._settings
        return not tracked.doubtful and (
            math.hypot(step[0], step[1]) >= settings.linear_update
            or abs(step[2]) >= min(settings.angular_update, 3.0)
            or 0.0 <= settings.temporal_update * SECOND <= stamp - self._update_stamp
            or (not self._has_map and len(outline.points) >= MIN_POINTS)
        )

    def _update(
        self,
        particles: GridParticles,
        stamp: int,
        step: Pose2,
        tracked: TrackedPose,
        outline: Outline,
    ) -> None:
        self._at_update, self._update_stamp, self._update_way = tracked.pose, stamp, self._way
        self._has_map |= len(outline.points) >= MIN_POINTS
        about = (stamp, len(self._lineage), tracked.pose)
        if self._worker is None:
            self._record(*about, particles.update(step, tracked, outline))
        else:
            future = self._worker.submit(particles.update, step, tracked, outline)
            self._pending.append((*about, future))
            self._catch_up(_MAX_PENDING_UPDATES)

    def _catch_up(self, allowed: int) -> None:
        while len(self._pending) > allowed:
            stamp, scan, tracked, future = self._pending.popleft()
            self._record(stamp, scan, tracked, future.result())

    def _record(self, stamp: int, scan: int, tracked: Pose2, update: Update) -> None:
        x, y, yaw = update.modes[update.leader].tolist()
        self._correction = compose((x, y, yaw), invert(tracked))
        self._covariance = update.covariance
        self._lineage.add_update(scan, update.modes, update.parents, update.covariance)
        self._stamps.append(stamp)
        self._fits.append(update.fit)
        self._shares.append(update.effective_share)
        self.revision += 1
        self._health.values.update(
            updates=self.revision,
            scan_fit=update.fit,
            effective_share=update.effective_share,
            entropy=update.entropy,
        )
        if update.refusal:
            self._health.report(
                "map_limit", f"The map stopped growing: {update.refusal}.", Level.ERROR
            )
        else:
            self._health.clear("map_limit")
