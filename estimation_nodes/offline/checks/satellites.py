"""Faults of a GPS receiver, and what its track tells of the wheels' scale and the compass."""

import math
from collections.abc import Iterator

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.offline.checks.findings import Finding, counted, span
from estimation_nodes.offline.checks.sensors import FEWEST, Sensor
from estimation_nodes.offline.checks.signals import (
    Motion,
    Signal,
    Turns,
    jumps_in,
    mean_direction,
    spread,
    usual_interval,
)

_OUTAGE, _LONG_OUTAGE, _MUCH_OUTAGE = 3.0, 19.5, 0.25  # s, s, share of the run
_JUMP = 3.0  # m
_CHORD, _LONGEST_CHORD_TIME = 6.0, 60.0  # m, s
_SMALL_OFFSET, LARGE_OFFSET = math.radians(3.0), math.radians(10.0)
_SURE = 3.5  # standard errors


def local_fixes(sensor: Sensor) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times (n,), east and north (n, 2), and stated deviations (n,) of the valid fixes."""
    latitudes, longitudes, _, statuses = sensor.stream.values[sensor.rows, :4].T
    valid = (statuses >= 0) & (np.abs(latitudes) <= 90.0) & (np.abs(longitudes) <= 360.0)
    valid &= (latitudes != 0.0) | (longitudes != 0.0)
    if not valid.any():
        return np.empty(0), np.empty((0, 2)), np.empty(0)
    latitudes, longitudes = latitudes[valid], longitudes[valid]
    middle = int(np.argsort(latitudes)[len(latitudes) // 2])
    plane = LocalTangentPlane(latitudes[middle], longitudes[middle], 0.0)
    east, north, _ = plane.to_local(latitudes, longitudes, np.zeros(len(latitudes)))
    variances = np.nan_to_num(sensor.stream.variances[sensor.rows[valid], 0])
    return sensor.times[valid], np.column_stack([east, north]), np.sqrt(np.abs(variances))


def check_fixes(sensor: Sensor, start: float, end: float) -> Iterator[Finding]:
    """Outages between `start` and `end`, when the other sensors ran; and jumps."""
    times, places, sigmas = local_fixes(sensor)
    if not len(times):
        evidence = f"None of its {len(sensor.stream.stamps)} messages holds a fix."
        yield Finding(
            "gps_outage", sensor.name, evidence, "Check the antenna and its view of the sky."
        )
        return
    edges = np.concatenate([[min(start, times[0])], times, [max(end, times[-1])]])
    lengths = np.diff(edges)
    out = lengths > max(_OUTAGE, 4.0 * min(usual_interval(sensor.times), 10.0))
    if out.any():
        share = float(lengths[out].sum() / lengths.sum())
        yield Finding(
            "gps_outage",
            sensor.name,
            f"{counted(int(out.sum()), 'outage')}, {share:.0%} of the run; the longest lasts "
            f"{span(lengths.max())} from {edges[lengths.argmax()]:.1f} s.",
            "Wheels and gyro bridge it. With recover_from_lockout: true, or adaptive: true, the "
            "fusion takes the fixes again however far it has drifted.",
            is_fault=bool(lengths.max() > _LONG_OUTAGE or share > _MUCH_OUTAGE),
            settings={"recover_from_lockout": True},
        )
    if len(times) < FEWEST:
        return
    # A jump that the receiver owns up to is no fault.
    owned = 2.0 * np.maximum(sigmas[1:], sigmas[:-1])
    rows, sizes = jumps_in(times, places, np.maximum(_JUMP, owned))
    if len(rows):
        yield Finding(
            "gps_jumps",
            sensor.name,
            f"The position has {counted(len(rows), 'jump')} beyond its stated error, of up to "
            f"{sizes.max():.3g} m at {times[rows[sizes.argmax()]]:.1f} s.",
            "Reflections cause this: move the antenna up and away from metal. Set robust: true, or "
            "adaptive: true, and the fusion refuses such fixes.",
            settings={"robust": True},
        )


class Chords:
    """Straight lines between fixes, long enough for their length and direction to mean something.

    `shifts` are east + i north, from `starts` to `ends`. `independent` is the share of them that
    would fit without overlap.
    """

    def __init__(self, sensor: Sensor, wheels: Motion | None) -> None:
        self.name = sensor.name
        self.lever = 0j if sensor.mount is None else complex(*sensor.mount[:2, 3])
        times, places, _ = local_fixes(sensor)
        points = places[:, 0] + 1j * places[:, 1]
        firsts = lasts = np.zeros(0, int)
        self.independent = 1.0
        if len(times) >= FEWEST:
            length = max(_CHORD, 15.0 * spread(np.diff(places[:, 0], 3)) / math.sqrt(20.0))
            if wheels:
                way = wheels.travel(times[:1], times)
            else:
                thinned = np.unique(times // 2.0, return_index=True)[1]
                steps = np.append(0.0, np.abs(np.diff(points[thinned])))
                way = np.interp(times, times[thinned], np.cumsum(steps))
            firsts = np.unique(way // (length / 8.0), return_index=True)[1]
            lasts = np.minimum(np.searchsorted(way, way[firsts] + length), len(way) - 1)
            good = way[lasts] - way[firsts] >= length
            good &= (times[lasts] - times[firsts] < _LONGEST_CHORD_TIME) & (
                np.abs(points[lasts] - points[firsts]) > 0.3 * length
            )
            firsts, lasts = firsts[good], lasts[good]
            self.independent = 1.0 / min(8.0, np.median(lasts - firsts)) if len(firsts) else 1.0
        self.starts, self.ends = times[firsts], times[lasts]
        self.shifts = points[lasts] - points[firsts]

    def turns(self) -> Turns:
        """The changes of course from each chord to the one that begins at its end."""
        following = np.searchsorted(self.starts, self.ends)
        own = np.flatnonzero(following < len(self.starts))
        middles, following = (self.starts + self.ends) / 2.0, following[own]
        angles = np.angle(self.shifts[following] / self.shifts[own])
        return Turns(self.name, middles[own], middles[following], angles)

    def against(self, reckoned: AnyArray) -> AnyArray:
        """Each chord over its `reckoned` twin; none, unless there are enough for a verdict."""
        known = np.abs(reckoned) > 0.01
        enough = known.sum() * self.independent >= 1.5
        return self.shifts[known] / reckoned[known] if enough else reckoned[:0]

    def standard_error(self, misses: FloatArray) -> float:
        """Of the median of relative `misses`. Few chords may agree by chance, hence the floor."""
        return max(spread(misses), 0.04) / math.sqrt(len(misses) * self.independent)


def scale_by_gps(chords: Chords, wheels: Motion, heading: Signal) -> tuple[float, float] | None:
    """The wheels' distance over the true one, and its standard error."""
    ratios = chords.against(wheels.shift(chords.starts, chords.ends, heading))
    if not len(ratios):
        return None
    logs = -np.log(np.abs(ratios))
    scale = math.exp(np.median(logs))
    return scale, scale * chords.standard_error(logs)


def check_heading(
    imu: Sensor, compass: Signal, chords: Chords, wheels: Motion | None
) -> Iterator[Finding]:
    """`compass` is the body's unwrapped heading, east-north-up, with the user's `yaw_offset`."""
    # Without wheels, the robot is taken to drive forward.
    motion = wheels or Motion(Signal(compass.times, np.ones(len(compass.times), complex)), None)
    lever = chords.lever if wheels else 0j
    ratios = chords.against(motion.shift(chords.starts, chords.ends, compass, lever))
    if not len(ratios) or imu.setting("differential", False) or imu.setting("relative", False):
        return
    offset, misses = mean_direction(ratios)
    if abs(offset) < max(_SMALL_OFFSET, _SURE * chords.standard_error(misses)):
        return
    low, high = np.degrees(offset + np.quantile(misses, (0.05, 0.95)))
    cure = round(math.remainder(offset + imu.setting("yaw_offset", 0.0), math.tau), 3)
    hint = " Its zero may be north, where ROS has east." if abs(offset - math.pi / 2) < 0.45 else ""
    yield Finding(
        "heading_offset",
        imu.name,
        f"The course by {chords.name} minus its heading is {math.degrees(offset):+.0f}°, and lies "
        f"between {low:+.0f}° and {high:+.0f}° nine times in ten.{hint}",
        f"Set {imu.input}_yaw_offset: {cure}."
        + (" Calibrate the compass on the robot, too." if high - low > 40.0 else ""),
        is_fault=abs(offset) > LARGE_OFFSET and imu.fuses((5,)),
        input_settings={"yaw_offset": cure},
    )
