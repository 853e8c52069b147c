"""The lidar and the landmark detector."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.readings import Detections, Scan
from estimation_nodes.sim.motion_sensors import sensor_pose
from estimation_nodes.sim.people import Crowd
from estimation_nodes.sim.raycast import cast_rays
from estimation_nodes.sim.robot import Robot
from estimation_nodes.sim.settings import DetectorSettings, LidarSettings
from estimation_nodes.sim.world import World


class Lidar:
    """Takes all beams at one instant. `beams_on_people` counts the last scan's hits on each."""

    def __init__(
        self,
        settings: LidarSettings,
        world: World,
        robot: Robot,
        crowd: Crowd,
        random: np.random.Generator,
    ) -> None:
        self._settings, self._world, self._robot = settings, world, robot
        self._crowd, self._random = crowd, random
        view = math.radians(settings.field_of_view)
        # A full turn does not repeat its first beam.
        self._increment = view / (settings.beams - (settings.field_of_view < 360.0))
        self._angles = -view / 2.0 + self._increment * np.arange(settings.beams)
        self.beams_on_people: IntArray = np.zeros(len(crowd.positions()), dtype=np.int64)

    def measure(self, stamp: int, dt: float) -> Scan:
        """The scan at this moment."""
        lidar, random = self._settings, self._random
        x, y, yaw = sensor_pose(self._robot, lidar)
        people = self._crowd.discs()
        count, parts, _ = people.shape
        discs = np.vstack([people.reshape(-1, 3), self._world.poles])
        ranges, met = cast_rays(x, y, yaw + self._angles, lidar.range_max, self._world.walls, discs)
        self.beams_on_people = np.bincount(met[met >= 0] // parts, minlength=count)[:count]

        ranges += lidar.noise * random.standard_normal(lidar.beams)
        if lidar.outliers:
            wild = random.random(lidar.beams) < lidar.outliers
            ranges[wild] = np.minimum(ranges[wild], lidar.range_max) * random.random(wild.sum())
        ranges[ranges > lidar.range_max] = np.inf
        ranges[ranges < lidar.range_min] = -np.inf
        return Scan(
            stamp,
            lidar.frame,
            float(self._angles[0]),
            self._increment,
            lidar.range_min,
            lidar.range_max,
            ranges.astype(np.float32),
        )


class LandmarkDetector:
    """Reports the centres of the poles that no wall hides, without saying which is which."""

    def __init__(
        self, settings: DetectorSettings, world: World, robot: Robot, random: np.random.Generator
    ) -> None:
        self._settings, self._world, self._robot, self._random = settings, world, robot, random

    def measure(self, stamp: int, dt: float) -> Detections:
        """The landmarks in sight at this moment, in the detector's frame."""
        camera, random = self._settings, self._random
        ranges, bearings = self._in_sight()
        found = random.random(len(ranges)) < camera.detection_probability
        ranges = ranges[found] + camera.range_noise * random.standard_normal(found.sum())
        bearings = bearings[found] + camera.bearing_noise * random.standard_normal(found.sum())
        wild = random.random(len(ranges)) < camera.outliers
        ranges[wild] = camera.range_max * random.random(wild.sum())
        bearings[wild] = math.radians(camera.field_of_view) * (random.random(wild.sum()) - 0.5)
        positions = np.column_stack([np.cos(bearings), np.sin(bearings), np.zeros_like(ranges)])
        return Detections(stamp, camera.frame, ranges[:, None] * positions)

    def _in_sight(self) -> tuple[FloatArray, FloatArray]:
        camera = self._settings
        x, y, yaw = sensor_pose(self._robot, camera)
        dx, dy = (self._world.landmarks - (x, y)).T
        ranges = np.hypot(dx, dy)
        bearings = (np.arctan2(dy, dx) - yaw + math.pi) % math.tau - math.pi
        near = (ranges < camera.range_max) & (
            abs(bearings) < math.radians(camera.field_of_view) / 2
        )
        order = np.flatnonzero(near)[np.argsort(bearings[near])]
        ranges, bearings = ranges[order], bearings[order]
        if not len(order):
            return ranges, bearings
        walls, no_discs = self._world.walls, np.empty((0, 3))
        to_wall, _ = cast_rays(x, y, yaw + bearings, camera.range_max, walls, no_discs)
        return ranges[ranges < to_wall], bearings[ranges < to_wall]
