"""Odometry as a track through time, and the calibrated motion between any two moments of it."""

import math
from typing import NamedTuple

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.slam.landmarks.calibration import LEAD, ODOMETRY_TERMS, Calibration
from estimation_nodes.slam.landmarks.jacobians import swing

_MAX_LEAD = 1.0
# Speeds are taken over this many seconds to either side, because single samples are noisy.
_SPEED_WINDOW = 0.1
# Slower than this, in m/s plus rad/s, the heading drifts by the motion and not by the time.
_CREEP = 0.05
# A standing robot is not quite certain either: it may be pushed.
_STANDING_SHARE = 1e-3


class Motion(NamedTuple):
    """A `step` (x, y, yaw) in the body frame at its start.

    `slopes` (3, 7) is its derivative by odometry's terms of the calibration, and `noises` (3, 3, 3)
    holds its covariances from travel, drift and turning.
    """

    step: Pose2
    slopes: FloatArray
    noises: FloatArray


class OdometryTrack:
    """Rows of time in seconds, and the sums of forward, sideways and turning motion until then.

    `jumps` are the times just after which the robot moved in a way that odometry did not see.
    """

    def __init__(self) -> None:
        self._rows = np.empty((1024, 4))
        self._count = 0
        self._sums = (0.0, 0.0, 0.0)
        self.jumps: list[float] = []

    @property
    def rows(self) -> FloatArray:
        """(n, 4)."""
        return self._rows[: self._count]

    def append(self, time: float, forward: float, sideways: float, turn: float) -> None:
        """Add the motion since the last row, in the body's axes halfway through it."""
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        sums = self._sums
        self._sums = sums = (sums[0] + forward, sums[1] + sideways, sums[2] + turn)
        self._rows[self._count] = (time, *sums)
        self._count += 1

    def forget_before(self, time: float) -> None:
        """Free the rows that no motion from `time` on needs."""
        old = int(np.searchsorted(self.rows[:, 0], time - _MAX_LEAD - _SPEED_WINDOW)) - 1
        if old > self._count // 2:
            self._rows[: self._count - old] = self._rows[old : self._count]
            self._count -= old
            self.jumps = [each for each in self.jumps if each >= time]

    def has_moved(self, start: float, end: float) -> bool:
        """Whether odometry shows any motion to speak of between two times."""
        rows = self.rows
        return math.dist(_sums_at(rows, start)[:3], _sums_at(rows, end)[:3]) > 0.01 * (end - start)

    def motion(self, start: float, end: float, calibration: Calibration) -> Motion:
        """How the body moved between two times."""
        variances = calibration.motion_variances()
        return Motion(
            *integrate(self._rows[: self._count], start, end, calibration.terms, variances)
        )


@kernel
def _sums_at(rows: FloatArray, time: float) -> tuple[float, float, float, int]:
    """The sums at `time`, and the next row. The last speed holds on for a short while."""
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle, 0] <= time else (low, middle)
    if low == 0 or len(rows) == 1:
        return rows[0, 1], rows[0, 2], rows[0, 3], low
    after = before = low - 1
    if low < len(rows):
        after = low
    else:
        time = min(time, rows[after, 0] + 3.0 * _SPEED_WINDOW)
        while before > 0 and rows[after, 0] - rows[before, 0] < _SPEED_WINDOW:
            before -= 1
    share = (time - rows[before, 0]) / max(rows[after, 0] - rows[before, 0], 1e-9)
    return (
        rows[before, 1] + share * (rows[after, 1] - rows[before, 1]),
        rows[before, 2] + share * (rows[after, 2] - rows[before, 2]),
        rows[before, 3] + share * (rows[after, 3] - rows[before, 3]),
        low,
    )


@kernel
def _speeds_at(rows: FloatArray, time: float) -> tuple[float, float, float]:
    early, late = _sums_at(rows, time - _SPEED_WINDOW), _sums_at(rows, time + _SPEED_WINDOW)
    span = 2.0 * _SPEED_WINDOW
    return (late[0] - early[0]) / span, (late[1] - early[1]) / span, (late[2] - early[2]) / span


@kernel
def integrate(
    rows: FloatArray, start: float, end: float, terms: FloatArray, variances: FloatArray
) -> tuple[Pose2, FloatArray, FloatArray]:
    """The fields of a `Motion`.

    Errors are summed as small motions about the starting point, where they need no propagation,
    and are moved to the end point once.
    """
    lead = min(max(terms[LEAD], -_MAX_LEAD), _MAX_LEAD)
    time, end = start - lead, end - lead
    slopes, noises = np.zeros((3, ODOMETRY_TERMS)), np.zeros((3, 3, 3))
    x = y = yaw = 0.0
    slopes[0, LEAD], slopes[1, LEAD], slopes[2, LEAD] = _speeds_at(rows, time)
    before = _sums_at(rows, time)
    while time < end:
        # Pieces of a tenth of a second follow a curve closely, and average out jitter.
        following = rows[before[3], 0] if before[3] < len(rows) else end
        until = min(max(time + _SPEED_WINDOW, min(following, time + 0.02 * (end - start))), end)
        after = _sums_at(rows, until)
        forward, sideways, turn = after[0] - before[0], after[1] - before[1], after[2] - before[2]
        curve = abs(turn) * forward / (abs(forward) + 0.05 * abs(turn) + 1e-12)
        ahead = forward * (1.0 + terms[0]) - terms[1] * curve - terms[2] * turn
        aside = sideways + terms[3] * turn
        turned = turn * (1.0 + terms[4]) + terms[5] * forward
        cos, sin = math.cos(yaw + 0.5 * turned), math.sin(yaw + 0.5 * turned)
        dx, dy = cos * ahead - sin * aside, sin * ahead + cos * aside
        spin = (y + 0.5 * dy, -x - 0.5 * dx, 1.0)
        along, across = (cos, sin, 0.0), (-sin, cos, 0.0)
        standing = _STANDING_SHARE * (until - time)
        travel = math.hypot(forward, sideways) + 0.1 * abs(turn) + standing
        moving = min(until - time, travel / _CREEP)
        for row in range(3):
            slopes[row, 0] += along[row] * forward
            slopes[row, 1] -= along[row] * curve
            slopes[row, 2] -= along[row] * turn
            slopes[row, 3] += across[row] * turn
            slopes[row, 4] += spin[row] * turn
            slopes[row, 5] += spin[row] * forward
            for column in range(3):
                shift = along[row] * along[column] + 0.25 * across[row] * across[column]
                noises[0, row, column] += variances[0] * travel * shift
                noises[1, row, column] += variances[1] * moving * spin[row] * spin[column]
                noises[2, row, column] += variances[2] * abs(turn) * spin[row] * spin[column]
        x, y, yaw, time, before = x + dx, y + dy, yaw + turned, until, after
    for term in range(ODOMETRY_TERMS):
        slopes[0, term] -= y * slopes[2, term]
        slopes[1, term] += x * slopes[2, term]
    forward, sideways, turn = _speeds_at(rows, end)
    slopes[0, LEAD] -= math.cos(yaw) * forward - math.sin(yaw) * sideways
    slopes[1, LEAD] -= math.sin(yaw) * forward + math.cos(yaw) * sideways
    slopes[2, LEAD] -= turn
    for part in range(3):
        swing(noises[part], x, y)
    return (x, y, yaw), slopes, noises
