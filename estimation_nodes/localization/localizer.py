"""The estimator: readings in, `Localization`s out."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import InputError, TransformError
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.geometry.se3 import pose_to_planar, pose_to_planar_covariance
from estimation_nodes.geometry.tree import MAX_OFFSET, TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.intake import BodyScan, ScanIntake
from estimation_nodes.lidar.map_checks import check_map
from estimation_nodes.localization.monte_carlo import Localization, MonteCarlo, PreparedMap
from estimation_nodes.localization.settings import LocalizerSettings
from estimation_nodes.readings import SECOND, GridMap, Pose, Reading

INITIAL_POSE_TOPIC = "initialpose"

Start = tuple[Pose2, FloatArray]

# Odometry may step this far, in metres, whatever the stamps say: they are often coarse.
_STEP_ALLOWANCE = 1.0
_START_TOLERANCE = 0.5
_MAX_START_VARIANCE = 1e6


class Localizer:
    """Monte Carlo localisation of a planar robot with laser scanners in an occupancy grid.

    `add` takes `Scan`, `Transforms` and `Odometry` readings, a `GridMap` as the map, and a `Pose`
    as the start pose. From when both are known, it returns one `Localization` for each scan.
    """

    def __init__(self, settings: LocalizerSettings, grid: GridMap | None = None) -> None:
        self.settings, self.health, self.transforms = settings, Health(), TransformTree()
        laser, start = settings.laser, settings.start
        self._intake = ScanIntake(
            self.transforms,
            self.health,
            odom_frame=settings.odom_frame_id,
            base_frame=settings.base_frame_id,
            min_range=laser.laser_min_range,
            max_range=laser.laser_max_range if laser.laser_max_range > 0.0 else math.inf,
            patience=settings.scan_patience,
        )
        self._map: PreparedMap | None = None
        self._filter: MonteCarlo | None = None
        self._start: Start | None = None
        self._start_odometry: Pose2 | None = None
        self._configured_start: Start | None = None
        if start.set_initial_pose:
            self._configured_start = (start.x, start.y, start.yaw), self._spread(np.zeros((3, 3)))
        self._first_start = self._configured_start
        self._start_over(self._first_start)
        if grid is not None:
            self.set_map(grid)

    def add(self, topic: str, reading: Reading) -> Sequence[Localization]:
        """Take one reading, and return the poses of the scans that it completes."""
        if not isinstance(reading, GridMap | Pose):
            return self._localize(self._intake.add(topic, reading))
        counts = self.health.input(topic)
        counts.received += 1
        try:
            if isinstance(reading, Pose):
                self.set_pose(reading)
            elif self._map is not None and self.settings.first_map_only:
                counts.drop("first_map_only")
                return ()
            else:
                self.set_map(reading)
        except InputError as error:
            counts.drop("invalid")
            self.health.clear(f"invalid:{topic}")  # Each refusal is news to the one who sent it.
            self.health.report(f"invalid:{topic}", f"A message on '{topic}' is ignored: {error}.")
        else:
            counts.used += 1
            self.health.clear(f"invalid:{topic}")
        return ()

    def finish(self) -> Sequence[Localization]:
        """Input has ended: use or count the scans that still wait."""
        return self._localize(self._intake.finish())

    def reset(self) -> None:
        """Start again from the first start pose, with the same map and the same random numbers."""
        self._intake.reset()
        self._start_over(self._first_start)

    def set_map(self, grid: GridMap) -> None:
        """Use `grid` from now on. Raises `InputError` for one that cannot be used."""
        check_map(grid, "the map")
        replaces, self._map = self._map is not None, PreparedMap(grid)
        self.health.clear("no_map")
        if grid.frame and grid.frame != self.settings.global_frame_id:
            self.health.report(
                "map_frame",
                f"The map is in the frame '{grid.frame}', "
                f"but global_frame_id is '{self.settings.global_frame_id}'.",
            )
        if replaces and self.settings.start.always_reset_initial_pose:
            self._start_over(self._configured_start)
        elif self._filter is not None:
            self._filter.configure(self.settings, self._map)

    def set_pose(self, start: Pose) -> None:
        """Start at `start`, moved on by the odometry since its stamp, if that is known.

        A zero variance stands for the default spread. Raises `InputError` for a pose that is not
        finite or not in the map's frame.
        """
        frame = self.settings.global_frame_id
        if start.frame != frame:
            raise InputError(f"the start pose is in the frame '{start.frame}', not in '{frame}'")
        covariance = pose_to_planar_covariance(start.covariance)
        if not (math.hypot(*start.pose) < MAX_OFFSET and np.isfinite(covariance).all()):
            raise InputError("the start pose is not finite")
        x, y, yaw = map(float, pose_to_planar(start.pose))
        self._filter, self._start = None, ((x, y, yaw), self._spread(covariance))
        self._first_start = self._first_start or self._start
        self._start_odometry = None
        if start.stamp:  # Zero means now.
            with suppress(TransformError):
                self._start_odometry = self._intake.odometry_at(start.stamp, _START_TOLERANCE)

    def start_globally(self) -> None:
        """Forget the pose, and search the whole map."""
        self._filter, self._start, self._anywhere = None, None, True

    def request_update(self) -> None:
        """Let the next scan weigh the particles, even without motion."""
        if self._filter is not None:
            self._filter.policy.allow_still_updates(1)

    def particles(self) -> tuple[FloatArray, FloatArray]:
        """Copies of the poses (n, 3), as x, y and yaw in the map, and of the weights (n,)."""
        if self._filter is None:
            return np.empty((0, 3)), np.empty(0)
        return self._filter.cloud.poses.copy(), self._filter.cloud.weights.copy()

    def _start_over(self, start: Start | None) -> None:
        self._rng = np.random.default_rng(max(0, self.settings.random_seed))
        self._filter = None
        self._start, self._anywhere = start, self.settings.start.global_start
        self._start_odometry = None
        self._previous: BodyScan | None = None

    def _spread(self, covariance: FloatArray) -> FloatArray:
        """`covariance` (3, 3), made positive definite, with defaults for what it leaves at zero."""
        start = self.settings.start
        defaults = np.square([start.initial_position_spread] * 2 + [start.initial_yaw_spread])
        covariance = np.clip(covariance, -_MAX_START_VARIANCE, _MAX_START_VARIANCE)
        covariance = 0.5 * (covariance + covariance.T)
        stated = covariance.diagonal()
        np.fill_diagonal(covariance, np.where(stated > 0.0, stated, defaults))
        values, vectors = np.linalg.eigh(covariance)
        return np.ascontiguousarray(vectors * np.maximum(values, 1e-8) @ vectors.T)

    def _localize(self, scans: list[BodyScan]) -> list[Localization]:
        estimates = []
        for scan in scans:
            if running := self._filter or self._start_filter(scan):
                if self._odometry_jumped(scan):
                    running.resume_from(scan.odometry)
                estimates.append(running.add(scan))
                self.health.input(scan.topic).used += 1
                self._describe(running)
            self._previous = scan
        return estimates

    def _start_filter(self, scan: BodyScan) -> MonteCarlo | None:
        settings, counts = self.settings, self.health.input(scan.topic)
        if self._map is None:
            counts.drop("no_map")
            self.health.report("no_map", f"Waiting for a map on '{settings.map_topic}'.")
        elif self._start is None and not self._anywhere:
            counts.drop("no_start_pose")
            self.health.report(
                "no_start_pose",
                f"Waiting for a start pose. Send one on '{INITIAL_POSE_TOPIC}', "
                "or set set_initial_pose or global_start.",
            )
        else:
            self.health.clear("no_start_pose")
            self._filter = MonteCarlo(settings, self._map, self._start, self._rng)
            if self._start is not None and self._start_odometry is not None:
                self._filter.resume_from(self._start_odometry)
        return self._filter

    def _odometry_jumped(self, scan: BodyScan) -> bool:
        previous = self._previous or scan
        travel = math.dist(previous.odometry[:2], scan.odometry[:2])
        seconds = abs(scan.stamp - previous.stamp) / SECOND
        if travel <= _STEP_ALLOWANCE + self.settings.motion.max_speed * seconds:
            self.health.clear("odometry_jump")
            return False
        message = f"Odometry jumped by {travel:.3g} m in {seconds:.3g} s. The jump is ignored."
        self.health.report("odometry_jump", message)
        return True

    def _describe(self, running: MonteCarlo) -> None:
        values = self.health.values
        values["scan_fit"], values["scan_conflict"] = running.fit.fit, running.fit.conflict
        values["lost"], values["particles"] = int(running.watch.lost), len(running.cloud.poses)
        if not running.watch.lost:
            self.health.clear("lost")
            self.health.clear("searching")
        elif running.watch.ever_found:
            self.health.report(
                "lost",
                "The robot is lost: its scans do not fit the map at the believed pose.",
                Level.ERROR,
            )
        else:
            self.health.report("searching", "Searching the map for the robot's pose.", Level.INFO)
