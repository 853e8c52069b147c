"""A scenario: the world, the robot, its sensors and their faults."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.geodesy import is_geodetic
from estimation_nodes.settings import Settings, section, setting
from estimation_nodes.sim.scenarios import SCENARIOS

Floats = tuple[float, ...]
_LARGE = 1e6


def _amount(default: float, meaning: str, unit: str = "") -> Any:
    return setting(default, meaning, unit=unit, minimum=0.0, maximum=_LARGE)


def _rate(default: float) -> Any:
    return _amount(default, "Readings a second; 0 removes the sensor", "Hz")


def _vector(default: Floats, meaning: str, unit: str) -> Any:
    limits = {"lengths": (len(default),), "minimum": -_LARGE, "maximum": _LARGE}
    return setting(default, meaning, unit=unit, **limits)


def _outages(*default: float) -> Any:
    meaning = "Silent stretches as start, end, start, end, ... from the start of the run"
    return setting(default, meaning, unit="s")


def _mount(x: float, y: float, z: float) -> Any:
    return _vector((x, y, z, 0.0), "Place on the body as x, y, z, yaw", "m, rad")


@dataclass(frozen=True, kw_only=True)
class SensorSettings(Settings):
    """What every sensor has, its faults included."""

    topic: str = setting("", "Topic")
    rate: float = _rate(0.0)
    dropouts: float = setting(0.0, "Share of readings that are lost", minimum=0.0, maximum=1.0)
    delay: float = setting(
        0.0, "Time from a reading's stamp to its arrival", unit="s", minimum=0.0, maximum=600.0
    )
    outliers: float = setting(0.0, "Share of values that are wild", minimum=0.0, maximum=1.0)
    outages: Floats = _outages()

    def check(self) -> None:
        if len(self.outages) % 2:
            raise SettingsError(f"the outages of '{self.topic}' must be pairs of start and end")


@dataclass(frozen=True, kw_only=True)
class MountedSettings(SensorSettings):
    """A sensor with a frame of its own."""

    frame: str = setting("", "Frame")
    mount: Floats = _mount(0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class WheelSettings(SensorSettings):
    """Wheel odometry."""

    topic: str = setting("odom", "Topic of `nav_msgs/Odometry`")
    rate: float = _rate(50.0)
    publish_tf: bool = setting(True, "Give odom -> base; off where a filter owns that transform")
    speed_scale: float = _amount(1.01, "Measured speed over true speed")
    turn_scale: float = _amount(0.99, "Measured turn rate over true turn rate")
    speed_noise: float = _amount(0.01, "White noise of the speed, while moving", "m/s")
    turn_noise: float = _amount(0.01, "White noise of the turn rate, while moving", "rad/s")
    slip: float = _amount(0.005, "Random slip of each wheel, as a share of its speed")


@dataclass(frozen=True, kw_only=True)
class ImuSettings(MountedSettings):
    """Gyro, accelerometer and compass."""

    topic: str = setting("imu/data", "Topic of `sensor_msgs/Imu`")
    rate: float = _rate(100.0)
    frame: str = setting("imu_link", "Frame")
    mount: Floats = _mount(0.05, 0.0, 0.2)
    gyro_noise: float = _amount(0.005, "White noise of a gyro sample", "rad/s")
    gyro_bias: Floats = _vector((0.001, -0.001, 0.002), "Gyro bias at the start", "rad/s")
    gyro_bias_walk: float = _amount(2e-5, "Random walk of the gyro bias", "rad/s/√s")
    accel_noise: float = _amount(0.05, "White noise of an accelerometer sample", "m/s²")
    accel_bias: Floats = _vector((0.02, -0.015, 0.01), "Accelerometer bias at the start", "m/s²")
    accel_bias_walk: float = _amount(2e-4, "Random walk of the accelerometer bias", "m/s²/√s")
    orientation: bool = setting(True, "Report an orientation, east-north-up")
    tilt_noise: float = _amount(0.005, "White noise of roll and pitch", "rad")
    heading_noise: float = _amount(0.02, "White noise of the heading", "rad")
    heading_offset: float = setting(0.0, "Constant error of the heading", unit="rad")


@dataclass(frozen=True, kw_only=True)
class GpsSettings(MountedSettings):
    """A satellite receiver."""

    topic: str = setting("gps/fix", "Topic of `sensor_msgs/NavSatFix`")
    rate: float = _rate(5.0)
    frame: str = setting("gps_link", "Frame")
    mount: Floats = _mount(-0.2, 0.0, 0.5)
    outages: Floats = _outages(60.0, 75.0)
    noise: float = _amount(0.2, "White horizontal noise, on each axis", "m")
    drift: float = _amount(0.35, "Slowly changing horizontal error, on each axis", "m")
    drift_time: float = setting(30.0, "Correlation time of that error", unit="s", above=0.0)
    vertical_factor: float = _amount(1.5, "Vertical error over horizontal error")


@dataclass(frozen=True, kw_only=True)
class LidarSettings(MountedSettings):
    """A level scanner."""

    topic: str = setting("scan", "Topic of `sensor_msgs/LaserScan`")
    rate: float = _rate(10.0)
    frame: str = setting("laser", "Frame")
    mount: Floats = _mount(0.15, 0.0, 0.4)
    beams: int = setting(720, "Beams in a scan", minimum=2, maximum=100_000)
    field_of_view: float = setting(360.0, "Angle covered", unit="degrees", above=0.0, maximum=360.0)
    range_min: float = _amount(0.1, "Shortest range; nearer returns are -inf", "m")
    range_max: float = _amount(20.0, "Longest range; beams without a return are +inf", "m")
    noise: float = _amount(0.01, "White noise of a range", "m")


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(MountedSettings):
    """A camera that reports the positions of the landmarks in its line of sight."""

    topic: str = setting("landmark_detections", "Topic of the detections")
    rate: float = _rate(5.0)
    frame: str = setting("camera_link", "Frame")
    mount: Floats = _mount(0.2, 0.0, 0.3)
    field_of_view: float = setting(180.0, "Angle covered", unit="degrees", above=0.0, maximum=360.0)
    range_max: float = _amount(10.0, "Longest range", "m")
    range_noise: float = _amount(0.05, "White noise of a range", "m")
    bearing_noise: float = _amount(0.01, "White noise of a bearing", "rad")
    detection_probability: float = setting(
        0.95, "Chance that a landmark in sight is reported", minimum=0.0, maximum=1.0
    )


@dataclass(frozen=True, kw_only=True)
class PeopleSettings(Settings):
    """People who walk in loops, and step around the robot and each other."""

    count: int = setting(4, "Number of people", minimum=0, maximum=200)
    speed: float = setting(1.1, "Mean walking speed", unit="m/s", above=0.0, maximum=5.0)
    shape: str = setting("body", "What the lidar sees of a person", choices=("body", "legs"))


@dataclass(frozen=True, kw_only=True)
class RobotSettings(Settings):
    """A differential drive."""

    drive: str = setting("route", "What steers the robot", choices=("route", "cmd_vel"))
    route: Floats = setting(
        (),
        "Corners of a closed route as x, y, x, y, ...; the world's own if empty",
        unit="m",
        minimum=-_LARGE,
        maximum=_LARGE,
    )
    speed: float = setting(1.0, "Cruising speed on the route", unit="m/s", above=0.0, maximum=10.0)
    rest: float = _amount(2.0, "Length of a stop on the route; the run begins with one", "s")
    rest_every: float = setting(45.0, "Time of driving between two stops", unit="s", above=0.0)
    stamped_commands: bool = setting(False, "`cmd_vel` is a TwistStamped, not a Twist")
    command_timeout: float = _amount(0.5, "Age at which a velocity command ends", "s")
    kidnaps: Floats = setting((), "Times at which the robot is carried half a lap on", unit="s")

    def check(self) -> None:
        if self.route and (len(self.route) % 2 or len(self.route) < 4):
            raise SettingsError("setting 'robot.route' must be two or more pairs of x and y")


@dataclass(frozen=True, kw_only=True)
class SimSettings(Settings):
    """Settings of `simulate` and `sim_node`."""

    scenario: str = setting(
        "default", "The scenario that the other parameters change", choices=tuple(SCENARIOS)
    )
    duration: float | None = setting(
        None,
        "Length of the run. Unset: 120 for `simulate`, and no end for the node",
        unit="s",
        above=0.0,
        maximum=_LARGE,
    )
    real_time_factor: float = setting(
        1.0, "The node's simulated seconds in a real one", minimum=1e-3, maximum=1e3
    )
    wait_for: tuple[str, ...] = setting((), "Nodes that must listen before the node's run begins")
    world: str = setting("courtyard", "`courtyard`, `office`, `field`, or a map's YAML file")
    seed: int = setting(0, "Seed of all noise", minimum=0)
    step: float = setting(0.01, "Time step of the motion", unit="s", minimum=1e-4, maximum=0.1)
    start_time: float = setting(
        1.7e9, "The clock at the start of the run", unit="s", minimum=0.0, maximum=2e9
    )
    datum: Floats = _vector((47.0, 8.0, 400.0), "Latitude, longitude, altitude of the origin", "")
    map_frame: str = setting("map", "Frame of the truth: east-north-up about the datum")
    odom_frame: str = setting("odom", "Frame of the wheel odometry")
    base_frame: str = setting("base_link", "Frame of the body")
    robot: RobotSettings = section(RobotSettings, "robot.")
    wheels: WheelSettings = section(WheelSettings, "wheels.")
    imu: ImuSettings = section(ImuSettings, "imu.")
    gps: GpsSettings = section(GpsSettings, "gps.")
    lidar: LidarSettings = section(LidarSettings, "lidar.")
    landmarks: DetectorSettings = section(DetectorSettings, "landmarks.")
    people: PeopleSettings = section(PeopleSettings, "people.")

    @classmethod
    def from_parameters(
        cls, parameters: Mapping[str, Any], on_unknown: Callable[[str], object] | None = None
    ) -> "SimSettings":
        """Build from flat parameters, on top of those of the scenario that they name."""
        preset = SCENARIOS.get(str(parameters.get("scenario")), {})
        return super().from_parameters({**preset, **parameters}, on_unknown)

    def check(self) -> None:
        if not is_geodetic(*self.datum):
            raise SettingsError(f"setting 'datum' is no place on Earth: {list(self.datum)}")
        topics = {"tf", "tf_static", "clock"}
        for name in ("wheels", "imu", "gps", "lidar", "landmarks"):
            topic = getattr(self, name).topic.lstrip("/")
            if topic in topics or not re.fullmatch(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", topic, re.ASCII):
                raise SettingsError(f"setting '{name}.topic' must be a valid name of its own")
            topics.add(topic)
            if getattr(self, name).rate * self.step > 1.0 + 1e-9:
                raise SettingsError(
                    f"setting '{name}.rate' is above one reading a step: lower it, or 'step'"
                )


def scenario(name: str = "default", changes: Mapping[str, Any] | None = None) -> SimSettings:
    """The settings of a built-in scenario, with `changes` such as `{"gps.noise": 1.0}`."""
    return SimSettings.from_parameters({"scenario": name, **(changes or {})})
