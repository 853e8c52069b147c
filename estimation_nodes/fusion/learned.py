"""Correct the wheels' and the IMU's readings by a learned model, before they are fused."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from estimation_nodes.errors import SettingsError
from estimation_nodes.fusion.assembly import selected_variables
from estimation_nodes.fusion.estimator import Fusion
from estimation_nodes.fusion.recorder import Recorder
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.health import Health
from estimation_nodes.models.learned import Corrector, LearnedModel, Usage
from estimation_nodes.models.learned_odometry import (
    GYRO,
    PARTS,
    SIGNALS,
    correct,
    new_signals,
    observe,
)
from estimation_nodes.readings import Imu, Odometry, Twist

_FORWARD_SPEED = 1 << 6
_CURE = "Train a model for this set-up with `estimation-nodes learn --config`"


def new_fusion(
    settings: FusionSettings,
    read: Callable[[str, str], LearnedModel],
    recorder: Recorder | None = None,
) -> Fusion:
    """A fusion with the `learned_model` of its settings, if any, which `read` loads."""
    fusion = Fusion(settings, recorder)
    if settings.learned_model:
        model = read(settings.learned_model, "fusion")
        fusion.amend = OdometryCorrection(model, settings, fusion.health).amend
    return fusion


def correctable_topics(settings: FusionSettings) -> tuple[str | None, str | None]:
    """The topics of the first input that gives forward speed, and of the first IMU."""
    wheels = (
        each.topic
        for each in (*settings.odometries, *settings.twists)
        if selected_variables(settings, each) & _FORWARD_SPEED
    )
    imus = (each.topic for each in settings.imus if selected_variables(settings, each))
    return next(wheels, None), next(imus, None)


def heading_of(imu: Imu) -> float:
    """The yaw of the IMU's orientation, or NaN if it gives none."""
    x, y, z, w = imu.orientation
    if imu.orientation_covariance[0] < 0.0 or not (x or y or z or w):
        return math.nan
    return math.atan2(2.0 * (w * z + x * y), w * w + x * x - y * y - z * z)


class OdometryCorrection:
    """Raises `SettingsError` if `model` needs other inputs.

    A reading stays as it is where the model's inputs are out of its range, and at a standstill.
    """

    def __init__(self, model: LearnedModel, settings: FusionSettings, health: Health) -> None:
        self._wheels_topic, self._imu_topic = correctable_topics(settings)
        names = {*model.parts, *(name for part in model.parts.values() for name in part.inputs)}
        needs_imu = any(word in name for name in names for word in ("gyro", "heading", "compass"))
        file = f"learned_model '{settings.learned_model}'"
        if self._wheels_topic is None:
            raise SettingsError(f"{file} corrects wheel speed, and no input fuses vx. {_CURE}")
        if needs_imu and self._imu_topic is None:
            raise SettingsError(f"{file} was trained with an IMU, and none is fused. {_CURE}")
        offsets = {each.topic: each.time_offset for each in settings.inputs().values()}
        self._wheels_offset = offsets[self._wheels_topic]
        self._imu_offset = offsets.get(self._imu_topic or "", 0.0)
        self._signals = new_signals()
        self._wheels, self._gyro, self._compass = (
            self._bind(model.parts.get(name), channel) for channel, name in enumerate(PARTS)
        )
        self._corrects_turn = "turn" in model.parts["wheels"].outputs
        noisy = {name for name, part in model.parts.items() if part.states_noise}
        self._wheels_noise, self._compass_noise = "wheels" in noisy, "compass" in noisy
        self._still = settings.model.standstill_speed
        self._wheels_usage = _usage(health, self._wheels_topic)
        self._imu_usage = None
        if self._imu_topic and len(model.parts) > 1:
            self._imu_usage = _usage(health, self._imu_topic)
        if not needs_imu:
            self._imu_topic = None
        model.warn_if_unhelpful(health)
        # Load the kernels now, and not at the first reading.
        self._wheels(0.0, math.nan, 0.0)
        observe(self._signals, GYRO, 0.0, math.nan, 0.0)

    def amend(self, topic: str, reading: Any) -> Any:
        """The reading to fuse in place of `reading`, which is not changed."""
        try:
            if topic == self._wheels_topic:
                return self._amend_wheels(reading)
            return self._amend_imu(reading) if topic == self._imu_topic else reading
        except (AttributeError, IndexError, TypeError, ValueError):
            return reading  # The fusion counts it as malformed.

    def _bind(self, part: Corrector | None, channel: int) -> Any:
        if part is None:
            return None
        columns = np.array([SIGNALS.index(name) for name in part.inputs], np.int64)
        bounds = np.stack([part.low, part.high])
        return partial(correct, self._signals, columns, bounds, *part.network.packed, channel)

    def _amend_wheels(self, reading: Odometry | Twist) -> Odometry | Twist:
        vx, vy, vz, wx, wy, wz = reading.twist
        usable, faster, aside, turn, vx_variance, vy_variance, wz_variance = self._wheels(
            reading.stamp * 1e-9 + self._wheels_offset,
            float(vx),
            float(wz) if self._corrects_turn else 0.0,
        )
        if abs(vx) <= self._still and abs(wz) <= self._still:
            return reading
        self._wheels_usage.count(usable, not usable)
        if not usable:
            return reading
        twist = (vx + faster, vy + aside, vz, wx, wy, wz + turn)
        noise = reading.covariance if isinstance(reading, Twist) else reading.twist_covariance
        noise = noise.copy()
        if aside or self._wheels_noise:  # Most wheels mark their sideways speed as unmeasured.
            noise[7] = vy_variance
            noise[1] = noise[6] = noise[11] = noise[31] = (
                0.0  # These belong to the stated variance.
            )
        if self._wheels_noise:
            noise[0], noise[5], noise[30] = vx_variance, 0.0, 0.0
            if self._corrects_turn:
                noise[35] = wz_variance
        if isinstance(reading, Twist):
            return Twist(reading.stamp, reading.frame, twist, noise)
        place = reading.frame, reading.child_frame, reading.pose, reading.pose_covariance
        return Odometry(reading.stamp, *place, twist, noise)

    def _amend_imu(self, imu: Imu) -> Imu:
        time, rates, usable = imu.stamp * 1e-9 + self._imu_offset, imu.angular_velocity, True
        orientation, orientation_noise = imu.orientation, imu.orientation_covariance
        if self._gyro:
            usable, turn, *_ = self._gyro(time, float(rates[2]), 0.0)
            rates = (rates[0], rates[1], rates[2] + turn)
        else:
            observe(self._signals, GYRO, time, float(rates[2]), 0.0)
        if self._compass:
            known, turn, _, _, variance, _, _ = self._compass(time, heading_of(imu), 0.0)
            usable = usable and known
            if known:
                (x, y, z, w), c, s = orientation, math.cos(turn / 2.0), math.sin(turn / 2.0)
                orientation = (c * x - s * y, c * y + s * x, c * z + s * w, c * w - s * z)
            if known and self._compass_noise:
                orientation_noise = orientation_noise.copy()
                orientation_noise[8] = variance
        if self._imu_usage is None:
            return imu
        self._imu_usage.count(usable, not usable)
        rest = imu.angular_velocity_covariance, imu.acceleration, imu.acceleration_covariance
        return Imu(imu.stamp, imu.frame, orientation, orientation_noise, rates, *rest)


def _usage(health: Health, topic: str) -> Usage:
    return Usage(health, health.input(topic).values, f"'{topic}'")
