"""A particle cloud's histogram: its modes, and how many particles it needs."""

import math
from typing import NamedTuple

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, wrap_angle

_BIN_SIZE = 0.5
_HEADING_BINS = 36
# A bin's key is (x * _SPAN + y) * _HEADING_BINS + heading.
_SPAN = 1 << 26
_EMPTY = -1


class Belief(NamedTuple):
    """The heaviest cluster's `mean`, `covariance` (3, 3) and `weight`.

    `others` (3, 3) is the weighted second moment of all other particles about that mean, and
    `bin_weights` the weight in each occupied bin of the histogram.
    """

    mean: Pose2
    covariance: FloatArray
    weight: float
    others: FloatArray
    bin_weights: FloatArray


def summarize(poses: FloatArray, weights: FloatArray) -> Belief:
    """`poses` (n, 3) in adjoining bins form a cluster. `weights` (n,) sum to one."""
    members, bin_weights = _heaviest_cluster(poses, weights)
    return Belief(*_moments(poses, weights, members), bin_weights)


@kernel
def kld_count(bin_weights: FloatArray, draws: int, error: float, z_score: float) -> int:
    """Particles needed for the bins that `draws` samples would reach (Fox, 2003)."""
    freedom = -1.0
    for weight in bin_weights:
        freedom -= math.expm1(-draws * weight)
    if freedom < 1.0:
        return 1
    ninth = 2.0 / (9.0 * freedom)
    return math.ceil(freedom / (2.0 * error) * (1.0 - ninth + math.sqrt(ninth) * z_score) ** 3)


@kernel
def _slot(table: IntArray, keys: IntArray, key: int) -> int:
    """Where the bin `key` stands, or would stand, in the open hash table."""
    mask = len(table) - 1
    slot = (key * 0x2545F4914F6CDD1D >> 32) & mask
    while table[slot] != _EMPTY and keys[table[slot]] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def _heaviest_cluster(poses: FloatArray, weights: FloatArray) -> tuple[IntArray, FloatArray]:
    """1 for each particle of the heaviest cluster and 0 for the others; and the bins' weights."""
    count, size = len(poses), 4
    while size < 2 * count:
        size *= 2
    table, keys = np.full(size, _EMPTY), np.empty(count, np.int64)
    bins, bin_weights, bin_count = np.empty(count, np.int64), np.zeros(count), 0
    for index in range(count):
        x = math.floor(poses[index, 0] / _BIN_SIZE) % _SPAN
        y = math.floor(poses[index, 1] / _BIN_SIZE) % _SPAN
        heading = math.floor(poses[index, 2] * (_HEADING_BINS / (2.0 * np.pi))) % _HEADING_BINS
        key = (x * _SPAN + y) * _HEADING_BINS + heading
        slot = _slot(table, keys, key)
        if table[slot] == _EMPTY:
            table[slot], keys[bin_count] = bin_count, key
            bin_count += 1
        bins[index] = table[slot]
        bin_weights[table[slot]] += weights[index]

    # Bins of next to no weight join no cluster: they would bridge modes that are truly apart.
    least = 0.05 / count
    labels, stack = np.full(bin_count, _EMPTY), np.empty(bin_count, np.int64)
    heaviest, heaviest_weight = 0, -1.0
    for seed in range(bin_count):
        if labels[seed] != _EMPTY or bin_weights[seed] < least:
            continue
        labels[seed], stack[0], depth, weight = seed, seed, 1, 0.0
        while depth:
            depth -= 1
            weight += bin_weights[stack[depth]]
            place, heading = divmod(keys[stack[depth]], _HEADING_BINS)
            for side in range(27):
                x = (place // _SPAN + side // 9 - 1) % _SPAN
                y = (place + side // 3 % 3 - 1) % _SPAN
                key = (x * _SPAN + y) * _HEADING_BINS + (heading + side % 3 - 1) % _HEADING_BINS
                other = table[_slot(table, keys, key)]
                if other != _EMPTY and labels[other] == _EMPTY and bin_weights[other] >= least:
                    labels[other], stack[depth] = seed, other
                    depth += 1
        if weight > heaviest_weight:
            heaviest, heaviest_weight = seed, weight
    for index in range(count):
        bins[index] = labels[bins[index]] == heaviest
    return bins, bin_weights[:bin_count]


@kernel
def _moments(
    poses: FloatArray, weights: FloatArray, members: IntArray
) -> tuple[Pose2, FloatArray, float, FloatArray]:
    # Headings are averaged about that of the heaviest member, which spares a sine for each.
    anchor, heaviest = 0.0, -1.0
    for index in range(len(poses)):
        if members[index] and weights[index] > heaviest:
            anchor, heaviest = poses[index, 2], weights[index]
    total = x = y = turn = 0.0
    for index in range(len(poses)):
        if members[index]:
            total += weights[index]
            x += weights[index] * poses[index, 0]
            y += weights[index] * poses[index, 1]
            turn += weights[index] * wrap_angle(poses[index, 2] - anchor)
    mean = (x / total, y / total, wrap_angle(anchor + turn / total))
    moments = np.zeros((2, 3, 3))
    for index in range(len(poses)):
        turn = wrap_angle(poses[index, 2] - mean[2])
        offset = (poses[index, 0] - mean[0], poses[index, 1] - mean[1], turn)
        weight = weights[index] / total if members[index] else weights[index]
        for row in range(3):
            for column in range(3):
                moments[members[index], row, column] += weight * offset[row] * offset[column]
    return mean, moments[1], total, moments[0]
