"""Faults of an IMU: units, mount, conventions and bias."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from transforms3d.euler import euler2mat, mat2euler

from estimation_nodes.arrays import FloatArray
from estimation_nodes.offline.checks.findings import (
    ACCELERATION,
    ORIENTATION,
    TURN_RATE,
    Finding,
)
from estimation_nodes.offline.checks.sensors import (
    FORCES,
    ORIENTATIONS,
    TURN_RATES,
    Sensor,
    heading_of,
)
from estimation_nodes.offline.checks.signals import Line, Motion, Signal, compare, rate_of, spread
from estimation_nodes.offline.fusion_setup import squared_off

_GRAVITY = 9.80665
_TILTED = math.radians(20.0)
_SMALL_BIAS, _LARGE_BIAS, _BROKEN_BIAS = 0.005, 0.015, 0.2  # rad/s
_CLEAR = 0.7  # correlation


def is_in_degrees(line: Line | None) -> bool:
    """Whether one rate is about 57 times the other."""
    return line is not None and abs(line.correlation) > _CLEAR and 30.0 < abs(line.slope) < 110.0


def is_opposed(line: Line | None) -> bool:
    """Whether two rates clearly have opposite signs."""
    return line is not None and line.correlation < -_CLEAR


def mount_values(sensor: Sensor, axes: FloatArray) -> list[float]:
    """x, y, z, roll, pitch and yaw of the sensor at its stated place, with other `axes`."""
    place = [0.0] * 3 if sensor.mount is None else sensor.mount[:3, 3].tolist()
    roll, pitch, yaw = mat2euler(axes)
    roll = math.pi if roll < 1e-6 - math.pi else roll
    return [round(value, 4) + 0.0 for value in (*place, roll, pitch, yaw)]


class InertialUnit:
    """An IMU with its units and mount put right, so that one fault does not show as several.

    `axes` (3, 3) turn its vectors into the body's frame. `yaw_rate` is the body's, in rad/s.
    """

    def __init__(self, sensor: Sensor, wheels: Motion | None) -> None:
        self.sensor, self._wheels, self.axes = sensor, wheels, sensor.axes
        self._forces, self._rates = sensor.smooth(FORCES), sensor.smooth(TURN_RATES)
        self._attitudes = sensor.attitudes() if sensor.is_filled(ORIENTATIONS) else None
        self.findings: list[Finding] = []
        self._gravity = self._find_gravity()
        self._find_mount()
        self._find_rate_unit()

    @property
    def yaw_rate(self) -> Signal | None:
        """About the body's z axis."""
        return Signal(self._rates[0], self._rates[1] @ self.axes[2]) if self._rates else None

    def compass(self, turn_rate: Signal | None) -> Signal | None:
        """The body's heading, east-north-up, if it agrees with the trusted `turn_rate`."""
        if self._attitudes is None:
            return None
        sensor, (times, attitudes) = self.sensor, self._attitudes
        headings = heading_of(attitudes, self.axes[0])
        up = float(np.median(attitudes.apply(np.array(self.axes[2]))[:, 2]))
        line = compare(turn_rate, rate_of(times, np.diff(headings))) if turn_rate else None
        follows = line is not None and line.correlation > _CLEAR
        is_ned = up < -0.8 and not follows
        if is_in_degrees(line):
            evidence = "Its heading turns 57 times as fast as the robot: degrees taken for radians."
            self._disown("degrees_for_radians", evidence, "Convert the angles", ORIENTATION)
        elif is_ned or (up > 0.8 and not is_opposed(line)):
            if is_ned != sensor.setting("ned", False):
                self._report_convention(is_ned)
            headings = math.pi / 2 - headings if is_ned else headings
            return Signal(times, headings + sensor.setting("yaw_offset", 0.0))
        elif up > 0.8:
            evidence = (
                "Its heading runs clockwise, as in north-east-down (NED), though its z is up."
            )
            self._disown("imu_ned", evidence, "Convert to east-north-up", ORIENTATION)
        else:
            tilt = math.degrees(math.acos(min(1.0, max(-1.0, up))))
            evidence = f"Its orientation has the robot tilted by {tilt:.0f}°."
            fix = "Check the mount, and give the orientation of the message's own frame"
            self._disown("orientation_mismatch", evidence, fix, ORIENTATION)
        return None

    def _report_convention(self, is_ned: bool) -> None:
        evidence = "Its orientation is given against north-east-down (NED): the world's z is down."
        self.findings.append(
            Finding(
                "imu_ned",
                self.sensor.name,
                evidence
                if is_ned
                else "It is set up as NED, but its orientation is east-north-up.",
                f"Set {self.sensor.input}_ned: {str(is_ned).lower()}. A transform cannot cure this.",
                self.sensor.fuses(ORIENTATION),
                {"ned": is_ned},
            )
        )

    def _disown(self, code: str, evidence: str, fix: str, variables: Sequence[int]) -> None:
        sensor, unfused = self.sensor, tuple(variables)
        cure = f"{fix} in the driver. Until then, leave it out of {sensor.input}_config."
        self.findings.append(
            Finding(code, sensor.name, evidence, cure, sensor.fuses(unfused), unfused=unfused)
        )

    def _find_gravity(self) -> FloatArray | None:
        """Which way is up in the sensor's frame."""
        if self._forces is None:
            return None
        up = np.median(self._forces[1], axis=0)
        size = float(np.linalg.norm(up))
        evidence = f"Its acceleration averages {size:.3g}, where gravity is 9.81 m/s²"
        if 0.85 < size < 1.15:
            self._disown(
                "acceleration_in_g", f"{evidence}: it is in g.", "Multiply by 9.81", ACCELERATION
            )
        elif size <= 0.85:
            removes = self.sensor.setting("remove_gravitational_acceleration", None)
            if removes is not False:
                self.findings.append(
                    Finding(
                        "no_gravity",
                        self.sensor.name,
                        f"{evidence}: the driver has removed it.",
                        f"Set {self.sensor.input}_remove_gravitational_acceleration: false.",
                        bool(removes) and self.sensor.fuses(ACCELERATION),
                        {"remove_gravitational_acceleration": False},
                    )
                )
            return None
        elif abs(size / _GRAVITY - 1.0) > 0.15:
            self._disown("acceleration_scale", f"{evidence}.", "Correct the scale", ACCELERATION)
            return None
        return np.asarray(up / size)

    def _find_mount(self) -> None:
        if self._gravity is None:
            return
        sensor, up = self.sensor, self.axes @ self._gravity
        tilt = math.acos(min(1.0, max(-1.0, up[2])))
        turn_rate = self._wheels.turn_rate if self._wheels else None
        line = compare(turn_rate, self.yaw_rate) if turn_rate and self.yaw_rate else None
        is_flipped = tilt > math.pi - _TILTED
        if is_flipped and line and line.correlation > _CLEAR:
            evidence = (
                "Gravity reads negative on the axis that points up, though the gyro is right."
            )
            self._disown("gravity_inverted", evidence, "Negate the acceleration", ACCELERATION)
            return
        if tilt > _TILTED:
            roll = squared_off(math.atan2(up[1], up[2]))
            pitch = squared_off(math.atan2(-up[0], math.hypot(up[1], up[2])))
            self.axes = (
                euler2mat(0.0 if abs(pitch) == math.pi / 2 else roll, pitch, 0.0) @ self.axes
            )
        yaw = self._find_yaw()
        if tilt <= _TILTED and not yaw:
            return
        self.axes = euler2mat(0.0, 0.0, yaw or 0.0) @ self.axes
        axis = int(np.abs(self._gravity).argmax())
        evidence = f"Gravity shows its {'-+'[int(self._gravity[axis] > 0)]}{'xyz'[axis]} axis up, "
        evidence += f"{math.degrees(tilt):.0f}° from "
        evidence += "the body's z." if sensor.mount is None else "what its mount says."
        if is_flipped:
            evidence = f"It is upside down, or has NED axes. {evidence}"
            evidence += " Its yaw rate is opposed to the wheels'." if is_opposed(line) else ""
        elif tilt <= _TILTED:
            evidence = f"Its accelerations show it turned by {math.degrees(yaw or 0.0):+.0f}° on the robot."
        mount = mount_values(sensor, self.axes)
        cure = f"Correct its transform, or set {sensor.input}_mount: {mount}."
        cure += " The recording does not show the yaw of that mount: check it." * (yaw is None)
        code = "imu_upside_down" if is_flipped else "imu_mount"
        self.findings.append(Finding(code, sensor.name, evidence, cure, True, {"mount": mount}))

    def _find_yaw(self) -> float | None:
        """The right angle that turns the felt accelerations onto those of the wheels, if one does."""
        wheels = self._wheels
        if not (wheels and wheels.turn_rate and self._forces) or wheels.velocity.interval > 0.25:
            return None
        starts, velocity = wheels.velocity.windows(0.5), wheels.velocity
        change = (velocity.mean(starts + 0.75, 0.5) - velocity.mean(starts - 0.25, 0.5)) / 1.0
        driven = change + 1j * velocity.mean(starts, 1.0) * wheels.turn_rate.mean(starts, 1.0)
        level = self._forces[1] @ (self.axes[0] + 1j * self.axes[1])
        felt = Signal(self._forces[0], level).mean(starts, 1.0)
        # Differences, because a slope adds a share of gravity that changes slowly.
        driven, felt = driven[4:] - driven[:-4], felt[4:] - felt[:-4]
        known = np.isfinite(driven + felt)
        driven, felt = driven[known], felt[known]
        if len(driven) < 20 or np.std(driven) < 0.05:
            return None
        # Wheels that count a turn or a speed backwards match a mirror image, which is no mount.
        together, mirrored = np.vdot(felt, driven), np.vdot(felt.conj(), driven)
        least = max(0.5 * np.linalg.norm(felt) * np.linalg.norm(driven), 1.1 * abs(mirrored))
        quarters = float(np.angle(together)) / (math.pi / 2)
        if abs(together) <= least or abs(quarters - round(quarters)) > 0.25:
            return None
        return round(quarters) * math.pi / 2

    def _find_rate_unit(self) -> None:
        yaw_rate, turn_rate = self.yaw_rate, self._wheels.turn_rate if self._wheels else None
        if self._rates is None or yaw_rate is None:
            return
        if turn_rate is None and self._attitudes:
            times, attitudes = self._attitudes
            turn_rate = rate_of(times, np.diff(heading_of(attitudes, self.axes[0])))
        line = compare(turn_rate, yaw_rate) if turn_rate else None
        peak = float(np.quantile(np.abs(yaw_rate.values), 0.95))
        if line and is_in_degrees(line):
            evidence = f"Its yaw rate is {abs(line.slope):.0f} times the robot's: degrees a second."
        elif line is None and peak > 10.0 and yaw_rate.values.std() > 1.0:
            evidence = f"Its yaw rate is often {peak:.0f}, which is likely in degrees a second."
        else:
            return
        self._disown("degrees_for_radians", evidence, "Convert the rates to rad/s", TURN_RATE)
        self._rates = self._rates[0], np.radians(self._rates[1])


def check_gyro_bias(unit: InertialUnit, wheels: Motion | None) -> Iterator[Finding]:
    """By the gyro's readings at rest; or else against the wheels, for a robot that stays level."""
    sensor, found = unit.sensor, unit.sensor.smooth(TURN_RATES)
    if found is None or any(each.code == "degrees_for_radians" for each in unit.findings):
        return
    times, rates = found
    gyros = [Signal(times, rates[:, axis]) for axis in range(3)]
    length = max(0.5, 2.0 * gyros[0].interval)
    starts = gyros[0].windows(length)
    means = np.column_stack([gyro.mean(starts, length) for gyro in gyros])
    resting, when = np.zeros(len(starts), bool), "while the robot stands still"
    turned = np.full(len(starts), np.nan)
    if wheels and wheels.turn_rate:
        turned = wheels.turn_rate.mean(starts, length)
        around = (starts - length / 2.0, starts + 1.5 * length)
        resting = np.isfinite(turned) & (wheels.travel(*around) + wheels.turning(*around) < 2e-3)
    known = np.isfinite(means).all(axis=1)
    if (resting & known).sum() >= 2:
        means = means[resting & known]
        margin = np.array([3.0 * spread(each) / math.sqrt(len(means)) for each in means.T])
    elif known.sum() >= 20:
        # Wheels veer, so their idea of straight is worth less than a standstill.
        vertical, when = np.abs(unit.axes[2]) > 0.3, "on average, beyond the robot's own turning"
        straight = known & (np.abs(turned) < 0.1)
        margin = np.where(vertical, 0.01 if straight.sum() >= 10 else np.inf, 0.005)
        if straight.sum() >= 10:
            line = compare(wheels.turn_rate, unit.yaw_rate)  # type: ignore[union-attr,arg-type]
            known, means = (
                straight,
                means - np.outer(turned, unit.axes[2]) * (line.slope if line else 1),
            )
        means = means[known]
        margin += [4.0 * spread(each) / math.sqrt(len(means)) for each in means.T]
    else:
        return
    bias = np.median(means, axis=0)
    sure = np.abs(bias) > np.maximum(margin, _SMALL_BIAS)
    if not sure.any():
        return
    largest = float(np.abs(bias[sure]).max())
    values = ", ".join(f"{bias[axis]:+.3g} rad/s on {'xyz'[axis]}" for axis in np.flatnonzero(sure))
    broken = tuple(TURN_RATE[axis] for axis in np.flatnonzero(sure & (np.abs(bias) > _BROKEN_BIAS)))
    prior = float(f"{max(largest, 0.01):.2g}")
    cure = f"set estimate_imu_bias: true and model.gyro_bias: {prior}, and the fusion learns it"
    yield Finding(
        "gyro_bias",
        sensor.name,
        f"The gyro reads {values} {when}.",
        "Calibrate it at rest; or "
        + (
            f"leave that axis out of {sensor.input}_config, as it may be broken."
            if broken
            else f"{cure}."
        ),
        is_fault=largest > _LARGE_BIAS and sensor.fuses(tuple(np.array(TURN_RATE)[sure].tolist())),
        unfused=broken,
        settings={} if broken else {"estimate_imu_bias": True, "model.gyro_bias": prior},
    )
