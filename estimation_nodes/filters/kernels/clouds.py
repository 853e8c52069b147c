"""Gaussian noise, densities and moments over clouds of points (count, n)."""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.filters.kernels.algebra import arithmetic, log_gaussian
from estimation_nodes.geometry.se2 import wrap_angle


@arithmetic
def add_noise(
    points: FloatArray, lower: FloatArray, normals: FloatArray, angles: BoolArray
) -> None:
    """Add L times a row of `normals` to each point."""
    for index in range(len(points)):
        for row in range(len(lower)):
            value = points[index, row]
            for column in range(row + 1):
                value += lower[row, column] * normals[index, column]
            points[index, row] = wrap_angle(value) if angles[row] else value


@arithmetic
def log_densities(
    values: FloatArray, means: FloatArray, lower: FloatArray, angles: BoolArray
) -> FloatArray:
    """log N(value; mean, L L') for each row of `means`. `values` has as many rows, or one."""
    densities, whitened = np.empty(len(means)), np.empty(len(lower))
    peak = log_gaussian(lower, 0.0)
    for index in range(len(means)):
        total = 0.0
        for row in range(len(lower)):
            value = values[min(index, len(values) - 1), row] - means[index, row]
            value = wrap_angle(value) if angles[row] else value
            for column in range(row):
                value -= lower[row, column] * whitened[column]
            whitened[row] = value / lower[row, row]
            total += whitened[row] ** 2
        densities[index] = peak - 0.5 * total
    return densities


@arithmetic
def moments_about(
    centre: FloatArray, points: FloatArray, weights: FloatArray, angles: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """The weighted sums of d and of d d', for d = point - centre."""
    size = len(centre)
    first, second, offset = np.zeros(size), np.zeros((size, size)), np.empty(size)
    for index in range(len(points)):
        if weights[index] > 0.0:
            for row in range(size):
                value = points[index, row] - centre[row]
                offset[row] = wrap_angle(value) if angles[row] else value
                weighted = weights[index] * offset[row]
                first[row] += weighted
                for column in range(row + 1):
                    second[row, column] += weighted * offset[column]
    for row in range(size):
        for column in range(row):
            second[column, row] = second[row, column]
    return first, second


@arithmetic
def differences(values: FloatArray, points: FloatArray, angles: BoolArray) -> FloatArray:
    """`values` - `points`, with angles wrapped. `values` has as many rows, or one."""
    result = np.empty(points.shape)
    for index in range(len(points)):
        for column in range(len(angles)):
            value = values[min(index, len(values) - 1), column] - points[index, column]
            result[index, column] = wrap_angle(value) if angles[column] else value
    return result
