"""How errors of a planar pose and of a point carry through motions and sightings."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.slam.landmarks.records import lean


@lean
def swing(covariance: FloatArray, dx: float, dy: float) -> None:
    """Carry a pose's covariance, the first three rows and columns, over a move by (dx, dy)."""
    for index in range(covariance.shape[1]):
        covariance[0, index] -= dy * covariance[2, index]
        covariance[1, index] += dx * covariance[2, index]
    for index in range(len(covariance)):
        covariance[index, 0] -= dy * covariance[index, 2]
        covariance[index, 1] += dx * covariance[index, 2]


def rotation(yaw: float) -> FloatArray:
    """(3, 3): takes an error in x, y and yaw from the body's axes to the map's."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


@lean
def turn_rows(matrix: FloatArray, cos: float, sin: float) -> None:
    """Turn the first two rows, in place."""
    for column in range(matrix.shape[1]):
        x, y = matrix[0, column], matrix[1, column]
        matrix[0, column], matrix[1, column] = cos * x - sin * y, sin * x + cos * y


@lean
def turn_covariance(covariance: FloatArray, cos: float, sin: float) -> None:
    """Take a pose's covariance (3, 3) from the body's axes to the map's, in place."""
    turn_rows(covariance, cos, sin)
    for row in range(3):
        x, y = covariance[row, 0], covariance[row, 1]
        covariance[row, 0], covariance[row, 1] = cos * x - sin * y, sin * x + cos * y


@lean
def pose_jacobian(
    slope: tuple[float, float, float, float], lever_x: float, lever_y: float, H: FloatArray
) -> None:
    """Write the first three columns of H, from `range_bearing_jacobian` and the body-sensor arm."""
    H[0, 0], H[0, 1], H[0, 2] = -slope[0], -slope[1], slope[0] * lever_y - slope[1] * lever_x
    H[1, 0], H[1, 1], H[1, 2] = -slope[2], -slope[3], slope[2] * lever_y - slope[3] * lever_x - 1.0


@lean
def add_projected(
    slope: tuple[float, float, float, float], xx: float, xy: float, yy: float, block: FloatArray
) -> None:
    """Add a point's covariance, as range and bearing see it, to `block` (2, 2)."""
    a, b, c, d = slope
    block[0, 0] += a * a * xx + 2.0 * a * b * xy + b * b * yy
    block[1, 1] += c * c * xx + 2.0 * c * d * xy + d * d * yy
    block[0, 1] += a * c * xx + (a * d + b * c) * xy + b * d * yy
    block[1, 0] = block[0, 1]
