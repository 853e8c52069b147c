"""Particle weights and the resamplers (Douc, Cappe and Moulines 2005).

A resampler takes weights (n,) with a positive sum, and random numbers in [0, 1). It returns the
ancestors' indices in rising order, in O(n + count), and never picks a particle of weight zero.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel


@kernel
def normalize_log_weights(log_weights: FloatArray, weights: FloatArray) -> float:
    """Shift `log_weights` so that their exponentials, written to `weights`, sum to one.

    Returns the log of the former sum. NaN counts as weight zero. If no weight is left, or one is
    infinite, the result is -inf and neither array is changed.
    """
    peak = -math.inf
    for value in log_weights:
        if value > peak:
            peak = value
    if not math.isfinite(peak):
        return -math.inf
    total = 0.0
    for index in range(len(weights)):
        if math.isnan(log_weights[index]):
            log_weights[index] = -math.inf
        weights[index] = math.exp(log_weights[index] - peak)
        total += weights[index]
    log_total = math.log(total)
    for index in range(len(weights)):
        weights[index] /= total
        log_weights[index] = log_weights[index] - peak - log_total
    return peak + log_total


@kernel
def effective_sample_size(weights: FloatArray) -> float:
    """(sum w)^2 / sum w^2: n for equal weights, 1 when one particle has them all, 0 for none."""
    total = squares = 0.0
    for weight in weights:
        total += weight
        squares += weight * weight
    return total * total / squares if squares > 0.0 else 0.0


@kernel
def systematic(weights: FloatArray, uniform: float, count: int) -> IntArray:
    """`count` ancestors at the evenly spaced positions (i + uniform) / count."""
    total, last = _total_and_last(weights)
    # Mark where each particle's copies end, then sum the marks: no branch to mispredict.
    ancestors = np.zeros(count + 1, np.int64)
    reached, scale = 0.0, count / total
    for index in range(last):
        reached += weights[index]
        ancestors[max(0, min(math.ceil(reached * scale - uniform), count))] += 1
    ancestor = 0
    for index in range(count):
        ancestor += ancestors[index]
        ancestors[index] = ancestor
    return ancestors[:count]


@kernel
def stratified(weights: FloatArray, uniforms: FloatArray) -> IntArray:
    """One ancestor for each of `uniforms`, at the positions (i + uniforms[i]) / count."""
    positions = np.empty(len(uniforms))
    for index in range(len(uniforms)):
        positions[index] = (index + uniforms[index]) / len(uniforms)
    return _ancestors_at(weights, positions)


@kernel
def multinomial(weights: FloatArray, uniforms: FloatArray) -> IntArray:
    """One independent ancestor for each of `uniforms`."""
    # The order statistics of uniform numbers, from the largest down, need no sort.
    positions = np.empty(len(uniforms))
    log_position = 0.0
    for index in range(len(uniforms) - 1, -1, -1):
        log_position += math.log1p(-uniforms[index]) / (index + 1)
        positions[index] = math.exp(log_position)
    return _ancestors_at(weights, positions)


@kernel
def residual(weights: FloatArray, uniforms: FloatArray) -> IntArray:
    """floor(count w) copies of each particle, and the rest drawn by `multinomial`."""
    count = left = len(uniforms)
    scale = count / _total_and_last(weights)[0]
    copies, remainders = np.empty(len(weights), np.int64), np.empty(len(weights))
    for index in range(len(weights)):
        # Rounding must not turn exactly one copy into none.
        copies[index] = min(int(weights[index] * scale + 1e-9), left)
        remainders[index] = max(weights[index] * scale - copies[index], 0.0)
        left -= copies[index]
    for index in multinomial(remainders, uniforms[:left]):
        copies[index] += 1
    ancestors, filled = np.empty(count, np.int64), 0
    for index in range(len(weights)):
        for _ in range(copies[index]):
            ancestors[filled] = index
            filled += 1
    return ancestors


@kernel
def _total_and_last(weights: FloatArray) -> tuple[float, int]:
    total, last = 0.0, len(weights) - 1
    for weight in weights:
        total += weight
    while last > 0 and not weights[last] > 0.0:
        last -= 1
    return total, last


@kernel
def _ancestors_at(weights: FloatArray, positions: FloatArray) -> IntArray:
    total, last = _total_and_last(weights)
    ancestors = np.empty(len(positions), np.int64)
    ancestor, reached = 0, weights[0]
    for index in range(len(positions)):
        while reached <= positions[index] * total and ancestor < last:
            ancestor += 1
            reached += weights[ancestor]
        ancestors[index] = ancestor
    return ancestors
