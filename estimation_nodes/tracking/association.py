"""Who caused which detection. Tracks and detections are the two sides of a sparse graph.

Edge k joins `tracks[k]` and `detections[k]`. Its `ratios[k]` is the likelihood of that pairing over
the likelihood that the track was missed and the detection has another cause. A joint event picks
edges that share no end, and weighs the product of their ratios. Each function here returns the
probability of every edge.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel

# A cluster is solved exactly if its smaller side has at most this many members.
EXACT_SIDE = 8
_MAX_SWEEPS = 100
# Up to this many cells, a dense assignment is faster than setting up a sparse one.
_MAX_DENSE = 20_000
_MAX_RATIO = 1e25


def clusters(left: IntArray, right: IntArray) -> IntArray:
    """For each edge, a number for the connected part of the graph that holds it."""
    # Our own union-find, because building a sparse matrix takes longer than a frame's association.
    offset = int(left.max()) + 1
    parents = np.arange(offset + int(right.max()) + 1)
    return _join(left.astype(np.int64), right.astype(np.int64) + offset, parents)


def nearest(tracks: IntArray, detections: IntArray, ratios: FloatArray) -> FloatArray:
    """Nearest neighbour: the likeliest pair is joined first, then the likeliest of the rest."""
    chosen = np.zeros(len(ratios))
    taken_tracks, taken_detections = set(), set()
    order = np.argsort(-ratios, kind="stable")[: np.count_nonzero(ratios > 1.0)]
    for edge, track, detection in zip(
        order.tolist(), tracks[order].tolist(), detections[order].tolist(), strict=True
    ):
        if track not in taken_tracks and detection not in taken_detections:
            taken_tracks.add(track)
            taken_detections.add(detection)
            chosen[edge] = 1.0
    return chosen


def global_nearest(tracks: IntArray, detections: IntArray, ratios: FloatArray) -> FloatArray:
    """Global nearest neighbour: the likeliest joint event."""
    return best_assignment(tracks, detections, np.log(np.clip(ratios, 0.5, _MAX_RATIO)))


def best_assignment(left: IntArray, right: IntArray, gains: FloatArray) -> FloatArray:
    """1 for the edges of the matching with the highest summed gain, and 0 for the others.

    The sparse solver's augmenting paths follow edges, so they never leave a cluster.
    """
    useful = gains > 0.0
    if not useful.any():
        return np.zeros(len(gains))
    shape = int(left.max()) + 1, int(right.max()) + 1
    if shape[0] * shape[1] <= _MAX_DENSE:
        table, chosen = np.zeros((2, *shape))
        table[left[useful], right[useful]] = gains[useful]
        chosen[linear_sum_assignment(table, maximize=True)] = 1.0
        return chosen[left, right] * useful
    everyone = np.arange(shape[0])
    # Each row has a column of its own, for staying alone.
    rows = np.concatenate([left[useful], everyone]).astype(np.int32)
    columns = np.concatenate([right[useful], right.max() + 1 + everyone]).astype(np.int32)
    gains = np.concatenate([gains[useful], np.zeros(len(everyone))])
    # Above zero, which means no edge, and whole, because rounding can make the solver cycle.
    costs = np.round((1.0 + gains.max() - gains) * 1e4)
    partners = min_weight_full_bipartite_matching(csr_matrix((costs, (rows, columns))))[1]
    return (partners[left] == right).astype(float)


def marginals(tracks: IntArray, detections: IntArray, ratios: FloatArray) -> FloatArray:
    """Joint probabilistic data association: the share of all joint events that hold each edge.

    Small clusters are summed exactly. Large ones use belief propagation (Williams and Lau, 2014),
    whose cost is linear in the number of edges.
    """
    shares = np.zeros(len(ratios))
    if not len(ratios):
        return shares
    ratios = np.minimum(ratios, _MAX_RATIO)
    cluster = clusters(tracks, detections)
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.diff(cluster[order], prepend=-1, append=-1))
    shares[order] = _solve_clusters(starts, tracks[order], detections[order], ratios[order])
    return shares


@kernel
def _join(first: IntArray, second: IntArray, parents: IntArray) -> IntArray:
    for edge in range(len(first)):
        one, other = _root(first[edge], parents), _root(second[edge], parents)
        parents[max(one, other)] = min(one, other)
    for edge in range(len(first)):
        first[edge] = _root(first[edge], parents)
    return first


@kernel
def _root(member: int, parents: IntArray) -> int:
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member


@kernel
def _solve_clusters(
    starts: IntArray, tracks: IntArray, detections: IntArray, ratios: FloatArray
) -> FloatArray:
    shares = np.zeros(len(ratios))
    size = 0
    for edge in range(len(ratios)):
        size = max(size, tracks[edge] + 1, detections[edge] + 1)
    track_numbers, detection_numbers = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for cluster in range(len(starts) - 1):
        first, end = starts[cluster], starts[cluster + 1]
        left, right = tracks[first:end], detections[first:end]
        lefts, rights = _renumber(left, track_numbers), _renumber(right, detection_numbers)
        if lefts < rights:
            left, right, lefts, rights = right, left, rights, lefts
        if rights <= EXACT_SIDE and lefts <= 8 * EXACT_SIDE:
            _sum_exactly(left, right, lefts, rights, ratios[first:end], shares[first:end])
        else:
            _propagate_beliefs(left, right, lefts, rights, ratios[first:end], shares[first:end])
    return shares


@kernel
def _renumber(ends: IntArray, numbers: IntArray) -> int:
    """Number a cluster's members from 0, in place, and return how many there are."""
    count = 0
    for edge in range(len(ends)):
        if numbers[ends[edge]] == 0:
            count += 1
            numbers[ends[edge]] = count
        ends[edge] = numbers[ends[edge]] - 1
    return count


@kernel
def _sum_exactly(
    left: IntArray, right: IntArray, lefts: int, rights: int, ratios: FloatArray, shares: FloatArray
) -> None:
    """Forward and backward over the left side; the state is the set of right ends in use."""
    sets = 1 << rights
    before, after = np.zeros((lefts + 1, sets)), np.ones((lefts + 1, sets))
    before[0, 0] = 1.0
    for forward in range(lefts):
        backward = lefts - 1 - forward
        for used in range(sets):
            before[forward + 1, used] = before[forward, used]
            after[backward, used] = after[backward + 1, used]
        for edge in range(len(ratios)):
            if left[edge] != forward and left[edge] != backward:
                continue
            bit = 1 << right[edge]
            for used in range(sets):
                if not used & bit:
                    if left[edge] == forward:
                        before[forward + 1, used | bit] += before[forward, used] * ratios[edge]
                    if left[edge] == backward:
                        after[backward, used] += after[backward + 1, used | bit] * ratios[edge]
    for edge in range(len(ratios)):
        bit, total = 1 << right[edge], 0.0
        for used in range(sets):
            if not used & bit:
                total += before[left[edge], used] * after[left[edge] + 1, used | bit]
        shares[edge] = total * ratios[edge] / after[0, 0]


@kernel
def _propagate_beliefs(
    left: IntArray, right: IntArray, lefts: int, rights: int, ratios: FloatArray, shares: FloatArray
) -> None:
    claims, room = np.zeros(len(ratios)), np.ones(len(ratios))
    for _ in range(_MAX_SWEEPS):
        left_sums, right_sums = np.zeros(lefts), np.zeros(rights)
        for edge in range(len(ratios)):
            left_sums[left[edge]] += ratios[edge] * room[edge]
        change = 0.0
        for edge in range(len(ratios)):
            own, total = ratios[edge] * room[edge], left_sums[left[edge]]
            claims[edge] = ratios[edge] / (1.0 + (total - own))
            right_sums[right[edge]] += claims[edge]
            change = max(change, abs(own / (1.0 + total) - shares[edge]))
            shares[edge] = own / (1.0 + total)
        if change < 1e-4:
            return
        for edge in range(len(ratios)):
            room[edge] = 1.0 / (1.0 + (right_sums[right[edge]] - claims[edge]))
