"""Scaled sigma points and the unscented transform (Julier 2002): points out, their images in.

Sums run over differences from the centre point, so the huge negative centre weight of a small
alpha never appears, and covariances are positive whenever beta and kappa are not negative.
`angles` is a boolean per output: differences of those are wrapped, and so is their mean.
"""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import arithmetic, solve_upper, square_root
from estimation_nodes.geometry.se2 import wrap_angle


@kernel
def sigma_weights(
    size: int, alpha: float, beta: float, kappa: float
) -> tuple[FloatArray, FloatArray]:
    """The textbook weights (2n + 1,) of the mean and of the covariance."""
    scale = alpha * alpha * (size + kappa)
    of_mean = np.full(2 * size + 1, 0.5 / scale)
    of_mean[0] = 1.0 - size / scale
    of_covariance = of_mean.copy()
    of_covariance[0] += 1.0 - alpha * alpha + beta
    return of_mean, of_covariance


@kernel
def sigma_points(
    x: FloatArray, P: FloatArray, alpha: float, kappa: float
) -> tuple[bool, FloatArray, FloatArray]:
    """Whether P is positive semidefinite, the points (2n + 1, n), and P's lower root L.

    The points are x, then x + c L[:, j], then x - c L[:, j], with c = alpha sqrt(n + kappa).
    """
    lower = np.zeros_like(P)
    usable = square_root(P, lower) >= 0
    return usable, points_from_root(x, lower, alpha, kappa), lower


@kernel
def points_from_root(x: FloatArray, lower: FloatArray, alpha: float, kappa: float) -> FloatArray:
    """The sigma points (2n + 1, n) of a covariance given by its lower root."""
    size = len(x)
    spread = alpha * math.sqrt(size + kappa)
    points = np.empty((2 * size + 1, size))
    for state in range(size):
        points[0, state] = x[state]
        for axis in range(size):
            points[1 + axis, state] = x[state] + spread * lower[state, axis]
            points[1 + size + axis, state] = x[state] - spread * lower[state, axis]
    return points


@kernel
def transform(
    images: FloatArray, alpha: float, beta: float, kappa: float, angles: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Mean (m,) and covariance (m, m) from the images (2n + 1, m) of the sigma points."""
    mean, slopes, covariance = _split(images, alpha, beta, kappa, angles)
    _add_squares(slopes, 1.0, covariance)
    return mean, covariance


@kernel
def linearize(
    lower: FloatArray,
    images: FloatArray,
    alpha: float,
    beta: float,
    kappa: float,
    angles: BoolArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The transform as a linear model: mean (m,), slope A (m, n) and residual covariance (m, m).

    The transform's covariance is A P A' + residual and its cross-covariance is P A'. So the
    Kalman kernels, given A as H or F and the residual added to R or Q, are the UKF and its
    smoother (Lefebvre, Bruyninckx and De Schutter 2002).
    """
    mean, slopes, residual = _split(images, alpha, beta, kappa, angles)
    solve_upper(lower, slopes)
    slope = np.empty((slopes.shape[1], slopes.shape[0]))
    for row in range(slope.shape[0]):
        for column in range(slope.shape[1]):
            slope[row, column] = slopes[column, row]
    return mean, slope, residual


@kernel
def _split(
    images: FloatArray, alpha: float, beta: float, kappa: float, angles: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean, the odd part (A L)' of the images, and the covariance of their even part."""
    size, count = len(images) // 2, images.shape[1]
    scale = 1.0 / (alpha * math.sqrt(size + kappa))
    mean, slopes = np.empty(count), np.empty((size, count))
    bends, residual = np.empty((size + 1, count)), np.zeros((count, count))
    for output in range(count):
        shift = 0.0
        for axis in range(size):
            ahead = images[1 + axis, output] - images[0, output]
            behind = images[1 + size + axis, output] - images[0, output]
            if angles[output]:
                ahead, behind = wrap_angle(ahead), wrap_angle(behind)
            slopes[axis, output] = 0.5 * scale * (ahead - behind)
            bends[axis, output] = 0.5 * scale * (ahead + behind)
            shift += scale * bends[axis, output]
        bends[size, output] = shift
        centre = images[0, output] + shift
        mean[output] = wrap_angle(centre) if angles[output] else centre
    _add_squares(bends[:size], 1.0, residual)
    _add_squares(bends[size:], beta - alpha * alpha, residual)
    return mean, slopes, residual


@arithmetic
def _add_squares(rows: FloatArray, weight: float, total: FloatArray) -> None:
    for row in range(len(total)):
        for column in range(row + 1):
            value = 0.0
            for inner in range(len(rows)):
                value += rows[inner, row] * rows[inner, column]
            total[row, column] += weight * value
            total[column, row] = total[row, column]
