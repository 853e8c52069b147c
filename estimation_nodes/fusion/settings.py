"""The settings of `Fusion`: robot_localization's parameters, and the additions to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimation_nodes.errors import SettingsError
from estimation_nodes.fusion.input_settings import (
    GpsInput,
    ImuInput,
    InputSettings,
    OdometryInput,
    PoseInput,
    TwistInput,
)
from estimation_nodes.settings import Settings, numbered, section, setting

MAX_INPUTS = 32


def _addition(meaning: str) -> Any:
    return setting(None, f"{meaning} Unset: as `adaptive`.")


def _size(default: float, meaning: str, unit: str = "", **details: Any) -> Any:
    return setting(default, meaning, unit=unit, minimum=1e-9, maximum=1e6, **details)


def _six(meaning: str) -> Any:
    return setting((), meaning, lengths=(0, 6), minimum=0.0)


@dataclass(frozen=True, kw_only=True)
class ErrorModel(Settings):
    """How a ground robot moves and how its sensors err. Sizes are standard deviations."""

    speed_change: float = _size(0.5, "Unforeseen change of speed in a second.", "m/s")
    turn_rate_change: float = _size(0.4, "Unforeseen change of turn rate in a second.", "rad/s")
    wheel_slip: float = _size(0.03, "Error of position after 1 m of travel.", "m", tune=(3e-3, 0.5))
    side_slip: float = _size(0.05, "Sideways speed that `nonholonomic` allows.", "m/s")
    wheel_scale: float = _size(0.05, "Relative error of the wheels' speed, before it is learned.")
    gyro_bias: float = _size(0.02, "Gyro bias, before it is learned.", "rad/s")
    accelerometer_bias: float = _size(0.2, "Accelerometer bias, before it is learned.", "m/s²")
    heading_offset: float = _size(0.15, "Constant error of a compass, before it is learned.", "rad")
    heading_wander: float = _size(0.13, "Passing error of a compass.", "rad", tune=(0.01, 0.5))
    heading_wander_distance: float = _size(20.0, "Travel over which that error lasts.", "m")
    gps_error_time: float = _size(
        30.0, "Time over which a passing GPS error lasts.", "s", tune=(5.0, 600.0)
    )
    gps_delay: float = _size(0.1, "Error of a fix's stamp, before it is learned.", "s")
    standstill_speed: float = _size(0.002, "Wheels slower than this stand still.", "m/s, rad/s")


@dataclass(frozen=True, kw_only=True)
class FusionSettings(Settings):
    """Without `adaptive`, the model and defaults are robot_localization's."""

    filter_type: str = setting("ekf", "Extended or unscented filter.", choices=("ekf", "ukf"))
    adaptive: bool = setting(
        False,
        "Use this package's own model: inputs need no `_config`, sensor errors are learned, and "
        "outliers are handled. Each addition also has a switch of its own.",
    )
    odometries: tuple[OdometryInput, ...] = numbered(OdometryInput, "odom")
    poses: tuple[PoseInput, ...] = numbered(PoseInput, "pose")
    twists: tuple[TwistInput, ...] = numbered(TwistInput, "twist")
    imus: tuple[ImuInput, ...] = numbered(ImuInput, "imu")
    receivers: tuple[GpsInput, ...] = numbered(GpsInput, "gps")
    two_d_mode: bool = setting(False, "Hold z, roll, pitch and their rates at zero.")

    frequency: float = setting(30.0, "Rate of the output.", unit="Hz", minimum=1e-3, maximum=1e4)
    sensor_timeout: float | None = setting(
        None,
        "Without readings for this long, the output is predicted to now. Unset: 1 / frequency.",
        unit="s",
        minimum=0.0,
        maximum=1e9,
    )
    predict_to_current_time: bool = setting(False, "Predict every output to now.")
    permit_corrected_publication: bool = setting(
        False, "Publish again when late readings have corrected a stamp that was published."
    )
    publish_on_input: bool = setting(False, "Publish after each reading, not at `frequency`.")
    publish_acceleration: bool = setting(False, "Publish `accel/filtered`.")
    print_diagnostics: bool = setting(False, "Diagnostics are always published.", no_effect=True)
    debug: bool = setting(False, "Replay a bag with `fuse` for a trace.", no_effect=True)
    debug_out_file: str = setting("robot_localization_debug.txt", "See `debug`.", no_effect=True)
    disabled_at_startup: bool = setting(False, "Stay idle until `enable` is called.")

    map_frame: str = setting("map", "The global frame.")
    odom_frame: str = setting("odom", "The continuous frame.")
    base_link_frame: str = setting("base_link", "The body's frame.")
    base_link_frame_output: str = setting("", "Name of the body on outputs. Unset: the same.")
    world_frame: str = setting(
        "", "Frame of the estimate. Unset: the odom frame, or with a `gps0` the map frame."
    )
    tf_prefix: str = setting("", "robot_localization never applies it.", no_effect=True)
    publish_tf: bool = setting(True, "Broadcast the transform.")
    publish_odom_tf: bool | None = setting(
        None,
        "In the map frame, broadcast a smooth odom -> base as well as map -> odom, and need no "
        "other node for it. Unset: if there is a `gps0`.",
    )
    transform_time_offset: float = setting(
        0.0, "Added to the stamp of broadcast transforms.", unit="s", minimum=-1e6, maximum=1e6
    )
    transform_timeout: float = setting(
        0.0, "How long a reading waits for a moving transform.", unit="s", minimum=0.0, maximum=1e6
    )

    smooth_lagged_data: bool = setting(False, "Late readings always rewind.", no_effect=True)
    history_length: float = setting(
        0.0,
        "How late a reading may be and still give the in-order result; 0 means 10 s.",
        unit="s",
        minimum=-3600.0,
        maximum=3600.0,
    )
    reset_on_time_jump: bool = setting(False, "A backward jump always resets.", no_effect=True)

    datum: tuple[float, ...] = setting(
        (),
        "Latitude, longitude and altitude of the origin of east-north-up. Unset: the first fix.",
        unit="deg, deg, m",
        lengths=(0, 3),
    )
    wait_for_datum: bool = setting(False, "Use no fix until a datum has been set.")
    gravitational_acceleration: float = setting(
        9.80665, "Gravity.", unit="m/s²", minimum=0.0, maximum=1e3
    )
    initial_state: tuple[float, ...] = setting(
        (), "15 start values; any other length is reported and ignored.", minimum=-1e9, maximum=1e9
    )
    initial_estimate_covariance: tuple[float, ...] = setting(
        (),
        "Diagonal or full start covariance. Unset: 1e-9, or with `adaptive` unknown velocities.",
        lengths=(0, 15, 225),
        maximum=1e18,
    )
    process_noise_covariance: tuple[float, ...] = setting(
        (),
        "Diagonal or full process noise per second. Unset: robot_localization's, or with "
        "`adaptive` that of `model.*`.",
        lengths=(0, 15, 225),
        maximum=1e12,
    )
    process_noise_scale: float = setting(
        1.0, "Factor on the process noise.", minimum=1e-9, maximum=1e9, tune=(1e-3, 1e3)
    )
    dynamic_process_noise_covariance: bool = setting(
        False, "Scale the pose's process noise by the squared norm of the six velocities."
    )
    alpha: float = setting(0.001, "Spread of the UKF's sigma points.", minimum=1e-4, maximum=10.0)
    kappa: float = setting(0.0, "Secondary spread of the sigma points.", above=-15.0, maximum=1e3)
    beta: float = setting(2.0, "The UKF's prior; 2 suits a Gaussian.", minimum=0.0, maximum=1e3)

    use_control: bool = setting(False, "Use `cmd_vel` in the prediction.")
    stamped_control: bool = setting(False, "`cmd_vel` is a TwistStamped, not a Twist.")
    control_timeout: float = setting(
        0.0, "Age at which a command counts as zero; 0 means 0.2 s.", unit="s", minimum=0.0
    )
    control_config: tuple[bool, ...] = setting(
        (), "Which of vx, vy, vz, vroll, vpitch, vyaw are commanded.", lengths=(0, 6)
    )
    acceleration_limits: tuple[float, ...] = _six("Limits while speeding up. Unset: 1.")
    acceleration_gains: tuple[float, ...] = _six("Gains while speeding up. Unset: 1.")
    deceleration_limits: tuple[float, ...] = _six("Limits while slowing. Unset: as speeding up.")
    deceleration_gains: tuple[float, ...] = _six("Gains while slowing. Unset: as speeding up.")

    estimate_imu_bias: bool | None = _addition("Learn gyro and accelerometer bias.")
    estimate_wheel_scale: bool | None = _addition("Learn the first speed input's scale and veer.")
    estimate_heading_offset: bool | None = _addition("Learn heading and compass error from motion.")
    estimate_gps_error: bool | None = _addition("Track the lasting error and the delay of fixes.")
    estimate_noise: bool | None = _addition("Correct mis-stated noise by variational updates.")
    robust: bool | None = _addition("Weigh readings by Student's t; refuse spikes, frozen fixes.")
    recover_from_lockout: bool | None = _addition("Return to refused readings that agree.")
    use_standstill: bool | None = _addition("Hold the pose while the wheels stand still.")
    nonholonomic: bool | None = setting(
        None,
        "The body moves neither sideways nor along its z. Unset: with `adaptive`, if an input "
        "gives forward speed and none reports sideways motion.",
    )
    legacy_differential_covariance: bool | None = setting(
        None,
        "Give differential inputs robot_localization's covariance, the poses' sum times dt, in "
        "place of the propagated one. Unset: unless `adaptive`.",
    )
    learned_model: str = setting(
        "", "File of an odometry model from `estimation-nodes learn`; empty for none."
    )
    model: ErrorModel = section(ErrorModel, "model.")

    def check(self) -> None:
        """Refuse settings that contradict each other."""
        if len({self.map, self.odom, self.base}) < 3 or not (self.map and self.odom and self.base):
            raise SettingsError("map_frame, odom_frame and base_link_frame must be three names")
        if self.world not in (self.map, self.odom):
            raise SettingsError(
                f"world_frame '{self.world}' must be the map_frame '{self.map}' "
                f"or the odom_frame '{self.odom}'"
            )
        if len(self.inputs()) > MAX_INPUTS:
            raise SettingsError(f"at most {MAX_INPUTS} inputs can be fused")
        for name, each in self.inputs().items():
            if not each.topic:
                raise SettingsError(f"setting '{name}' must name a topic")
        if self.use_control and not self.control_config:
            raise SettingsError("use_control needs control_config, a list of 6 true or false")
        if self.datum and not (
            abs(self.datum[0]) <= 90 and abs(self.datum[1]) <= 360 and abs(self.datum[2]) < 1e7
        ):
            raise SettingsError(f"datum {list(self.datum)} is no latitude, longitude and altitude")
        _check_covariance("process_noise_covariance", self.process_noise_covariance)
        _check_covariance("initial_estimate_covariance", self.initial_estimate_covariance)

    def inputs(self) -> dict[str, InputSettings]:
        """Every input by its parameter's name, such as `odom0`."""
        kinds: dict[str, tuple[InputSettings, ...]] = {
            "imu": self.imus,
            "odom": self.odometries,
            "twist": self.twists,
            "pose": self.poses,
            "gps": self.receivers,
        }
        return {
            f"{prefix}{index}": each
            for prefix, members in kinds.items()
            for index, each in enumerate(members)
        }

    def uses(self, addition: bool | None) -> bool:
        """Whether an addition is on: by its own switch, or else by `adaptive`."""
        return self.adaptive if addition is None else addition

    @property
    def map(self) -> str:
        """The map frame, as readings spell it."""
        return self.map_frame.lstrip("/")

    @property
    def odom(self) -> str:
        """The odom frame, as readings spell it."""
        return self.odom_frame.lstrip("/")

    @property
    def base(self) -> str:
        """The body's frame, as readings spell it."""
        return self.base_link_frame.lstrip("/")

    @property
    def world(self) -> str:
        """The frame of the estimate."""
        return self.world_frame.lstrip("/") or (self.map if self.receivers else self.odom)


def _check_covariance(name: str, values: tuple[float, ...]) -> None:
    if not values:
        return
    matrix = np.diag(values) if len(values) == 15 else np.reshape(values, (15, 15))
    if np.linalg.eigvalsh(matrix + matrix.T)[0] < -1e-9 * np.abs(matrix).max():
        raise SettingsError(f"setting '{name}' is no covariance: it has a negative variance")
