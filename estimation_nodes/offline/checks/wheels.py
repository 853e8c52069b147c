"""The wheels against the other sensors: the sense and scale of their motion, and their timing."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from estimation_nodes.offline.checks.findings import TURN_RATE, Finding
from estimation_nodes.offline.checks.inertial import is_in_degrees, is_opposed
from estimation_nodes.offline.checks.sensors import Sensor
from estimation_nodes.offline.checks.signals import Signal, Turns, compare, fit_line

_SMALL_SCALE, _LARGE_SCALE = 0.025, 0.05
_SMALL_TURN_SCALE, _LARGE_TURN_SCALE = 0.05, 0.15
_SMALL_DELAY, _LARGE_DELAY, _LONGEST_DELAY = 0.015, 0.035, 3.2  # s
_SURE = 3.5  # standard errors


def testimony(turn_rate: Signal, witnesses: Sequence[Turns]) -> tuple[list[str], list[str]]:
    """The witnesses that saw the robot turn the way of `turn_rate`, and those that saw the other."""
    sides: tuple[list[str], list[str]] = ([], [])
    for each in witnesses:
        line = fit_line(each.angles, turn_rate.integral(each.starts, each.ends), 0.01)
        if line and abs(line.correlation) > 0.6:
            sides[line.correlation < 0.0].append(each.witness)
    return sides


def check_turning(
    wheels: Sensor, turn_rate: Signal, imu: Sensor, yaw_rate: Signal, witnesses: Sequence[Turns]
) -> Iterator[Finding]:
    """The wheels' `turn_rate` against a gyro's `yaw_rate`. A finding's subject is the one to blame."""
    line = compare(turn_rate, yaw_rate)
    if line is None:
        return
    if is_opposed(line):
        agreeing, opposing = testimony(turn_rate, witnesses)
        blamed = wheels if len(opposing) > len(agreeing) else imu
        start = max(turn_rate.times[0], yaw_rate.times[0])
        end = min(turn_rate.times[-1], yaw_rate.times[-1])
        by_wheels, by_gyro = (
            math.degrees(each.total(end) - each.total(start)) for each in (turn_rate, yaw_rate)
        )
        backers = ", ".join(opposing if blamed is wheels else agreeing)
        verdict = f"{backers} sides with the {'gyro' if blamed is wheels else 'wheels'}."
        unfused = (5, 11) if blamed is wheels else TURN_RATE
        yield Finding(
            "yaw_rate_opposed",
            blamed.name,
            f"The yaw rates are opposed: {imu.name} turns {by_gyro:+.0f}° in all, and {wheels.name} "
            f"{by_wheels:+.0f}°. "
            + (verdict if backers else "No other sensor tells which is right."),
            "A left turn must be positive: look for swapped wheels, an IMU that is upside down, or "
            f"a left-handed frame. Until then, leave the turn rate out of {blamed.input}_config.",
            blamed.fuses(unfused),
            unfused=unfused,
        )
    elif is_in_degrees(compare(yaw_rate, turn_rate)):
        yield Finding(
            "degrees_for_radians",
            wheels.name,
            f"Its turn rate is {1 / line.slope:.0f} times that of {imu.name}: degrees a second.",
            f"Convert it to rad/s in the driver. Until then, leave vyaw out of {wheels.input}_config.",
            wheels.fuses((11,)),
            unfused=(11,),
        )
    elif line.correlation > 0.95 and abs(math.log(line.slope)) > _SMALL_TURN_SCALE:
        yield Finding(
            "wheel_turn_scale",
            wheels.name,
            f"The wheels turn {1 / line.slope:.2f} times as far as {imu.name} does.",
            f"Multiply the wheel separation in the driver by {1 / line.slope:.2f}, once the wheel "
            "radius is right. With estimate_wheel_scale: true, or adaptive: true, it is learned.",
            abs(math.log(line.slope)) > _LARGE_TURN_SCALE and wheels.fuses((5, 11)),
            settings={"estimate_wheel_scale": True},
        )


def check_scale(wheels: Sensor, scale: float, error: float, witness: str) -> Iterator[Finding]:
    """`scale` is the wheels' distance over that of the `witness`, with its standard `error`."""
    if abs(scale - 1.0) > max(_SMALL_SCALE, _SURE * error):
        prior = round(min(max(abs(scale - 1.0), 0.05), 10.0), 2)
        yield Finding(
            "wheel_scale",
            wheels.name,
            f"The wheels count {scale:.3f} ± {error:.3f} times the distance that {witness} shows.",
            f"Divide the wheel radius in the driver by {scale:.3f}; or set estimate_wheel_scale: "
            f"true and model.wheel_scale: {prior}, and the fusion learns it from GPS.",
            abs(scale - 1.0) > _LARGE_SCALE,
            settings={"estimate_wheel_scale": True, "model.wheel_scale": prior},
        )


def check_delay(
    wheels: Sensor, turn_rate: Signal, imu: Sensor, yaw_rate: Signal, leads: tuple[float, float]
) -> Iterator[Finding]:
    """`leads` are how far the wheels' and the IMU's stamps are ahead of their arrival."""
    found = _delay(turn_rate, yaw_rate)
    if found is None or abs(found[0]) < max(_SMALL_DELAY, _SURE * found[1]):
        return
    delay, error = found
    # Sensors stamp late, not early; unless the times of arrival show that one's clock is behind.
    early, late = (0, 1) if delay > 0 else (1, 0)
    is_early = leads[early] < -0.7 * abs(delay) and leads[late] < 0.3 * abs(delay)
    blamed = (wheels, imu)[early if is_early else late]
    cure = round(blamed.setting("time_offset", 0.0) + (-delay if blamed is imu else delay), 3)
    yield Finding(
        "time_offset",
        blamed.name,
        f"The same turns are stamped {abs(delay):.3f} ± {max(error, 1e-3):.3f} s later on "
        f"{(wheels, imu)[late].name} than on {(wheels, imu)[early].name}.",
        f"Stamp readings when they are measured, or set {blamed.input}_time_offset: {cure}."
        + " A driver that averages the speed over many readings causes this too."
        * (blamed is wheels and delay < 0),
        # A speed from two encoder counts is half a period old by nature.
        abs(delay) > max(_LARGE_DELAY, 0.8 * max(turn_rate.interval, yaw_rate.interval)),
        {"time_offset": cure},
    )


def _delay(first: Signal, second: Signal) -> tuple[float, float] | None:
    """By how much `second` lags, and the standard error of that."""
    length = max(0.2, 2.0 * max(first.interval, second.interval))
    starts = first.windows(length)
    reference = first.mean(starts, length)
    if length > 0.6 or len(starts) < 20:
        return None

    def likeness(delay: float) -> float:
        line = fit_line(reference, second.mean(starts + delay, length), 0.03)
        return abs(line.correlation) if line else 0.0

    delay = max(np.arange(-_LONGEST_DELAY, _LONGEST_DELAY + 0.01, 0.1), key=likeness)
    if likeness(delay) < 0.9 or abs(delay) > _LONGEST_DELAY - 0.01:
        return None
    for _ in range(4):  # Gauss-Newton on gain, bias and delay.
        shifted, before, after = (
            second.mean(starts + delay + shift, length) for shift in (0.0, -length, length)
        )
        design = np.column_stack([shifted, (after - before) / (2.0 * length), np.ones(len(starts))])
        known = np.isfinite(design.sum(axis=1) + reference)
        if known.sum() < 20:
            return None
        solution = np.linalg.lstsq(design[known], reference[known], rcond=None)[0]
        if abs(solution[0]) < 1e-6:
            return None
        delay += float(np.clip(solution[1] / solution[0], -0.1, 0.1))
    misses, slopes = reference[known] - design[known] @ solution, design[known, 1] * solution[0]
    return float(delay), float(np.linalg.norm(misses * slopes) / max(slopes @ slopes, 1e-12))
