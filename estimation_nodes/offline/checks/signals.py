"""Robust arithmetic on sampled signals. Planar vectors are complex numbers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray

_ABSURD = 1e12  # No sensor reads this, and its square is still finite.
_MAX_WINDOWS = 20_000
_BUNCH = 16  # readings


class Signal:
    """Finite `values` (n,) at rising `times` (n,) in seconds, n > 1, and straight in between."""

    def __init__(self, times: FloatArray, values: AnyArray) -> None:
        self.times, self.values, self.interval = times, values, usual_interval(times)
        steps = np.diff(times)
        self._areas = np.append(0.0, np.cumsum(steps * (values[1:] + values[:-1]) / 2.0))
        self._blind = np.append(0.0, np.cumsum(steps * (steps > max(0.5, 2.5 * self.interval))))

    def integral(self, starts: Any, ends: Any) -> Any:
        """From each start to its end; NaN across a gap, or outside the signal."""
        blind = np.interp(ends, self.times, self._blind, np.nan, np.nan)
        blind = blind - np.interp(starts, self.times, self._blind, np.nan, np.nan)
        return np.where(blind == 0.0, self.total(ends) - self.total(starts), np.nan)

    def total(self, times: Any) -> Any:
        """The integral from the first sample, with gaps bridged."""
        times = np.clip(times, self.times[0], self.times[-1])
        before = np.searchsorted(self.times, times, "right") - 1
        mean = (self.values[before] + self.at(times)) / 2.0
        return self._areas[before] + mean * (times - self.times[before])

    def mean(self, starts: FloatArray, length: float) -> AnyArray:
        """Over `length` seconds from each start."""
        return np.asarray(self.integral(starts, starts + length) / length)

    def at(self, times: Any) -> Any:
        """The value at these times."""
        return np.interp(times, self.times, self.values)

    def windows(self, length: float) -> FloatArray:
        """The starts of windows that do not overlap, spread over the signal."""
        step = max(length, (self.times[-1] - self.times[0]) / _MAX_WINDOWS)
        return np.arange(self.times[0], self.times[-1] - length, step)


def rate_of(times: FloatArray, steps: AnyArray) -> Signal:
    """The rate that makes `steps` (n - 1,) between `times` (n,), n > 2."""
    return Signal((times[1:] + times[:-1]) / 2.0, steps / np.diff(times))


@dataclass(frozen=True)
class Motion:
    """The body's planar `velocity`, complex and in its own frame, and its `turn_rate`."""

    velocity: Signal
    turn_rate: Signal | None

    def travel(self, starts: Any, ends: Any) -> Any:
        """Metres driven, whichever way."""
        speed = Signal(self.velocity.times, np.abs(self.velocity.values))
        return speed.total(ends) - speed.total(starts)

    def turning(self, starts: Any, ends: Any) -> Any:
        """Radians turned in the end, without sign."""
        if self.turn_rate is None:
            return np.zeros_like(starts)
        return np.abs(self.turn_rate.total(ends) - self.turn_rate.total(starts))

    def shift(self, starts: Any, ends: Any, heading: Signal, lever: complex = 0j) -> Any:
        """How far the point `lever` of the body moves, in the frame of the unwrapped `heading`."""
        times = self.velocity.times
        moved = Signal(times, self.velocity.values * np.exp(1j * heading.at(times)))
        swing = np.exp(1j * heading.at(ends)) - np.exp(1j * heading.at(starts))
        return moved.integral(starts, ends) + lever * swing + 0.0 * heading.integral(starts, ends)

    def heading(self) -> Signal:
        """The integral of the turn rate, from zero."""
        rate = self.turn_rate or Signal(self.velocity.times, 0.0 * self.velocity.times)
        return Signal(rate.times, rate.total(rate.times))


class Turns(NamedTuple):
    """What a `witness` saw the robot turn, in radians, between each start and end."""

    witness: str
    starts: FloatArray
    ends: FloatArray
    angles: FloatArray


class Line(NamedTuple):
    """`slope` is the same line whichever signal is taken to be the noisy one."""

    slope: float
    intercept: float
    correlation: float


def fit_line(x: FloatArray, y: FloatArray, least_spread: float) -> Line | None:
    """Without NaN and the worst twentieth. None if `x` varies less than `least_spread`."""
    known = np.isfinite(x + y)
    x, y = x[known], y[known]
    for _ in range(2):
        if len(x) < 8 or x.std() < least_spread or not y.std() > 0.0:
            return None
        correlation = float(np.corrcoef(x, y)[0, 1])
        slope = math.copysign(y.std() / x.std(), correlation)
        line = Line(slope, float(y.mean() - slope * x.mean()), correlation)
        misses = np.abs(y - slope * x - line.intercept)
        near = misses <= max(np.quantile(misses, 0.95), 3.0 * misses.mean())
        x, y = x[near], y[near]
    return line


def compare(reference: Signal, other: Signal, least_spread: float = 0.03) -> Line | None:
    """`other` against `reference`, averaged over windows that a small delay does not upset."""
    length = max(1.0, 4.0 * max(reference.interval, other.interval))
    starts = reference.windows(length / 2.0)
    return fit_line(reference.mean(starts, length), other.mean(starts, length), least_spread)


def are_numbers(values: FloatArray) -> AnyArray:
    """The mask of the rows of (n, k) that hold nothing NaN, infinite or absurd."""
    return np.asarray((np.abs(values) < _ABSURD).all(axis=1))


def usual_interval(times: FloatArray) -> float:
    """The median step of rising times; or the mean over a few, where they come in bunches."""
    if is_bunched(times):
        return _mean_interval(times)
    return float(np.median(np.diff(times))) if len(times) > 1 else math.inf


def is_bunched(times: FloatArray) -> bool:
    """Whether most steps are far shorter than the readings' pace."""
    return len(times) > 4 * _BUNCH and bool(np.median(np.diff(times)) < _mean_interval(times) / 4)


def _mean_interval(times: FloatArray) -> float:
    return float(np.median(times[_BUNCH:] - times[:-_BUNCH])) / _BUNCH


def spread(values: AnyArray) -> float:
    """A standard deviation that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def running_median(values: FloatArray, width: int = 5) -> FloatArray:
    """Along the first axis of (n, k)."""
    return np.asarray(median_filter(values, (width, 1), mode="mirror"))


def spikes_in(values: FloatArray, floor: float) -> AnyArray:
    """The mask of `values` (n, k) that stand alone, far outside the noise and beyond `floor`."""
    misses = np.abs(values - running_median(values))
    return np.asarray(misses > np.maximum(floor, 12.0 * np.quantile(misses, 0.8, axis=0)))


def jumps_in(times: FloatArray, points: FloatArray, floor: Any) -> tuple[IntArray, FloatArray]:
    """The rows of `points` (n, 2) that the speed around them does not lead to, and by how far."""
    steps, lengths = np.diff(points, axis=0), np.diff(times)[:, None]
    expected = running_median(steps / lengths, 7) * lengths
    misses = np.linalg.norm(steps - expected, axis=1)
    allowed = np.maximum(floor, 8.0 * np.median(misses)) + 2.0 * np.linalg.norm(expected, axis=1)
    rows = np.flatnonzero((misses > allowed) & (lengths[:, 0] < 3.5 * usual_interval(times)))
    return rows + 1, misses[rows]


def repeats_in(values: FloatArray, least: int) -> tuple[IntArray, IntArray]:
    """First and last rows of each run of `least` or more equal rows of `values` (n, k)."""
    changes = np.flatnonzero((values[1:] != values[:-1]).any(axis=1)) + 1
    firsts, lasts = np.append(0, changes), np.append(changes, len(values)) - 1
    long = lasts - firsts + 1 >= least
    return firsts[long], lasts[long]


def mean_direction(vectors: AnyArray) -> tuple[float, FloatArray]:
    """The median angle of complex `vectors`, and each one's angle from it."""
    rough = np.angle(np.exp(1j * np.angle(vectors)).sum())
    angle = math.remainder(rough + np.median(np.angle(vectors * np.exp(-1j * rough))), math.tau)
    return angle, np.angle(vectors * np.exp(-1j * angle))
