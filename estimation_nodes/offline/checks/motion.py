"""Compare the sensors' accounts of one motion, in an order that blames each fault once."""

from collections.abc import Iterator, Sequence

import numpy as np

from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.offline.checks.inertial import InertialUnit, check_gyro_bias
from estimation_nodes.offline.checks.satellites import Chords, check_heading, scale_by_gps
from estimation_nodes.offline.checks.scanner import ScannerMount, match_steps
from estimation_nodes.offline.checks.sensors import Sensor, motion_of
from estimation_nodes.offline.checks.signals import Motion, Signal, Turns
from estimation_nodes.offline.checks.timing import Clock, Stamping
from estimation_nodes.offline.checks.wheels import check_delay, check_scale, check_turning
from estimation_nodes.readings import GpsFix, Imu, Odometry, Scan

_SPARSE = 0.25  # s between readings, beyond which a sum of rates is a poor heading


def check_motion(
    sensors: Sequence[Sensor], wheels: Sensor | None, motion: Motion | None, clock: Clock, body: str
) -> Iterator[Finding]:
    """`motion` is that of the `wheels`."""

    def of_kind(kind: type) -> list[Sensor]:
        return [each for each in sensors if each.stream.kind is kind]

    imus = sorted(of_kind(Imu), key=lambda each: each.input.endswith("N"))  # The fused one first.
    units = [InertialUnit(each, motion) for each in imus]
    tracks = [Chords(each, motion) for each in of_kind(GpsFix)]
    # A tilted scanner sees the ground, which does not move as the robot does.
    level = [each for each in of_kind(Scan) if abs(each.axes[2, 2]) > 0.98]
    scans = [(each, match_steps(each, motion)) for each in level] if motion else []
    witnesses = [each.turns() for each in tracks]
    witnesses += [
        steps.turns._replace(angles=steps.turns.angles * np.sign(sensor.axes[2, 2]))
        for sensor, steps in scans
    ]
    witnesses += [
        turns for each in of_kind(Odometry) if each is not wheels and (turns := _turns_of(each))
    ]

    trusted, against_wheels = motion, []
    for unit in units:
        yaw_rate = unit.yaw_rate
        if wheels and motion and motion.turn_rate and yaw_rate:
            pair = (wheels, motion.turn_rate, unit.sensor, yaw_rate)
            found = list(check_turning(*pair, witnesses))
            if any(each.subject == wheels.name for each in found):
                trusted = Motion(motion.velocity, yaw_rate)
            against_wheels += found
            against_wheels += check_delay(*pair, (_lead(wheels, clock), _lead(unit.sensor, clock)))
        elif motion and yaw_rate and trusted and not trusted.turn_rate:
            trusted = Motion(motion.velocity, yaw_rate)
    # Two gyros find the same fault of the wheels.
    yield from {(each.code, each.subject): each for each in reversed(against_wheels)}.values()

    heading = trusted.heading() if trusted else None
    for unit in units:
        compass = unit.compass((trusted.turn_rate if trusted else None) or unit.yaw_rate)
        yield from unit.findings
        yield from check_gyro_bias(unit, motion)
        if compass and tracks:
            yield from check_heading(unit.sensor, compass, tracks[0], trusted)
        if compass and compass.interval > _SPARSE:
            heading = compass
    if not (wheels and trusted and heading):
        return
    scales = [(scale_by_gps(each, trusted, heading), each.name) for each in tracks]
    for sensor, steps in scans:
        mount = ScannerMount(sensor, steps, trusted)
        yield from mount.findings(body)
        scales.append((mount.scale, sensor.name))
    if known := [(*scale, name) for scale, name in scales if scale]:
        yield from check_scale(wheels, *min(known, key=lambda each: each[1]))


def _turns_of(odometry: Sensor) -> Turns | None:
    motion = motion_of(odometry)
    rate: Signal | None = motion.turn_rate if motion else None
    if rate is None:
        return None
    starts = rate.windows(2.0)
    return Turns(odometry.name, starts, starts + 2.0, rate.integral(starts, starts + 2.0))


def _lead(sensor: Sensor, clock: Clock) -> float:
    stamping = Stamping.of(sensor.stream, clock, sensor.setting("time_offset", 0.0))
    return 0.0 if stamping.is_other_clock else stamping.lead
