"""The settings of each kind of input: `odomN`, `poseN`, `twistN`, `imuN` and `gpsN`."""

import math
from dataclasses import dataclass
from typing import Any

from estimation_nodes.settings import Settings, setting

VARIABLES = (
    *("x", "y", "z", "roll", "pitch", "yaw"),
    *("vx", "vy", "vz", "vroll", "vpitch", "vyaw"),
    *("ax", "ay", "az"),
)


def _threshold(part: str) -> Any:
    meaning = f"Gate on {part}, as a Mahalanobis distance (not squared). Unset: no such gate."
    return setting(None, meaning, minimum=0.0, maximum=math.inf)


@dataclass(frozen=True, kw_only=True)
class InputSettings(Settings):
    """What every input has."""

    topic: str = setting("", "Topic of the input.")
    config: tuple[bool, ...] = setting(
        (),
        "Which of x, y, z, roll, pitch, yaw, vx, vy, vz, vroll, vpitch, vyaw, ax, ay, az to fuse, "
        "in the sensor's frame. Unset: none, or with `adaptive` what such a sensor is good for.",
        lengths=(0, 15),
    )
    queue_size: int = setting(10, "Depth of the subscription.", minimum=0, maximum=100_000)
    nodelay: bool = setting(False, "A setting of ROS 1.", no_effect=True)
    time_offset: float = setting(
        0.0,
        "Added to each stamp: -0.1 for a sensor that stamps 0.1 s late.",
        unit="s",
        minimum=-4e9,
        maximum=4e9,
    )
    mount: tuple[float, ...] = setting(
        (),
        "x, y, z, roll, pitch, yaw of the sensor on the body, in place of tf.",
        unit="m, rad",
        lengths=(0, 6),
        minimum=-1e4,
        maximum=1e4,
    )
    variances: tuple[float, ...] = setting(
        (),
        "Variances in the order of `config`, in place of the message's; 0 keeps the message's.",
        lengths=(0, 15),
        minimum=0.0,
        maximum=1e12,
    )
    noise_scale: float = setting(
        1.0, "Factor on the input's variances.", minimum=1e-9, maximum=1e9, tune=(1e-3, 1e3)
    )
    gate_probability: float | None = setting(
        None,
        "Share of good readings that the gate lets pass, whatever their dimension. "
        "A rejection threshold takes precedence.",
        above=0.0,
        maximum=1.0,
    )


@dataclass(frozen=True, kw_only=True)
class PosedInputSettings(InputSettings):
    """An input that may hold a position or an orientation."""

    differential: bool = setting(False, "Fuse changes of pose as velocities.")
    relative: bool = setting(False, "Take the first pose as the origin.")


@dataclass(frozen=True, kw_only=True)
class OdometryInput(PosedInputSettings):
    """`nav_msgs/Odometry`."""

    pose_use_child_frame: bool = setting(
        False, "The pose is that of `child_frame_id`; move it to the body through tf."
    )
    pose_rejection_threshold: float | None = _threshold("the pose")
    twist_rejection_threshold: float | None = _threshold("the twist")


@dataclass(frozen=True, kw_only=True)
class PoseInput(PosedInputSettings):
    """`geometry_msgs/PoseWithCovarianceStamped`."""

    rejection_threshold: float | None = _threshold("the pose")


@dataclass(frozen=True, kw_only=True)
class TwistInput(InputSettings):
    """`geometry_msgs/TwistWithCovarianceStamped`."""

    rejection_threshold: float | None = _threshold("the twist")


@dataclass(frozen=True, kw_only=True)
class ImuInput(PosedInputSettings):
    """`sensor_msgs/Imu`."""

    pose_rejection_threshold: float | None = _threshold("the orientation")
    twist_rejection_threshold: float | None = _threshold("the angular velocity")
    linear_acceleration_rejection_threshold: float | None = _threshold("the acceleration")
    remove_gravitational_acceleration: bool | None = setting(
        None, "The acceleration includes gravity, as REP 145 asks. Unset: as `adaptive`."
    )
    ned: bool = setting(
        False, "The orientation is given against north-east-down, not east-north-up."
    )
    yaw_offset: float = setting(
        0.0, "Added to the heading, for declination or a compass that reads 0 at north.", unit="rad"
    )


@dataclass(frozen=True, kw_only=True)
class GpsInput(InputSettings):
    """`sensor_msgs/NavSatFix`. Without `config`, x, y and z are fused."""

    rejection_threshold: float | None = _threshold("the position")
