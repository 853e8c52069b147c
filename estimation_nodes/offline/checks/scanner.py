"""Faults of a lidar's mount: the motion that its scans show, against that of the wheels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from transforms3d.euler import euler2mat

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.intake import split_scan
from estimation_nodes.lidar.matcher import match_scan
from estimation_nodes.lidar.outline import make_outline
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.offline.checks.inertial import is_opposed, mount_values
from estimation_nodes.offline.checks.sensors import Sensor
from estimation_nodes.offline.checks.signals import (
    Motion,
    Signal,
    Turns,
    fit_line,
    mean_direction,
    spread,
)
from estimation_nodes.offline.fusion_setup import squared_off
from estimation_nodes.readings import Scan

_RANGE, _CELL, _REACH = 20.0, 0.05, 0.5  # m
_LONGEST_STEP, _SHORTEST_STEP, _WIDEST_TURN = 0.35, 0.04, 0.25  # m, m, rad
_PRIOR = np.diag([4.0, 4.0, 25.0])
_FEWEST_POINTS, _FEWEST_STEPS, _GOOD_FIT = 30, 8, 0.5
_SMALL_TURN, _LARGE_TURN = math.radians(2.0), math.radians(5.0)


@dataclass(frozen=True)
class ScanSteps:
    """The scanner's motion between pairs of scans, in its own frame and as if it were upright.

    `shifts` are complex, and NaN where the scene leaves them open, as a corridor does.
    """

    turns: Turns
    shifts: AnyArray


def match_steps(sensor: Sensor, wheels: Motion) -> ScanSteps:
    """Match the sampled scans. The wheels only choose the pairs and the size of the turn to try."""
    times = np.full(len(sensor.stream.stamps), np.nan)
    times[sensor.rows] = sensor.times
    grid, found = OccupancyGrid(_CELL), []
    speed = Signal(wheels.velocity.times, np.abs(wheels.velocity.values))
    for burst in sensor.stream.bursts:
        burst = [(row, scan) for row, scan in burst if np.isfinite(times[row])]
        stamps = times[[row for row, _ in burst]]
        travel, turned = speed.integral(stamps[:1], stamps), wheels.turning(stamps[:1], stamps)
        usable = (travel < _LONGEST_STEP) & (turned < _WIDEST_TURN) & (stamps > stamps[:1])
        usable = np.flatnonzero(usable & ((travel > _SHORTEST_STEP) | (turned > 0.03)))
        if len(usable) and (
            step := _match(grid, burst[0][1], burst[usable[-1]][1], turned[usable[-1]])
        ):
            found.append((stamps[0], stamps[usable[-1]], *step))
    starts, ends, x, y, angles = np.reshape(found, (-1, 5)).T
    return ScanSteps(Turns(sensor.name, starts, ends, angles), x + 1j * y)


def _match(grid: OccupancyGrid, first: Scan, second: Scan, turn: float) -> tuple[float, ...] | None:
    points = [split_scan(scan, np.eye(4), max_range=_RANGE)[0] for scan in (first, second)]
    if min(map(len, points)) < _FEWEST_POINTS:
        return None
    before, after = (make_outline(each) for each in points)
    grid.clear()
    grid.insert((0.0, 0.0, 0.0), before)
    guesses = [(0.0, 0.0, float(sign * turn)) for sign in ((1, -1) if turn > 0.01 else (1,))]
    rough = [match_scan(grid, after, guess, _PRIOR, _REACH, 0.15) for guess in guesses]
    match = max((match_scan(grid, after, each.pose, _PRIOR) for each in rough), key=lambda m: m.fit)
    if match.fit < _GOOD_FIT:
        return None
    weakest, strongest = np.linalg.eigvalsh(match.information[:2, :2])
    return match.pose if weakest > 0.05 * strongest else (math.nan, math.nan, match.pose[2])


class ScannerMount:
    """What the `steps` say of a scanner's mount. `scale` is that of the wheels, with its error."""

    def __init__(self, sensor: Sensor, steps: ScanSteps, wheels: Motion) -> None:
        self._sensor, (_, starts, ends, angles) = sensor, steps.turns
        self.scale: tuple[float, float] | None = None
        self._yaw: float | None = None
        heading, self._flipped = wheels.heading(), bool(sensor.axes[2, 2] < 0.0)
        line = fit_line(heading.at(ends) - heading.at(starts), angles * (-1) ** self._flipped, 0.01)
        self._mirrored, self._pairs = is_opposed(line), len(angles)
        self._flipped ^= self._mirrored
        lever = 0j if sensor.mount is None else complex(*sensor.mount[:2, 3])
        driven = wheels.shift(starts, ends, heading, lever) * np.exp(-1j * heading.at(starts))
        seen = steps.shifts.conj() if self._flipped else steps.shifts
        known = (np.abs(driven) > _SHORTEST_STEP) & (np.abs(seen) > _SHORTEST_STEP / 4.0)
        if known.sum() < _FEWEST_STEPS:
            return
        ratios = driven[known] / seen[known]
        yaw, misses = mean_direction(ratios)
        if spread(misses) < 0.3:
            root, sizes = math.sqrt(len(ratios)), np.abs(ratios)
            self._yaw, self._yaw_error = yaw, 1.25 * spread(misses) / root
            # Matching short steps has a bias of its own, which more of them do not remove.
            self.scale = float(np.median(sizes)), math.hypot(1.25 * spread(sizes) / root, 0.01)

    def findings(self, body: str) -> Iterator[Finding]:
        """A mirrored or a turned scanner, with the transform from `body` that is right."""
        sensor = self._sensor
        stated = math.atan2(sensor.axes[1, 0], sensor.axes[0, 0])
        turn = 0.0 if self._yaw is None else math.remainder(self._yaw - stated, math.tau)
        is_turned = self._yaw is not None and abs(turn) > max(_SMALL_TURN, 4.0 * self._yaw_error)
        if not (self._mirrored or is_turned):
            return
        if is_turned and squared_off(turn) and abs(squared_off(turn) - turn) < _SMALL_TURN:
            turn = squared_off(turn)
        axes: FloatArray = euler2mat(math.pi * self._flipped, 0.0, stated + turn * is_turned)
        values = " ".join(f"{value:g}" for value in mount_values(sensor, axes))
        cure = f"Correct its transform. Offline: --static-tf {body} {sensor.stream.frame} {values}"
        if self._mirrored:
            evidence = f"In {self._pairs} pairs of scans it turns against the robot: it is upside "
            evidence += "down, or its beams are listed in the wrong order."
            yield Finding("lidar_mirrored", sensor.name, evidence, cure)
        else:
            evidence = f"In {self._pairs} pairs of scans the motion shows it turned by "
            evidence += f"{math.degrees(turn):+.1f}° from "
            evidence += "straight ahead." if sensor.mount is None else "what its transform says."
            yield Finding("lidar_turned", sensor.name, evidence, cure, abs(turn) > _LARGE_TURN)
