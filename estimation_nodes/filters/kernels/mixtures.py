"""Moments of Gaussian mixtures, and the mixing step of interacting multiple models."""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import copy_into
from estimation_nodes.geometry.se2 import wrap_angle


@kernel
def merge(
    weights: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
    angles: BoolArray,
    x: FloatArray,
    P: FloatArray,
) -> None:
    """Write the mean x and covariance P of a mixture (k,), (k, n), (k, n, n) into other arrays.

    The weights need only a positive sum. `angles` (n,) marks the states to average on the circle.
    """
    count, size = means.shape
    total, heaviest = 0.0, 0
    for part in range(count):
        total += weights[part]
        if weights[part] > weights[heaviest]:
            heaviest = part
    offsets = np.empty((count, size))
    for row in range(size):
        shift = 0.0
        for part in range(count):
            offset = means[part, row] - means[heaviest, row]
            offsets[part, row] = wrap_angle(offset) if angles[row] else offset
            shift += weights[part] / total * offsets[part, row]
        for part in range(count):
            offsets[part, row] -= shift
        mean = means[heaviest, row] + shift
        x[row] = wrap_angle(mean) if angles[row] else mean
        for column in range(row + 1):
            value = 0.0
            for part in range(count):
                spread = offsets[part, row] * offsets[part, column]
                value += weights[part] * (covariances[part, row, column] + spread)
            P[row, column] = P[column, row] = value / total


@kernel
def mix_modes(
    probabilities: FloatArray,
    switching: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
    angles: BoolArray,
) -> None:
    """IMM mixing in place (Blom and Bar-Shalom 1988), before each mode's own prediction.

    `switching[i, j]` is the chance to go from mode i to j. `probabilities` become the predicted.
    """
    before, old_means, old_covariances = probabilities.copy(), means.copy(), covariances.copy()
    shares = np.empty(len(before))
    for mode in range(len(before)):
        probabilities[mode] = 0.0
        for source in range(len(before)):
            shares[source] = before[source] * switching[source, mode]
            probabilities[mode] += shares[source]
        if probabilities[mode] == 0.0:
            copy_into(before, shares)
        merge(shares, old_means, old_covariances, angles, means[mode], covariances[mode])
