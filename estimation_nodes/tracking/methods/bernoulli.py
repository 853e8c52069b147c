"""Methods in which each label is one target that may exist: nn, gnn, jpda and lmb.

The weights of a label's rows sum to its probability of existence, as in integrated JPDA (Musicki
and Evans, 2004).
"""

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.tracking import association
from estimation_nodes.tracking.beliefs import Beliefs, totals
from estimation_nodes.tracking.methods.base import MAX_EXISTENCE, Method
from estimation_nodes.tracking.step import Step

# Alternatives below this share of their label are dropped, and within this many sigmas merged.
_LEAST_SHARE = 0.003
_MERGE_DISTANCE = 1.0
_LEAST_RATIO = 1e-4


class NearestNeighbour(Method):
    """One row a label, which takes at most one detection: the closest pairs go first."""

    _associate = staticmethod(association.nearest)

    def update(self, step: Step) -> FloatArray:
        exists = np.minimum(step.beliefs.weights * step.survival, MAX_EXISTENCE)
        no_detection = 1.0 - exists * step.detectable
        ratios = (exists / no_detection)[step.rows] * step.ratios
        # A doubtful track takes a detection that would suit it if it were real, but comes last.
        plausible = step.ratios > 1.0 - step.detectable[step.rows]
        chosen = self._associate(step.rows, step.detections, 1.0 + plausible * ratios)

        edges, shares = np.flatnonzero(chosen), chosen * ratios / (ratios + 1.0)
        unseen = exists * (1.0 - step.detectable) / no_detection
        seen = shares[edges] + (1.0 - shares[edges]) * unseen[step.rows[edges]]
        unseen[step.rows[edges]] = 0.0
        rows = np.flatnonzero(unseen > self.settings.delete_probability)
        free = 1.0 - totals(step.detections, shares, len(step.newborn))
        born, _ = self._births(step, free * step.newborn)
        self._keep(step.detected(edges, seen).joined(step.missed(rows, unseen[rows]), born))
        return shares


class Gnn(NearestNeighbour):
    """As nearest neighbour, with the assignment that is best for all tracks together."""

    _associate = staticmethod(association.global_nearest)


class Lmb(Method):
    """Labelled multi-Bernoulli (Reuter et al., 2014): each label keeps a mixture of alternatives."""

    def update(self, step: Step) -> FloatArray:
        labels, track = np.unique(step.beliefs.labels, return_inverse=True)
        weights = step.beliefs.weights * step.survival * MAX_EXISTENCE
        no_detection = 1.0 - totals(track, weights * step.detectable)
        weights /= np.maximum(no_detection, 1e-9)[track]
        shares = _edge_shares(step, track, weights[step.rows] * step.ratios)

        seen = np.minimum(totals(track[step.rows], shares, len(labels)), 1.0)
        missed = (1.0 - seen)[track] * weights * (1.0 - step.detectable)
        exists = seen + totals(track, missed)
        least = np.where(exists > self.settings.delete_probability, self._least(exists), np.inf)
        rows = np.flatnonzero(missed > least[track])
        edges = np.flatnonzero(shares > least[track[step.rows]])
        kept = step.detected(edges, shares[edges]).joined(step.missed(rows, missed[rows]))
        # Pruning an alternative must not lower the chance that the target exists.
        owner = np.concatenate([track[step.rows[edges]], track[rows]])
        kept.weights *= np.minimum(exists[owner], 1.0) / totals(owner, kept.weights)[owner]

        free = 1.0 - totals(step.detections, shares, len(step.newborn))
        self._keep(self._reduce(kept).joined(self._births(step, free * step.newborn)[0]))
        return shares

    def _least(self, exists: FloatArray) -> FloatArray:
        return _LEAST_SHARE * exists

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        return beliefs.reduced(beliefs.labels, _MERGE_DISTANCE, self.settings.max_components)


class Jpda(Lmb):
    """Joint probabilistic data association: a label's alternatives become one Gaussian at once."""

    def _least(self, exists: FloatArray) -> FloatArray:
        # An unlikely alternative cannot come back here. It would only blur the one Gaussian.
        return np.maximum(0.02 * exists, self.settings.delete_probability)

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        return beliefs.merged(beliefs.labels)


def _edge_shares(step: Step, track: IntArray, ratios: FloatArray) -> FloatArray:
    """Associate labels with detections, then share each pair's probability among its rows."""
    edges, count = np.flatnonzero(ratios > _LEAST_RATIO), max(len(step.newborn), 1)
    keys = track[step.rows[edges]] * count + step.detections[edges]
    pairs, pair = np.unique(keys, return_inverse=True)
    summed = totals(pair, ratios[edges])
    shares = np.zeros(len(ratios))
    joint = association.marginals(pairs // count, pairs % count, summed)
    shares[edges] = ratios[edges] * (joint / summed)[pair]
    return shares
