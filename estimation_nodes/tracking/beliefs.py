"""Hypotheses about targets, as arrays with one row each. Every method keeps its state in these."""

from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.mixtures import merge

# Columns of `Beliefs.traits`. When rows are merged, these are averaged.
UNSEEN = 0  # Seconds since the last detection.
HEIGHT = 1  # Height of the last detection.
ORIGIN = slice(2, 4)  # Where the first detection was.
LAST_SEEN = slice(4, 8)  # Position and velocity after the last detection, from above.
SURPRISE = slice(8, 11)  # Running mean of the whitened innovations.
RECENT = slice(11, 20)  # Running means of the velocity; see `motion.RECENT_TIMES`.
STREAK = 20  # Detections that were seen to move, fading with each frame.
VISIBLE = 21  # From here, for each sensor, the chance that nothing hides the target from it.


@dataclass(slots=True)
class Beliefs:
    """Row k is one possible history of the target `labels[k]`, and `weights[k]` is its mass.

    It has a Gaussian for each motion model: `modes` (n, models) are their probabilities, `means` are
    (n, models, size) and `covariances` (n, models, size, size). A state starts with the position and
    the velocity, in the fixed frame.
    """

    labels: IntArray
    weights: FloatArray
    modes: FloatArray
    means: FloatArray
    covariances: FloatArray
    traits: FloatArray

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: BoolArray | IntArray) -> "Beliefs":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Beliefs(*(array.take(rows, axis=0) for array in self._arrays()))

    def joined(self, *others: "Beliefs") -> "Beliefs":
        """These rows, then those of the others."""
        parts = zip(*(each._arrays() for each in (self, *others)), strict=True)
        return Beliefs(*map(np.concatenate, parts))

    def states(self) -> FloatArray:
        """The means (n, size) over all motion models."""
        return np.einsum("nm,nms->ns", self.modes, self.means)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The means (n, size) and covariances (n, size, size) over all motion models."""
        return _over_modes(self.modes, self.means, self.covariances)

    def merged(self, groups: IntArray) -> "Beliefs":
        """One row for each value of `groups`, in rising order, with its heaviest member's label."""
        order, starts = ranked(groups, self.weights)
        merged = self[order[starts[:-1]]]
        _merge_groups(order, starts, self._arrays()[1:], merged._arrays()[1:])
        return merged

    def reduced(self, families: IntArray, distance: float, most: int) -> "Beliefs":
        """Merge the rows of a family that lie within `distance` sigmas, leaving at most `most`."""
        order, starts = ranked(families, self.weights)
        return self.merged(_group(order, starts, *self.moments(), distance**2, most))

    def _arrays(self) -> tuple[AnyArray, ...]:
        return self.labels, self.weights, self.modes, self.means, self.covariances, self.traits


def ranked(groups: IntArray, weights: FloatArray) -> tuple[IntArray, IntArray]:
    """Rows by group, the heaviest first, and where each group starts, with the end as last entry."""
    order = np.lexsort((-weights, groups))
    edges = np.ones(len(order) + 1, bool)
    edges[1:-1] = groups[order[1:]] != groups[order[:-1]]
    return order, np.flatnonzero(edges)


def totals(groups: IntArray, values: FloatArray, count: int = 0) -> FloatArray:
    """The sum of `values` in each of at least `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


@kernel
def _over_modes(
    modes: FloatArray, means: FloatArray, covariances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    count, _, size = means.shape
    x, P, angles = np.empty((count, size)), np.empty((count, size, size)), np.zeros(size, np.bool_)
    for row in range(count):
        merge(modes[row], means[row], covariances[row], angles, x[row], P[row])
    return x, P


@kernel
def _group(
    order: IntArray, starts: IntArray, x: FloatArray, P: FloatArray, limit: float, most: int
) -> IntArray:
    """Each row joins the nearest heavier leader of its family, or becomes a leader."""
    groups, leaders = np.empty(len(order), np.int64), np.empty(most, np.int64)
    for family in range(len(starts) - 1):
        count = 0
        for rank in range(starts[family], starts[family + 1]):
            row, nearest, least = order[rank], 0, np.inf
            for index in range(count):
                leader, distance = leaders[index], 0.0
                for axis in range(x.shape[1]):
                    distance += (x[row, axis] - x[leader, axis]) ** 2 / P[leader, axis, axis]
                if distance < least:
                    nearest, least = leader, distance
            if least <= limit or count == most:
                groups[row] = groups[nearest]
            else:
                groups[row], leaders[count] = rank, row
                count += 1
    return groups


@kernel
def _merge_groups(
    order: IntArray, starts: IntArray, source: tuple[AnyArray, ...], target: tuple[AnyArray, ...]
) -> None:
    weights, modes, means, covariances, traits = source
    new_weights, new_modes, new_means, new_covariances, new_traits = target
    size, largest = means.shape[2], 0
    for group in range(len(starts) - 1):
        largest = max(largest, starts[group + 1] - starts[group])
    shares, x, P = np.empty(largest), np.empty((largest, size)), np.empty((largest, size, size))
    angles = np.zeros(size, np.bool_)
    for group in range(len(starts) - 1):
        rows = order[starts[group] : starts[group + 1]]
        count, total = len(rows), 0.0
        for row in rows:
            total += weights[row]
        if count == 1 or total <= 0.0:
            continue
        new_weights[group] = total
        for column in range(traits.shape[1]):
            value = 0.0
            for row in rows:
                value += weights[row] * traits[row, column]
            new_traits[group, column] = value / total
        for mode in range(modes.shape[1]):
            new_modes[group, mode] = 0.0
            for member in range(count):
                row = rows[member]
                shares[member] = weights[row] / total * modes[row, mode]
                new_modes[group, mode] += shares[member]
                for i in range(size):
                    x[member, i] = means[row, mode, i]
                    for j in range(size):
                        P[member, i, j] = covariances[row, mode, i, j]
            mean, covariance = new_means[group, mode], new_covariances[group, mode]
            merge(shares[:count], x[:count], P[:count], angles, mean, covariance)
