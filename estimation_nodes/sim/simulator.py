"""The simulator: steps the world, and yields what the sensors send and what is true."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.recording import Record
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose
from estimation_nodes.readings import (
    SECOND,
    Detections,
    GpsFix,
    GridMap,
    Imu,
    Odometry,
    Reading,
    Scan,
    Transform,
    Transforms,
)
from estimation_nodes.sim.layouts import LAYOUTS
from estimation_nodes.sim.map_world import world_from_grid
from estimation_nodes.sim.motion_sensors import GpsReceiver, InertialUnit, Wheels
from estimation_nodes.sim.people import Crowd
from estimation_nodes.sim.range_sensors import LandmarkDetector, Lidar
from estimation_nodes.sim.robot import RADIUS, Robot
from estimation_nodes.sim.route import Route
from estimation_nodes.sim.settings import (
    DetectorSettings,
    GpsSettings,
    ImuSettings,
    LidarSettings,
    MountedSettings,
    SensorSettings,
    SimSettings,
    WheelSettings,
)
from estimation_nodes.sim.world import World

TRUE_POSE = "/ground_truth/odometry"
TRUE_PEOPLE = "/ground_truth/people"
_KINDS: dict[type, type] = {
    WheelSettings: Odometry,
    ImuSettings: Imu,
    GpsSettings: GpsFix,
    LidarSettings: Scan,
    DetectorSettings: Detections,
}
_NO_ERROR = np.zeros(36)
_NO_ERROR.flags.writeable = False


@dataclass(slots=True)
class _Channel:
    """A sensor and its schedule. Times are nanoseconds into the run."""

    settings: SensorSettings
    measure: Callable[[int, float], Reading]
    losses: np.random.Generator
    taken: int = 0
    last: int = 0

    def is_due(self, elapsed: int) -> bool:
        return elapsed >= round((self.taken + 1) * SECOND / self.settings.rate)

    def is_lost(self, elapsed: int) -> bool:
        outages, dropouts = self.settings.outages, self.settings.dropouts
        if dropouts and self.losses.random() < dropouts:
            return True
        stretches = zip(outages[::2], outages[1::2], strict=True)
        return any(start <= elapsed / SECOND < end for start, end in stretches)


class Simulator:
    """One robot in one world. The same settings give the same readings on every run.

    Truth is in `settings.map_frame`: east-north-up about `settings.datum`. Each sensor draws from a
    random stream of its own, so that changing one leaves the others' readings as they were.
    """

    def __init__(self, settings: SimSettings) -> None:
        self.settings = settings
        self.world = _load_world(settings)
        self.start = self.stamp = round(settings.start_time * 1e3) * (SECOND // 1000)
        streams = iter(np.random.default_rng(settings.seed).spawn(11))
        self.robot = robot = Robot(settings.robot, self.world)
        self._crowd = Crowd(settings.people, self.world, next(streams))
        self._lidar = Lidar(settings.lidar, self.world, robot, self._crowd, next(streams))
        self.wheels = Wheels(settings, robot, next(streams))
        detector = LandmarkDetector(settings.landmarks, self.world, robot, next(streams))
        channels = [
            _Channel(settings.wheels, self.wheels.measure, next(streams)),
            _Channel(
                settings.imu, InertialUnit(settings, robot, next(streams)).measure, next(streams)
            ),
            _Channel(
                settings.gps, GpsReceiver(settings, robot, next(streams)).measure, next(streams)
            ),
            _Channel(settings.lidar, self._lidar.measure, next(streams)),
            _Channel(settings.landmarks, detector.measure, next(streams)),
        ]
        self._channels = [channel for channel in channels if channel.settings.rate]
        self._under_way: list[tuple[int, int, str, Reading]] = []
        self._sent = count()
        self._last_scan = -1

    def topics(self) -> dict[str, type]:
        """The topics that `step` sends, but for the truth, with the class of their readings."""
        topics = {
            "/" + each.settings.topic.lstrip("/"): _KINDS[type(each.settings)]
            for each in self._channels
        }
        return topics | ({"/tf": Transforms} if self.settings.wheels.publish_tf else {})

    def true_map(self) -> GridMap:
        """The walls and poles as an occupancy grid."""
        return replace(self.world.floor.grid, stamp=self.start, frame=self.settings.map_frame)

    def mounts(self) -> Transforms:
        """The static transforms from the body to the sensors."""
        sensors = [each.settings for each in self._channels]
        transforms = [
            Transform(
                self.start,
                self.settings.base_frame,
                sensor.frame,
                euler_to_pose(*sensor.mount[:3], 0.0, 0.0, sensor.mount[3]),  # type: ignore[call-arg]
            )
            for sensor in sensors
            if isinstance(sensor, MountedSettings) and sensor.frame != self.settings.base_frame
        ]
        return Transforms(self.start, transforms, static=True)

    def command(self, speed: float, turn_rate: float) -> bool:
        """Drive at `speed` m/s and `turn_rate` rad/s under `cmd_vel`. False if they are not finite."""
        is_finite = math.isfinite(speed) and math.isfinite(turn_rate)
        if is_finite:
            self.robot.command(speed, turn_rate, (self.stamp - self.start) / SECOND)
        return is_finite

    def step(self, truth: bool = False) -> list[Record]:
        """Move on by one time step, and return the records that arrive by its end.

        With `truth` they include `TRUE_POSE`, an `Odometry`, and with each scan `TRUE_PEOPLE`.
        """
        step = round(self.settings.step * SECOND)
        self.robot.advance((self.stamp - self.start) / SECOND, step / SECOND)
        self.stamp += step
        elapsed = self.stamp - self.start
        self._crowd.advance(elapsed / SECOND, (self.robot.x, self.robot.y))
        records: list[Record] = [(TRUE_POSE, self.stamp, self._true_pose())] if truth else []
        for channel in self._channels:
            if channel.is_due(elapsed):
                reading = channel.measure(self.stamp, (elapsed - channel.last) / SECOND)
                channel.taken, channel.last = channel.taken + 1, elapsed
                if not channel.is_lost(elapsed):
                    self._send(channel.settings, reading)
                if isinstance(reading, Scan):
                    self._last_scan = self.stamp
        if truth and (people := self.true_people()):
            records.append((TRUE_PEOPLE, self.stamp, people))
        while self._under_way and self._under_way[0][0] <= self.stamp:
            _, _, topic, reading = heapq.heappop(self._under_way)
            records.append(("/" + topic.lstrip("/"), self.stamp, reading))
        return records

    def run(self, duration: float, truth: bool = False) -> Iterator[Record]:
        """The records of the next `duration` seconds; a run begins with the static transforms."""
        if self.stamp == self.start:
            yield "/tf_static", self.stamp, self.mounts()
        for _ in range(round(duration / self.settings.step)):
            yield from self.step(truth)

    def _send(self, sensor: SensorSettings, reading: Reading) -> None:
        arrival = self.stamp + round(sensor.delay * SECOND)
        if isinstance(reading, Odometry) and self.settings.wheels.publish_tf:
            moved = Transform(reading.stamp, reading.frame, reading.child_frame, reading.pose)
            transforms = Transforms(reading.stamp, [moved])
            heapq.heappush(self._under_way, (arrival, next(self._sent), "tf", transforms))
        heapq.heappush(self._under_way, (arrival, next(self._sent), sensor.topic, reading))

    def _true_pose(self) -> Odometry:
        robot, frames = self.robot, (self.settings.map_frame, self.settings.base_frame)
        twist = (robot.forward.velocity, 0.0, 0.0, 0.0, 0.0, robot.turn.velocity)
        return Odometry(
            self.stamp, *frames, planar_to_pose(robot.pose), _NO_ERROR, twist, _NO_ERROR
        )

    def true_people(self) -> Detections | None:
        """The people in the map frame, if the last step took a scan. Scores count their beams."""
        if self._last_scan != self.stamp:
            return None
        positions, beams = self._crowd.positions(), self._lidar.beams_on_people.astype(float)
        ids = np.arange(len(positions))
        return Detections(self.stamp, self.settings.map_frame, positions, scores=beams, ids=ids)


def _load_world(settings: SimSettings) -> World:
    route = Route(np.array(settings.robot.route)) if settings.robot.route else None
    if settings.world in LAYOUTS:
        world = LAYOUTS[settings.world].build()
    elif Path(settings.world).is_file():
        world = world_from_grid(read_map(Path(settings.world)), route)
    else:
        raise InputError(
            f"the world '{settings.world}' is no map file, nor one of {', '.join(LAYOUTS)}"
        )
    if route is None:
        return world
    for distance in np.arange(0.0, min(route.length, 1e4), 0.1):
        x, y = route.point(distance)
        if world.floor.clearance(x, y) < RADIUS:
            raise SettingsError(f"setting 'robot.route' leaves the free space at {x:.1f}, {y:.1f}")
    return replace(world, route=route)
