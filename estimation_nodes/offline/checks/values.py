"""Faults of a sensor's own values: not finite, frozen, spiking, or at odds with each other."""

from collections.abc import Iterator

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.offline.checks.covariances import step_variances
from estimation_nodes.offline.checks.findings import TURN_RATE, VELOCITY, Finding, counted, span
from estimation_nodes.offline.checks.satellites import local_fixes
from estimation_nodes.offline.checks.sensors import (
    FEWEST,
    FORCES,
    ORIENTATIONS,
    POSITIONS,
    TURN_RATES,
    UNMEASURED,
    VELOCITIES,
    Part,
    Sensor,
    is_misdirected,
    pose_motion,
    twist_motion,
    velocity_ratios,
)
from estimation_nodes.offline.checks.signals import (
    Motion,
    are_numbers,
    compare,
    is_bunched,
    jumps_in,
    repeats_in,
)
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Scan

_ROBUST = {"robust": True}
_FROZEN_FOR = 1.0  # s
_FAR = 1e5  # m


def check_values(sensor: Sensor, wheels: Motion | None) -> Iterator[Finding]:
    """`wheels` tell when a value should have changed."""
    kind = sensor.stream.kind
    if kind is Scan:
        yield from _check_ranges(sensor, wheels)
    for part in sensor.parts():
        yield from _check_numbers(sensor, part)
        if part.spike:
            yield from _check_spikes(sensor, part)
        if kind is Imu and not sensor.is_filled(part) and not _gyro_is_dead(sensor, part):
            yield Finding(
                "unfilled",
                sensor.name,
                f"Its {part.name} is never filled in, but is not marked as absent.",
                "Set the first entry of that covariance to -1 in the driver, and do not fuse it.",
                is_fault=sensor.given is not None and _is_chosen(sensor, part),
                unfused=part.variables,
            )
        else:
            yield from _check_frozen(sensor, part, wheels)
    if kind is Odometry:
        yield from _check_twist_against_pose(sensor)
        yield from _check_pose_jumps(sensor)
    if kind in (Odometry, Pose):
        yield from _check_distance(sensor)


def _is_chosen(sensor: Sensor, part: Part) -> bool:
    return bool(sensor.setting("config", ())) and sensor.fuses(part.variables)


def _gyro_is_dead(sensor: Sensor, part: Part) -> bool:
    return part is TURN_RATES and sensor.is_filled(FORCES)


def _check_numbers(sensor: Sensor, part: Part) -> Iterator[Finding]:
    values = sensor.stream.values[sensor.rows]
    own, is_gps = values[:, part.columns], sensor.stream.kind is GpsFix
    if is_gps:  # A receiver may lack the altitude, and without a fix anything.
        bad = ~((np.abs(own[:, 0]) <= 90.0) & (np.abs(own[:, 1]) <= 360.0)) & (values[:, 3] >= 0)
    else:
        bad = ~are_numbers(own)
    if bad.any():
        yield Finding(
            "non_finite",
            sensor.name,
            f"The {part.name} is NaN, infinite or absurd in {bad.sum()} of {len(bad)} readings, "
            f"first at {sensor.times[bad][0]:.1f} s.",
            "The fusion leaves these out; other nodes may not. Mend the driver"
            + (": without a fix it should say so in status." if is_gps else "."),
        )
    if part is ORIENTATIONS and sensor.is_filled(part) and not bad.all():
        lengths = np.linalg.norm(own[~bad], axis=1)
        if (wrong := np.abs(lengths - 1.0) > 0.05).mean() > 0.01:
            yield Finding(
                "bad_quaternion",
                sensor.name,
                f"{wrong.sum()} quaternions have a length of about {np.median(lengths[wrong]):.3g}.",
                "Publish a unit quaternion, not Euler angles or raw counts.",
                unfused=part.variables if wrong.mean() > 0.5 else (),
            )


def _check_spikes(sensor: Sensor, part: Part) -> Iterator[Finding]:
    times, values, spikes = sensor.spikes(part)
    if not spikes.any() or is_bunched(times):  # Then the stamps are to blame.
        return
    rows = spikes.any(axis=1)
    sizes = np.abs(values * spikes)
    row, axis = divmod(int(sizes.argmax()), 3)
    step = np.abs(values[row, axis]) * (times[max(row, 1)] - times[max(row, 1) - 1])
    wraps = part is TURN_RATES and abs(step / (2.0 * np.pi) - 1.0) < 0.25
    yield Finding(
        "spikes",
        sensor.name,
        f"The {part.name} has {counted(int(rows.sum()), 'spike')}, reaching "
        f"{values[row, axis]:.3g} {part.unit} on {'xyz'[axis]} at {times[row]:.1f} s."
        + (" That is a full turn in one step." if wraps else ""),
        ("Wrap the difference of two headings in the driver. " if wraps else "")
        + "Set robust: true, or adaptive: true, and the fusion refuses them.",
        # A knock does this to an accelerometer.
        is_fault=part is not FORCES or bool(sizes.max() > 16.0 * 9.81 or rows.sum() > 3),
        settings=_ROBUST,
    )


def _check_frozen(sensor: Sensor, part: Part, wheels: Motion | None) -> Iterator[Finding]:
    kind, (times, values) = sensor.stream.kind, sensor.finite(part.columns)
    if kind is GpsFix:
        times, values, _ = local_fixes(sensor)
    if len(times) < FEWEST or (sensor.stream.variances[:, part.variables] >= UNMEASURED).all():
        return
    firsts, lasts = repeats_in(values, 5 if kind is GpsFix else FEWEST)
    starts, ends = times[firsts], times[lasts]
    motion = twist_motion(sensor) if kind is Odometry else wheels
    travel = motion.travel(starts, ends) if motion else np.zeros(len(starts))
    turned = motion.turning(starts, ends) if motion else travel
    if part is POSITIONS:
        stuck = travel > (4.0 if kind is GpsFix else 0.5)
    elif part is ORIENTATIONS:
        stuck = turned > 0.3
    else:
        stuck = _stuck_rates(values, firsts, lasts)
        if kind is Imu and motion:
            is_zero = ~values[firsts].any(axis=1)
            stuck = (stuck & (travel + turned > 0.5)) | (is_zero & (turned > 0.3))
        elif kind is not Imu:  # Wheels that mostly repeat give the command, not a measurement.
            stuck &= (lasts - firsts).sum() < len(times) / 2
    yield from _frozen(sensor, f"The {part.name}", starts[stuck], ends[stuck], part.variables)


def _stuck_rates(values: FloatArray, firsts: IntArray, lasts: IntArray) -> AnyArray:
    """Which runs of one rate are odd: repeats are normal at rest, and for a sensor without noise."""
    active = np.abs(values).max(axis=1) > 1e-3
    repeats = ((values[1:] == values[:-1]).all(axis=1) & active[1:]).sum()
    elsewhere = repeats - (lasts - firsts)[active[firsts]].sum()
    return np.asarray(
        active[firsts] & (elsewhere < 0.02 * len(values)) & (active[firsts].sum() < 10)
    )


def _frozen(
    sensor: Sensor, what: str, starts: FloatArray, ends: FloatArray, variables: tuple[int, ...]
) -> Iterator[Finding]:
    lengths = ends - starts
    if len(lengths) and lengths.max() >= _FROZEN_FOR:
        is_gps = sensor.stream.kind is GpsFix
        yield Finding(
            "frozen",
            sensor.name,
            f"{what} stays exactly the same for {span(lengths.max())} from "
            f"{max(0.0, starts[lengths.argmax()]):.1f} s, when it should change.",
            "The driver repeats its last reading: it should publish only new ones."
            + (" With robust: true the fusion sets frozen fixes aside." if is_gps else ""),
            unfused=variables if sensor.stream.kind is Imu else (),  # The wheels cannot be spared.
            settings=_ROBUST if is_gps else {},
        )


def _check_ranges(sensor: Sensor, wheels: Motion | None) -> Iterator[Finding]:
    checksums, invalid = sensor.stream.values[sensor.rows].T
    if empty := int((invalid == 1.0).sum()):
        yield Finding(
            "empty_scans",
            sensor.name,
            f"{empty} of {len(invalid)} scans have no valid range, or no usable header.",
            "Check the driver's frame_id, angles and range limits, and the scanner's window.",
            is_fault=empty > 0.01 * len(invalid),
        )
    elif invalid.mean() > 0.1:
        evidence = f"{invalid.mean():.0%} of the ranges are NaN, zero or under range_min."
        cure = "Nothing: they are skipped. If they mean no return, +inf would clear free space."
        yield Finding("invalid_ranges", sensor.name, evidence, cure, is_fault=False)
    if wheels:
        firsts, lasts = repeats_in(checksums[:, None], 5)
        starts, ends = sensor.times[firsts], sensor.times[lasts]
        moved = wheels.travel(starts, ends) + wheels.turning(starts, ends) > 0.3
        moved &= checksums[firsts] != 0.0
        yield from _frozen(sensor, "The scan", starts[moved], ends[moved], ())


def _check_twist_against_pose(sensor: Sensor) -> Iterator[Finding]:
    by_pose = pose_motion(sensor)
    if by_pose is None:
        return
    driven = float(by_pose.travel(sensor.times[0], sensor.times[-1]))
    swept = float(np.ptp(by_pose.heading().values))
    empty = [
        part
        for part, amount, index in ((VELOCITIES, driven, 6), (TURN_RATES, swept, 11))
        if amount > 0.3 and not sensor.is_filled(part)
        # A driver may mark one half as unmeasured.
        if (sensor.stream.variances[:, index] < UNMEASURED).any() or _is_chosen(sensor, part)
    ]
    if empty:
        # Left to choose, the adaptive model turns to the pose by itself.
        is_automatic = len(empty) == 2 and not sensor.setting("config", ())
        yield Finding(
            "zero_twist",
            sensor.name,
            f"The {'twist' if len(empty) == 2 else empty[0].name} is zero throughout, while the "
            f"pose travels {driven:.1f} m and turns through {np.degrees(swept):.0f}°.",
            f"Fill in the twist in the driver; or {_by_pose(sensor)}"
            + (
                f"; or set adaptive: true and no {sensor.input}_config." if len(empty) == 2 else "."
            ),
            is_fault=sensor.fuses(VELOCITY + TURN_RATE),
            input_settings={} if is_automatic else {"differential": True},
            variances={} if is_automatic else step_variances(sensor),
            settings={"adaptive": True} if is_automatic else {},
        )
    elif not is_bunched(sensor.times) and (by_twist := twist_motion(sensor)):
        yield from _check_agreement(sensor, by_pose, by_twist)


def _by_pose(sensor: Sensor) -> str:
    return f"fuse x, y and yaw, and no velocity, with {sensor.input}_differential: true"


def _check_agreement(sensor: Sensor, by_pose: Motion, by_twist: Motion) -> Iterator[Finding]:
    problems, misdirected = [], is_misdirected(by_twist, by_pose)
    size = float(np.median(np.abs(velocity_ratios(by_twist, by_pose))))
    if misdirected:
        problems.append("its velocity points another way than the robot moves")
    elif abs(size - 1.0) > 0.1:
        problems.append(f"its speed is {size:.3g} times that of the pose")
    posed, told = by_pose.turn_rate, by_twist.turn_rate
    line = compare(posed, told) if posed and told else None
    if line and abs(line.correlation) > 0.9 and abs(line.slope - 1.0) > 0.25:
        unit = ", as if in degrees" if 40.0 < abs(line.slope) < 80.0 else ""
        problems.append(f"its turn rate is {line.slope:.3g} times that of the pose{unit}")
    if problems:
        yield Finding(
            "twist_mismatch",
            sensor.name,
            f"The twist contradicts the pose: {', and '.join(problems)}.",
            "The twist belongs in child_frame_id, not the world's frame, in m/s and rad/s. Until the "
            f"driver is mended, {_by_pose(sensor) if misdirected else 'fuse the one that is right'}.",
            is_fault=not misdirected or sensor.fuses(VELOCITY),
            input_settings={"differential": True} if misdirected else {},
            variances=step_variances(sensor) if misdirected else {},
        )


def _check_distance(sensor: Sensor) -> Iterator[Finding]:
    places = sensor.finite(POSITIONS.columns)[1]
    if len(places) and (distance := float(np.linalg.norm(places[0]))) > _FAR:
        yield Finding(
            "large_coordinates",
            sensor.name,
            f"The pose starts {distance / 1e3:.0f} km from the origin of '{sensor.stream.frame}', "
            "as UTM coordinates do.",
            f"To fuse it in a local frame, set {sensor.input}_relative or {sensor.input}_differential.",
            is_fault=False,
        )


def _check_pose_jumps(sensor: Sensor) -> Iterator[Finding]:
    times, places = sensor.finite(slice(0, 2))
    # With stamps out of order the steps mean nothing, and a map's pose may jump.
    if len(times) < FEWEST or (np.diff(sensor.rows) < 0).any() or "odom" not in sensor.stream.frame:
        return
    rows, sizes = jumps_in(times, places, 0.5)
    if len(rows):
        yield Finding(
            "pose_jumps",
            sensor.name,
            f"The pose has {counted(len(rows), 'jump')}, of up to {sizes.max():.3g} m at "
            f"{times[rows[sizes.argmax()]]:.1f} s.",
            "Odometry must be continuous: look for a reset, a counter that overflows, or a second "
            "publisher. Fuse its twist, not its pose.",
            settings=_ROBUST,
        )
