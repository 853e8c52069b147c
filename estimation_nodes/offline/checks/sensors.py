"""A stream as the checks see it: in time order, on one clock, with its mount and its settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.fusion.input_settings import InputSettings
from estimation_nodes.offline.checks.findings import (
    ACCELERATION,
    ORIENTATION,
    POSITION,
    TURN_RATE,
    VELOCITY,
)
from estimation_nodes.offline.checks.signals import (
    Motion,
    Signal,
    are_numbers,
    rate_of,
    running_median,
    spikes_in,
    usual_interval,
)
from estimation_nodes.offline.checks.streams import (
    ANGULAR,
    FORCE,
    LINEAR,
    PLACE,
    QUATERNION,
    Stream,
)
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Transforms, Twist

FEWEST = 10  # readings, for any statistic
UNMEASURED = 1e6  # The variance by which drivers mark what they do not measure.


@dataclass(frozen=True)
class Part:
    """A vector in a message. `spike` is the least size of a spike, or 0 if it is no rate."""

    name: str
    unit: str
    columns: slice
    variables: tuple[int, ...]
    spike: float = 0.0


POSITIONS = Part("position", "m", PLACE, POSITION)
ORIENTATIONS = Part("orientation", "rad", QUATERNION, ORIENTATION)
VELOCITIES = Part("velocity", "m/s", LINEAR, VELOCITY, 0.5)
TURN_RATES = Part("turn rate", "rad/s", ANGULAR, TURN_RATE, 1.0)
FORCES = Part("acceleration", "m/s²", FORCE, ACCELERATION, 20.0)
_PARTS: dict[type, tuple[Part, ...]] = {
    Odometry: (POSITIONS, ORIENTATIONS, VELOCITIES, TURN_RATES),
    Pose: (POSITIONS, ORIENTATIONS),
    Twist: (VELOCITIES, TURN_RATES),
    Imu: (ORIENTATIONS, TURN_RATES, FORCES),
    GpsFix: (POSITIONS,),
}


@dataclass
class Sensor:
    """`rows` of `stream` have sound stamps, and are at the rising `times`, in seconds.

    `mount` (4, 4) is the stated one, if any. `input` is the fusion's name for the topic. `given`
    are its settings in the user's file, and `fused` the mask of what that fuses.
    """

    stream: Stream
    rows: IntArray
    times: FloatArray
    mount: FloatArray | None
    input: str
    given: InputSettings | None = None
    fused: int = (1 << 15) - 1

    @property
    def name(self) -> str:
        """The topic."""
        return self.stream.name

    @property
    def axes(self) -> FloatArray:
        """The (3, 3) rotation from the sensor to the body; none if the mount is not known."""
        return np.eye(3) if self.mount is None else self.mount[:3, :3]

    def setting(self, name: str, default: Any) -> Any:
        """What the user's file sets for this input."""
        return getattr(self.given, name, default)

    def fuses(self, variables: tuple[int, ...]) -> bool:
        """Whether any of these is fused. Without a file, anything may be."""
        return any(self.fused >> index & 1 for index in variables)

    def parts(self) -> list[Part]:
        """Those that the driver does not mark as absent."""
        parts = _PARTS.get(self.stream.kind, ())
        if self.stream.kind is not Imu:
            return list(parts)
        stated = self.stream.variances
        return [part for part in parts if np.mean(stated[:, part.variables[0]] == -1.0) < 0.5]

    def is_filled(self, part: Part) -> bool:
        """Whether the part is there, and ever differs from a new message's."""
        values = self.stream.values[:, part.columns][:, :3]
        return part in self.parts() and bool((np.abs(values) > 1e-7).any())

    def finite(self, columns: slice) -> tuple[FloatArray, FloatArray]:
        """Times and values, of the readings in which these columns are numbers."""
        values = self.stream.values[self.rows, columns]
        sound = are_numbers(values)
        return self.times[sound], values[sound]

    def spikes(self, part: Part) -> tuple[FloatArray, FloatArray, AnyArray]:
        """As `finite`, and the mask of the spikes among the values."""
        times, values = self.finite(part.columns)
        if len(times) < FEWEST:
            return times, values, np.zeros(values.shape, bool)
        return times, values, spikes_in(values, part.spike * max(1.0, usual_interval(times) / 0.2))

    def smooth(self, part: Part) -> tuple[FloatArray, FloatArray] | None:
        """Times and (n, 3) values without spikes, if there are enough."""
        times, values, spikes = self.spikes(part)
        if len(times) < FEWEST or not self.is_filled(part):
            return None
        return times, np.where(spikes, running_median(values), values)

    def attitudes(self) -> tuple[FloatArray, Any] | None:
        """Times and the `Rotation` at each, if there are enough."""
        times, quaternions = self.finite(QUATERNION)
        sound = np.linalg.norm(quaternions, axis=1) > 0.1
        if sound.sum() < FEWEST:
            return None
        return times[sound], Rotation.from_quat(quaternions[sound])


def heading_of(attitudes: Any, forward: FloatArray) -> FloatArray:
    """The unwrapped direction, seen from above, of the sensor's vector `forward`."""
    x, y, _ = attitudes.apply(np.array(forward)).T
    return np.unwrap(np.arctan2(y, x))


def twist_motion(sensor: Sensor) -> Motion | None:
    """The body's motion by an odometry's twist, if that shows any."""
    linear, angular = sensor.smooth(VELOCITIES), sensor.smooth(TURN_RATES)
    if linear is None and angular is None:
        return None
    times, velocities = linear or (sensor.times, np.zeros((len(sensor.times), 3)))
    planar = velocities @ (sensor.axes[0] + 1j * sensor.axes[1])
    rate = Signal(angular[0], angular[1] @ sensor.axes[2]) if angular else None
    return _at_body(sensor, Signal(times, planar), rate)


def pose_motion(sensor: Sensor) -> Motion | None:
    """The body's motion by the changes of a pose, if it has any."""
    times, poses = sensor.finite(slice(0, 7))
    sound = np.linalg.norm(poses[:, 3:], axis=1) > 0.1
    times, poses = times[sound], poses[sound]
    if len(times) < FEWEST or (poses == poses[0]).all():
        return None
    headings = heading_of(Rotation.from_quat(poses[:, 3:]), sensor.axes[0])
    middles = (headings[1:] + headings[:-1]) / 2.0
    steps = np.diff(poses[:, 0] + 1j * poses[:, 1]) * np.exp(-1j * middles)
    return _at_body(sensor, _even_rate(times, steps), _even_rate(times, np.diff(headings)))


def motion_of(sensor: Sensor) -> Motion | None:
    """The motion by an odometry's twist, or by its pose if the twist is zero or in a wrong frame."""
    twist = None if sensor.stream.kind is Transforms else twist_motion(sensor)
    pose = None if sensor.stream.kind is Twist else pose_motion(sensor)
    if twist and pose:
        is_half_empty = not sensor.is_filled(VELOCITIES) or is_misdirected(twist, pose)
        return pose if is_half_empty else Motion(twist.velocity, twist.turn_rate or _turning(pose))
    if twist or pose or len(sensor.times) < FEWEST:
        return twist or pose
    return Motion(Signal(sensor.times, 0j * sensor.times), Signal(sensor.times, 0.0 * sensor.times))


def velocity_ratios(by_twist: Motion, by_pose: Motion) -> AnyArray:
    """The one velocity over the other, complex, in stretches where the robot drives."""
    starts = by_pose.velocity.windows(2.0)
    posed, told = by_pose.velocity.mean(starts, 2.0), by_twist.velocity.mean(starts, 2.0)
    moving = (np.abs(posed) > 0.05) & np.isfinite(told)
    return told[moving] / posed[moving] if moving.sum() >= 4 else np.ones(1, complex)


def is_misdirected(by_twist: Motion, by_pose: Motion) -> bool:
    """Whether the twist often points another way than the pose moves."""
    return bool(np.mean(np.abs(np.angle(velocity_ratios(by_twist, by_pose))) > 0.5) > 0.3)


def _turning(motion: Motion) -> Signal | None:
    return motion.turn_rate if motion.turn_rate and motion.turn_rate.values.any() else None


def _even_rate(times: FloatArray, steps: AnyArray) -> Signal:
    """Stamps are uneven, and a step over next to no time would be a wild rate."""
    interval = usual_interval(times)
    even = times[0] + np.unique(np.round((times - times[0]) / interval)) * interval
    totals = np.interp(even, times, np.append(0.0, np.cumsum(steps)))
    return rate_of(even, np.diff(totals)) if len(even) > 2 else rate_of(times, steps)


def _at_body(sensor: Sensor, velocity: Signal, rate: Signal | None) -> Motion:
    if sensor.mount is not None and rate is not None:
        swing = 1j * complex(*sensor.mount[:2, 3]) * rate.at(velocity.times)
        velocity = Signal(velocity.times, velocity.values - swing)
    return Motion(velocity, rate)
