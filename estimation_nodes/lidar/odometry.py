"""Wheel odometry, corrected at every scan by matching against the last few metres of map."""

import math
from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.errors import LimitError
from estimation_nodes.geometry.se2 import Pose2, between, compose
from estimation_nodes.lidar.conflicts import count_conflicts
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.matcher import SIGMA, Match, match_scan
from estimation_nodes.lidar.outline import Outline

# Standard deviations per motion: travel from travel, turn from travel, travel from turn, and turn
# from turn. These are GMapping's srr, srt, str and stt.
WheelNoise = tuple[float, float, float, float]

MIN_POINTS = 10
_KEY_TRAVEL, _KEY_TURN = 0.35, 0.3
_KEYS_PER_MAP = 60
# Scans and odometry are never stamped quite alike, however small the step.
_TIMING_TRAVEL, _TIMING_TURN = 0.01, 0.02
_REACH = 0.2
# Shares of the usual fit below which other steps are searched, and below which none is believed.
_SUSPECT_FIT, _DOUBTFUL_FIT = 0.8, 0.55
_MAX_DOUBTS = 2
_SEARCH_TURNS = (0.15, -0.15, 0.3, -0.3, 0.5, -0.5, 0.75, -0.75, 1.0, -1.0)
_SEARCH_SHIFTS = ((0.4, 0.0), (-0.4, 0.0), (0.0, 0.4), (0.0, -0.4))
_SEARCH_PRIOR = np.diag([0.3**-2, 0.3**-2, 0.3**-2])
_SEARCH_MARGIN = 0.15
_REFUTING_POINTS, _REFUTING_SHARE = 5, 0.1
_REVERSE_MARGIN = 0.05
_PROOF_OF_REVERSING = 0.2
# A longer step between two scans is a restart of the odometry, or a wild value.
_MAX_STEP = 50.0
# Noise in the normals gives any direction about this share of a scan's information.
_OPEN_SHARE = 0.003
_HELD = 1e8


@dataclass(frozen=True, slots=True)
class TrackedPose:
    """`pose` is in a frame that starts as the odometry frame and drifts far less.

    `information` (3, 3) is the scan's, in that frame's axes, and `fit` its share of points on the
    local map. `overruled` says that the scan contradicted the wheels' step and replaced it. A
    `doubtful` scan fits far worse than those before it, and should not be drawn into a map.
    `open_directions` (k, 3) are the motions, in the body's axes, that the scan cannot tell apart.
    """

    pose: Pose2
    information: FloatArray
    fit: float
    overruled: bool = False
    doubtful: bool = False
    open_directions: FloatArray | None = None


class LidarOdometry:
    """Survives slips, stalled or jumping odometry, and wheels that count reversing as forward.

    Below `minimum_fit` a match is not believed, and the wheels' step is taken as it is.
    """

    def __init__(
        self,
        resolution: float = 0.05,
        noise: WheelNoise = (0.1, 0.2, 0.1, 0.2),
        sigma: float = SIGMA,
        minimum_fit: float = 0.1,
    ) -> None:
        self._noise, self._sigma, self._minimum_fit = noise, sigma, minimum_fit
        self._reach = max(_REACH, 2.0 * resolution)
        # Scans are matched in the older map, while the younger one fills to take its place.
        self._older, self._younger = OccupancyGrid(resolution), OccupancyGrid(resolution)
        self._keys = self._doubts = 0
        self._wheels: Pose2 | None = None
        self._pose = self._key_pose = self._last_step = (0.0, 0.0, 0.0)
        self._usual_fit = 0.0
        self._reversed_travel = 0.0
        self._reversing = False

    def add(self, odometry: Pose2, outline: Outline) -> TrackedPose:
        """Take the wheels' pose and the scan there."""
        if self._wheels is None:
            self._wheels = self._pose = odometry
        step = between(self._wheels, odometry)
        if math.hypot(step[0], step[1]) > _MAX_STEP:
            step, self._wheels = (0.0, 0.0, 0.0), odometry
        tracked = self._track(step, outline)
        if tracked.fit < _DOUBTFUL_FIT * self._usual_fit and self._doubts < _MAX_DOUBTS:
            # The fault is often in this one scan or its stamp, so the next starts from before it.
            self._doubts += 1
            return replace(tracked, doubtful=True)
        self._doubts, self._wheels = 0, odometry
        self._usual_fit += 0.2 * (tracked.fit - self._usual_fit)
        self._last_step, self._pose = between(self._pose, tracked.pose), tracked.pose
        x, y, turn = between(self._key_pose, self._pose)
        is_new = math.hypot(x, y) > _KEY_TRAVEL or abs(turn) > _KEY_TURN or tracked.fit < 0.3
        if is_new and len(outline.points) >= MIN_POINTS:
            self._remember(outline)
        return tracked

    def _track(self, step: Pose2, outline: Outline) -> TrackedPose:
        if self._keys and len(outline.points) >= MIN_POINTS:
            match = self._match_either_way(step, outline)
            overruled = self._reversing
            if match.fit < _SUSPECT_FIT * self._usual_fit:
                found = self._search(step, outline)
                least = max(match.fit + _SEARCH_MARGIN, _DOUBTFUL_FIT * self._usual_fit)
                if found.fit > least and self._refutes(found, match, outline, _REFUTING_SHARE):
                    match, overruled = found, True
            if match.fit >= self._minimum_fit:
                return self._settle(match, step, overruled, outline)
        pose = compose(self._pose, step)
        return TrackedPose(pose, np.zeros((3, 3)), 0.0, open_directions=np.eye(3))

    def _settle(self, match: Match, step: Pose2, overruled: bool, outline: Outline) -> TrackedPose:
        """Leave to the wheels what the scan leaves open, lest noise in the map drag the pose."""
        directions = _open_directions(match, outline)
        if directions is not None and not overruled:
            heading = np.array([match.pose[2]])
            prior = held_open(step_information(step, self._noise), directions, heading)[0]
            match = self._match(step, prior, outline)
        return TrackedPose(match.pose, match.information, match.fit, overruled, False, directions)

    def _match_either_way(self, step: Pose2, outline: Outline) -> Match:
        """Until the wheels have shown that they can count backwards, try both directions."""
        prior = step_information(step, self._noise)
        forward = self._match(step, prior, outline)
        self._reversed_travel = max(0.0, self._reversed_travel - step[0])
        if self._reversed_travel > _PROOF_OF_REVERSING:
            self._reversed_travel, self._reversing = math.inf, False
        elif step[0] > 0.5 * _TIMING_TRAVEL:
            backward = self._match((-step[0], -step[1], step[2]), prior, outline)
            if self._reversing:
                self._reversing = (
                    backward.cost < forward.cost and _open_directions(backward, outline) is None
                )
            elif backward.cost + _REVERSE_MARGIN * len(outline.points) < forward.cost:
                self._reversing = self._refutes(backward, forward, outline, 0.0)
            return backward if self._reversing else forward
        return forward

    def _refutes(self, rival: Match, match: Match, outline: Outline, share: float) -> bool:
        """Whether `rival` removes conflicts with the map, rather than only overlapping it more."""
        before, after = (
            count_conflicts(self._older, outline, each.pose) for each in (match, rival)
        )
        return before - 2 * after >= max(_REFUTING_POINTS, share * len(outline.points))

    def _search(self, step: Pose2, outline: Outline) -> Match:
        """The best fit from other steps: none, the last one again, other turns and shifts."""
        steps = [(0.0, 0.0, 0.0), self._last_step, step]
        steps += [(x, y, turn + more) for x, y, turn in steps[1:] for more in _SEARCH_TURNS]
        steps += [(step[0] + x, step[1] + y, step[2]) for x, y in _SEARCH_SHIFTS]
        matches = (self._match(each, _SEARCH_PRIOR, outline, 2.0) for each in steps)
        return min(matches, key=lambda match: match.cost)

    def _match(self, step: Pose2, prior: FloatArray, outline: Outline, wider: float = 1.0) -> Match:
        guess = compose(self._pose, step)
        return match_scan(self._older, outline, guess, prior, wider * self._reach, self._sigma)

    def _remember(self, outline: Outline) -> None:
        for grid in (self._older, self._younger):
            try:
                grid.insert(self._pose, outline)
            except LimitError:  # The robot has leapt away from all that the map holds.
                grid.clear()
        self._key_pose, self._keys = self._pose, self._keys + 1
        if self._keys % (_KEYS_PER_MAP // 2) == 0:
            self._older.clear()
            self._older, self._younger = self._younger, self._older


def held_open(prior: FloatArray, directions: FloatArray, headings: FloatArray) -> FloatArray:
    """(n, 3, 3): `prior`, made rigid along `directions` (k, 3) of bodies at `headings` (n,)."""
    turned = np.empty((len(headings), len(directions), 3))
    planar = np.exp(1j * headings)[:, None] * (directions[:, 0] + 1j * directions[:, 1])
    turned[..., 0], turned[..., 1], turned[..., 2] = planar.real, planar.imag, directions[:, 2]
    # Through the prior, so that the other directions are free to take their cheapest values.
    forces = turned @ prior
    forces /= np.linalg.norm(forces, axis=2, keepdims=True)
    return prior + _HELD * forces.swapaxes(1, 2) @ forces


def _open_directions(match: Match, outline: Outline) -> FloatArray | None:
    balanced, lever, is_firm = _balanced(match.information, outline.points)
    if is_firm:
        return None
    values, vectors = np.linalg.eigh(balanced)
    x, y, turn = vectors[:, values <= max(_OPEN_SHARE, values[0])]
    planar = (x + 1j * y) * np.exp(-1j * match.pose[2])
    return np.column_stack([planar.real, planar.imag, turn / lever])


@kernel
def _balanced(information: FloatArray, points: FloatArray) -> tuple[FloatArray, float, bool]:
    """`information` as shares of that on position, with turns as arcs at the points' mean range.

    Also that range, and whether every direction has its share: far quicker than eigenvalues.
    """
    lever = 1e-6
    for index in range(len(points)):
        lever += math.sqrt(points[index, 0] ** 2 + points[index, 1] ** 2) / len(points)
    balanced, total = np.empty((3, 3)), information[0, 0] + information[1, 1] + 1e-12
    for row in range(3):
        for column in range(3):
            balanced[row, column] = (
                information[row, column] / total / lever ** (row // 2 + column // 2)
            )
    xx, xy, xt = balanced[0, 0] - _OPEN_SHARE, balanced[0, 1], balanced[0, 2]
    yy, yt = balanced[1, 1] - _OPEN_SHARE - xy * xy / xx, balanced[1, 2] - xy * xt / xx
    tt = balanced[2, 2] - _OPEN_SHARE - xt * xt / xx - yt * yt / yy
    return balanced, lever, xx > 0.0 and yy > 0.0 and tt > 0.0


@kernel
def step_information(step: Pose2, noise: WheelNoise) -> FloatArray:
    """The inverse covariance (3, 3) of a wheel `step`. It is the same in any axes."""
    travel, turn = math.hypot(step[0], step[1]), abs(step[2])
    position = (_TIMING_TRAVEL + noise[0] * travel + noise[2] * turn) ** -2
    information = np.zeros((3, 3))
    information[0, 0] = information[1, 1] = position
    information[2, 2] = (_TIMING_TURN + noise[1] * travel + noise[3] * turn) ** -2
    return information
