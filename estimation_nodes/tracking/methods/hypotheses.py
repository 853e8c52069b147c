"""The best global hypothesis of MHT: leaves of highest summed score that share no detection."""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.tracking.association import clusters

_PRICE_ROUNDS = 120
# The search of one cluster ends after this many steps, with the best hypothesis found so far.
MAX_SEARCH_STEPS = 50_000


def best_hypothesis(trees: IntArray, scores: FloatArray, uses: IntArray) -> BoolArray:
    """Choose at most one leaf of each tree. `uses` (leaves, depth) are detections, or -1 for none.

    Each cluster is solved by branch and bound, with bounds from Lagrangian prices of the detections.
    """
    chosen = np.zeros(len(scores), bool)
    leaves = np.flatnonzero(scores > 0.0)
    if not len(leaves):
        return chosen
    tree = np.unique(trees[leaves], return_inverse=True)[1]
    # A tree counts as one more thing that its leaves use, so that each has an edge to cluster by.
    things = np.column_stack([-2 - tree, uses[leaves]])
    used = things != -1
    things[used] = np.unique(things[used], return_inverse=True)[1]
    cluster = clusters(np.nonzero(used)[0], things[used])[np.nonzero(used)[1] == 0]
    best = np.zeros(tree.max() + 1)
    np.maximum.at(best, tree, scores[leaves])
    order = np.lexsort((tree, -best[tree], cluster))
    tree_starts = np.flatnonzero(np.diff(tree[order], prepend=-1, append=-1))
    firsts = np.flatnonzero(np.diff(cluster[order[tree_starts[:-1]]], prepend=-1, append=-1))
    leaves, detections = leaves[order], np.ascontiguousarray(things[order, 1:])
    chosen[leaves] = _solve(firsts, tree_starts, scores[leaves], detections, int(things.max()) + 1)
    return chosen


@kernel
def _solve(
    firsts: IntArray, tree_starts: IntArray, scores: FloatArray, uses: IntArray, count: int
) -> BoolArray:
    chosen, numbers = np.zeros(len(scores), np.bool_), np.zeros(count, np.int64)
    for cluster in range(len(firsts) - 1):
        starts = tree_starts[firsts[cluster] : firsts[cluster + 1] + 1]
        # Detections are numbered anew from 1, and 0 stands for none.
        size = 1
        for leaf in range(starts[0], starts[-1]):
            for lag in range(uses.shape[1]):
                detection = uses[leaf, lag]
                if detection >= 0 and numbers[detection] == 0:
                    numbers[detection] = size
                    size += 1
                uses[leaf, lag] = numbers[detection] if detection >= 0 else 0
        reduced = np.empty(starts[-1] - starts[0])
        bound = _set_prices(starts, scores, uses, size, reduced)
        _search(starts, scores, uses, size, reduced, bound, chosen)
    return chosen


@kernel
def _set_prices(
    starts: IntArray, scores: FloatArray, uses: IntArray, size: int, reduced: FloatArray
) -> float:
    """Raise the price of contested detections. Leaves the scores less prices, and their bound."""
    prices, demand = np.zeros(size), np.zeros(size)
    trial, least = np.empty(len(reduced)), np.inf
    for turn in range(_PRICE_ROUNDS):
        bound = 0.0
        for detection in range(size):
            bound += prices[detection]
            demand[detection] = 0.0
        for tree in range(len(starts) - 1):
            best, gain = -1, 0.0
            for leaf in range(starts[tree], starts[tree + 1]):
                value = scores[leaf]
                for lag in range(uses.shape[1]):
                    value -= prices[uses[leaf, lag]]
                trial[leaf - starts[0]] = value
                if value > gain:
                    best, gain = leaf, value
            bound += gain
            if best >= 0:
                for lag in range(uses.shape[1]):
                    demand[uses[best, lag]] += 1.0
        if bound < least:
            least = bound
            for index in range(len(trial)):
                reduced[index] = trial[index]
        settled = True
        for detection in range(1, size):
            price = max(0.0, prices[detection] + 2.0 * 0.96**turn * (demand[detection] - 1.0))
            settled = settled and price == prices[detection]
            prices[detection] = price
        if settled:
            break
    return least


@kernel
def _search(
    starts: IntArray,
    scores: FloatArray,
    uses: IntArray,
    size: int,
    reduced: FloatArray,
    bound: float,
    chosen: BoolArray,
) -> None:
    """Depth first over the trees. A choice lowers the bound by what it loses to its tree's best."""
    trees, first = len(starts) - 1, starts[0]
    # A tree's options are its leaves and -1 for none, sorted by falling reduced score.
    options, values = np.empty(len(reduced) + trees, np.int64), np.empty(len(reduced) + trees)
    for tree in range(trees):
        base = starts[tree] - first + tree
        options[base], values[base] = -1, 0.0
        for leaf in range(starts[tree], starts[tree + 1]):
            slot = leaf - first + tree + 1
            while slot > base and values[slot - 1] < reduced[leaf - first]:
                options[slot], values[slot] = options[slot - 1], values[slot - 1]
                slot -= 1
            options[slot], values[slot] = leaf, reduced[leaf - first]

    taken, tried, path = (
        np.zeros(size, np.int64),
        np.zeros(trees + 1, np.int64),
        np.zeros(trees, np.int64),
    )
    bounds, sums = np.zeros(trees + 1), np.zeros(trees + 1)
    bounds[0], best, tree, steps = bound, -1.0, 0, 0
    while tree >= 0 and (steps < MAX_SEARCH_STEPS or best < 0.0):
        steps += 1
        if tree == trees:
            if sums[tree] > best:
                best = sums[tree]
                for each in range(trees):
                    for leaf in range(starts[each], starts[each + 1]):
                        chosen[leaf] = leaf == path[each]
        else:
            base = starts[tree] - first + tree
            slot = base + tried[tree]
            if tried[tree] <= starts[tree + 1] - starts[tree]:
                bounds[tree + 1] = bounds[tree] - values[base] + values[slot]
                if best < 0.0 or bounds[tree + 1] > best + 1e-9:
                    tried[tree] += 1
                    leaf = path[tree] = options[slot]
                    if _claim(taken, uses, leaf, 1):
                        sums[tree + 1] = sums[tree] + (scores[leaf] if leaf >= 0 else 0.0)
                        tree += 1
                        tried[tree] = 0
                    else:
                        _claim(taken, uses, leaf, -1)
                    continue
        tree -= 1
        if tree >= 0:
            _claim(taken, uses, path[tree], -1)


@kernel
def _claim(taken: IntArray, uses: IntArray, leaf: int, change: int) -> bool:
    """Count a leaf's detections in or out. False if one is now used twice."""
    alone = True
    if leaf >= 0:
        for lag in range(uses.shape[1]):
            detection = uses[leaf, lag]
            taken[detection] += change
            alone = alone and (detection == 0 or taken[detection] <= 1)
    return alone
