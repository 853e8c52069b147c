"""Which sighting is which landmark, given a joint Gaussian over pose, calibration and map."""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.slam.landmarks.records import CAUTION

# Each of the most likely pairs starts one hypothesis.
_HYPOTHESES = 8


@kernel
def squared_distance(first: float, second: float, xx: float, xy: float, yy: float) -> float:
    """Mahalanobis, of a vector of two under the covariance [[xx, xy], [xy, yy]]."""
    return (yy * first**2 - 2.0 * xy * first * second + xx * second**2) / (xx * yy - xy * xy)


@kernel
def choose_pairs(
    pairs: IntArray, innovations: FloatArray, spread: FloatArray, gate: float
) -> BoolArray:
    """The jointly compatible subset of `pairs` (k, 2) of sighting and landmark that explains most.

    `innovations` (2k,) have the joint covariance `spread`. A hypothesis starts from one pair and
    grows by the most likely pair given those before, so that one shift of the robot explains all.
    """
    count = len(pairs)
    best, best_gain = np.zeros(count, np.bool_), -math.inf
    tried = np.zeros(count, np.bool_)
    for _ in range(_HYPOTHESES):
        first = _likeliest(~tried, innovations, spread, gate)[0]
        if first < 0:
            break
        chosen, gain = _grow(first, pairs, innovations.copy(), spread.copy(), gate)
        if gain > best_gain:
            best, best_gain = chosen, gain
        for index in range(count):
            tried[index] |= chosen[index]
    return best


@kernel
def _likeliest(
    free: BoolArray, innovations: FloatArray, spread: FloatArray, gate: float
) -> tuple[int, float]:
    """The most likely free pair within the gate, or -1, and its log likelihood plus a constant."""
    best, best_gain = -1, -math.inf
    for index in range(len(free)):
        if free[index]:
            at = 2 * index
            xx, xy, yy = spread[at, at], spread[at, at + 1], spread[at + 1, at + 1]
            distance = squared_distance(innovations[at], innovations[at + 1], xx, xy, yy) / CAUTION
            gain = 0.5 * (gate - distance - math.log(xx * yy - xy * xy))
            if distance < gate and gain > best_gain:
                best, best_gain = index, gain
    return best, best_gain


@kernel
def _grow(
    pair: int, pairs: IntArray, innovations: FloatArray, spread: FloatArray, gate: float
) -> tuple[BoolArray, float]:
    count = len(pairs)
    chosen, free = np.zeros(count, np.bool_), np.ones(count, np.bool_)
    chosen[pair] = True
    total = _likeliest(chosen, innovations, spread, gate)[1]
    while True:
        for other in range(count):
            if pairs[other, 0] == pairs[pair, 0] or pairs[other, 1] == pairs[pair, 1]:
                free[other] = False
        for given in range(2 * pair, 2 * pair + 2):
            for row in range(2 * count):
                if free[row // 2] or row == given + 1:
                    gain = spread[row, given] / spread[given, given]
                    innovations[row] -= gain * innovations[given]
                    for column in range(2 * count):
                        spread[row, column] -= gain * spread[given, column]
        pair, gain = _likeliest(free, innovations, spread, gate)
        if pair < 0:
            return chosen, total
        chosen[pair] = True
        total += gain
