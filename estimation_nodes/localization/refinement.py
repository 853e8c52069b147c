"""The reported pose: the filter's belief, carried on by odometry and sharpened by scan matching."""

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.lidar.matcher import SIGMA, match_scan
from estimation_nodes.lidar.outline import make_outline
from estimation_nodes.localization.fit import FEWEST_RETURNS
from estimation_nodes.models.odometry_motion import Alphas

# The matcher takes every point as independent; a map's errors are shared by whole walls.
_INDEPENDENT_POINTS = 10.0
_LEAST_MATCH_FIT = 0.25
# No prior is tighter than this, however small the cloud or the odometry's noise.
_PRIOR_FLOOR = np.diag(np.square([0.03, 0.03, 0.02]))


class Refiner:
    """Matches scans to one map."""

    def __init__(self, surfaces: OccupancyGrid) -> None:
        self._surfaces = surfaces
        self._sigma = max(SIGMA, 0.5 * surfaces.resolution)
        self._reach = max(0.2, 2.0 * surfaces.resolution)

    def refine(self, guess: Pose2, prior: FloatArray, scan: BodyScan) -> tuple[Pose2, FloatArray]:
        """Pose and (3, 3) covariance after matching, or the arguments where the match is poor."""
        if len(scan.points) < FEWEST_RETURNS:
            return guess, prior
        outline = make_outline(scan.points, scan.origin, self._surfaces.resolution)
        optimism = max(1.0, len(outline.points) / _INDEPENDENT_POINTS)
        information = _inverse(prior + _PRIOR_FLOOR)
        match = match_scan(
            self._surfaces, outline, guess, optimism * information, self._reach, self._sigma
        )
        if match.fit < _LEAST_MATCH_FIT:
            return guess, prior
        return match.pose, _inverse(information + match.information / optimism)


@kernel
def predict(
    pose: Pose2, covariance: FloatArray, step: Pose2, alphas: Alphas
) -> tuple[Pose2, FloatArray]:
    """A Gaussian pose after `step`, with the noise of `alphas` taken as equal in all directions."""
    moved = compose(pose, step)
    lever = (pose[1] - moved[1], moved[0] - pose[0], 0.0)
    travel, turn = step[0] ** 2 + step[1] ** 2, step[2] ** 2
    position_noise = alphas[2] * travel + alphas[3] * turn
    noise = (position_noise, position_noise, alphas[0] * turn + 2.0 * alphas[1] * travel)
    grown = np.empty((3, 3))
    for row in range(3):
        for column in range(3):
            grown[row, column] = (
                covariance[row, column]
                + lever[row] * covariance[2, column]
                + lever[column] * (covariance[row, 2] + lever[row] * covariance[2, 2])
            )
        grown[row, row] += noise[row]
    return moved, grown


@kernel
def _inverse(matrix: FloatArray) -> FloatArray:
    """Of a symmetric positive definite (3, 3) matrix, by cofactors: a tenth of numpy's time."""
    inverse = np.empty((3, 3))
    for row in range(3):
        for column in range(3):
            a, b, c, d = (row + 1) % 3, (row + 2) % 3, (column + 1) % 3, (column + 2) % 3
            inverse[row, column] = matrix[a, c] * matrix[b, d] - matrix[a, d] * matrix[b, c]
    determinant = 0.0
    for column in range(3):
        determinant += matrix[0, column] * inverse[0, column]
    for row in range(3):
        for column in range(3):
            inverse[row, column] /= determinant
    return inverse
