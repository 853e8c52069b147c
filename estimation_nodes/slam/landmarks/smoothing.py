"""The final path: every pose fitted again to the final map, with the final calibration."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import invert_positive
from estimation_nodes.filters.kernels.kinematics import range_bearing, range_bearing_jacobian
from estimation_nodes.geometry.se2 import between, compose, wrap_angle
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.jacobians import pose_jacobian
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import Path, View
from estimation_nodes.slam.landmarks.odometry import OdometryTrack, integrate
from estimation_nodes.slam.landmarks.records import SOFT_GATE

_ITERATIONS = 8
# Information that ties each pose to the filter's, so that a path without sightings is solvable.
_ANCHOR = 1e-3
_ROUNDING_VARIANCE = 1e-9


@dataclass(frozen=True)
class Chain:
    """Odometry between moments: `steps` (k - 1, 3) and their `information` (k - 1, 3, 3)."""

    steps: FloatArray
    information: FloatArray

    @classmethod
    def of(cls, track: OdometryTrack, times: FloatArray, calibration: Calibration) -> "Chain":
        """Across a jump it says next to nothing."""
        chain = cls(*_chain(track.rows, times, calibration.terms, calibration.motion_variances()))
        broken = np.searchsorted(times, track.jumps, side="right") - 1
        chain.information[broken[(broken >= 0) & (broken < len(times) - 1)]] = 1e-6 * np.eye(3)
        return chain


def smooth_path(
    path: Path, views: list[View], chain: Chain, landmarks: LandmarkMap, calibration: Calibration
) -> FloatArray:
    """The poses (k, 3) of `views` that fit odometry and sightings best, by robust Gauss-Newton."""
    rows = landmarks.rows_of(path.labels)
    owners = np.repeat(np.arange(len(views)), [len(view.polar) for view in views])[rows >= 0]
    polar, variances, _ = calibration.correct(np.concatenate([v.polar for v in views])[rows >= 0])
    points, mounts = landmarks.positions[rows[rows >= 0]], np.array([view.mount for view in views])
    poses = path.poses.copy()
    for iteration in range(_ITERATIONS):
        bands, gradient = np.zeros((6, poses.size)), np.zeros(poses.size)
        bands[0] = _ANCHOR
        _add_odometry(poses, chain.steps, chain.information, bands, gradient)
        # The loss is convex at first, because the map may have moved far since a pose was made.
        convex = iteration < _ITERATIONS // 2
        _add_sightings(poses, mounts, owners, points, polar, variances, convex, bands, gradient)
        poses += solveh_banded(bands, gradient, lower=True).reshape(-1, 3)
    return poses


def fill_path(
    stamps: FloatArray,
    times: FloatArray,
    poses: FloatArray,
    rows: FloatArray,
    calibration: Calibration,
) -> FloatArray:
    """Poses at the sorted `stamps`, by odometry from the `poses` at `times` on either side."""
    moments = np.union1d(stamps, times)
    reckoned = _reckon(rows, moments, calibration.terms)
    before = (np.searchsorted(times, stamps, side="right") - 1).clip(min=0)
    at_stamps, at_times = (reckoned[np.searchsorted(moments, each)] for each in (stamps, times))
    return _blend(stamps, at_stamps, before, times, at_times, poses)


@kernel
def _chain(
    rows: FloatArray, times: FloatArray, terms: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    count = len(times) - 1
    steps, information = np.empty((count, 3)), np.zeros((count, 3, 3))
    for index in range(count):
        step, _, noises = integrate(rows, times[index], times[index + 1], terms, variances)
        steps[index, 0], steps[index, 1], steps[index, 2] = step
        for row in range(3):
            for column in range(3):
                noises[0, row, column] += noises[1, row, column] + noises[2, row, column]
            noises[0, row, row] += _ROUNDING_VARIANCE
        invert_positive(noises[0], information[index])
    return steps, information


@kernel
def _reckon(rows: FloatArray, times: FloatArray, terms: FloatArray) -> FloatArray:
    poses, pose, variances = np.zeros((len(times), 3)), (0.0, 0.0, 0.0), np.zeros(3)
    for index in range(1, len(times)):
        pose = compose(pose, integrate(rows, times[index - 1], times[index], terms, variances)[0])
        poses[index, 0], poses[index, 1], poses[index, 2] = pose
    return poses


@kernel
def _pose(poses: FloatArray, index: int) -> tuple[float, float, float]:
    return poses[index, 0], poses[index, 1], poses[index, 2]


@kernel
def _blend(
    stamps: FloatArray,
    at_stamps: FloatArray,
    before: IntArray,
    times: FloatArray,
    at_times: FloatArray,
    poses: FloatArray,
) -> FloatArray:
    filled = np.empty((len(stamps), 3))
    for index in range(len(stamps)):
        first, here = before[index], _pose(at_stamps, index)
        second = min(first + 1, len(times) - 1)
        early = compose(_pose(poses, first), between(_pose(at_times, first), here))
        late = compose(_pose(poses, second), between(_pose(at_times, second), here))
        span = times[second] - times[first]
        share = max(stamps[index] - times[first], 0.0) / span if span > 0.0 else 0.0
        filled[index, 0] = early[0] + share * (late[0] - early[0])
        filled[index, 1] = early[1] + share * (late[1] - early[1])
        filled[index, 2] = wrap_angle(early[2] + share * wrap_angle(late[2] - early[2]))
    return filled


@kernel
def _add_term(
    first: int,
    J: FloatArray,
    weight: FloatArray,
    error: FloatArray,
    bands: FloatArray,
    gradient: FloatArray,
) -> None:
    """Add a residual to the banded normal equations. J's columns start at the unknown `first`."""
    for row in range(J.shape[1]):
        for a in range(len(J)):
            for b in range(len(J)):
                factor = J[a, row] * weight[a, b]
                gradient[first + row] += factor * error[b]
                for column in range(row + 1):
                    bands[row - column, first + column] += factor * J[b, column]


@kernel
def _add_odometry(
    poses: FloatArray,
    steps: FloatArray,
    information: FloatArray,
    bands: FloatArray,
    gradient: FloatArray,
) -> None:
    J, error = np.zeros((3, 6)), np.empty(3)
    J[2, 2], J[2, 5] = -1.0, 1.0
    for index in range(len(steps)):
        x, y, yaw = between(_pose(poses, index), _pose(poses, index + 1))
        cos, sin = math.cos(poses[index, 2]), math.sin(poses[index, 2])
        J[0, 0], J[0, 1], J[0, 2], J[0, 3], J[0, 4] = -cos, -sin, y, cos, sin
        J[1, 0], J[1, 1], J[1, 2], J[1, 3], J[1, 4] = sin, -cos, -x, -sin, cos
        error[0], error[1] = steps[index, 0] - x, steps[index, 1] - y
        error[2] = wrap_angle(steps[index, 2] - yaw)
        _add_term(3 * index, J, information[index], error, bands, gradient)


@kernel
def _add_sightings(
    poses: FloatArray,
    mounts: FloatArray,
    owners: IntArray,
    points: FloatArray,
    polar: FloatArray,
    variances: FloatArray,
    convex: bool,
    bands: FloatArray,
    gradient: FloatArray,
) -> None:
    J, weight, error = np.empty((2, 3)), np.zeros((2, 2)), np.empty(2)
    for seen in range(len(owners)):
        body = _pose(poses, owners[seen])
        sensor = compose(body, _pose(mounts, owners[seen]))
        distance, bearing = range_bearing(sensor, points[seen, 0], points[seen, 1])
        slope = range_bearing_jacobian(sensor, points[seen, 0], points[seen, 1])
        pose_jacobian(slope, sensor[0] - body[0], sensor[1] - body[1], J)
        error[0], error[1] = polar[seen, 0] - distance, wrap_angle(polar[seen, 1] - bearing)
        square = error[0] ** 2 / variances[seen, 0] + error[1] ** 2 / variances[seen, 1]
        trust = 1.0 / (1.0 + square / SOFT_GATE)
        trust = math.sqrt(trust) if convex else trust
        weight[0, 0], weight[1, 1] = trust / variances[seen, 0], trust / variances[seen, 1]
        _add_term(3 * owners[seen], J, weight, error, bands, gradient)
