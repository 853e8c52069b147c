"""Track-oriented multiple hypothesis tracking (Kurien, 1990), with N-scan pruning.

A label is a tree, and its rows are the leaves. A leaf's score is the log-likelihood ratio of its
detections against clutter, and its weight the chance that its target is still there.
"""

import numpy as np
from scipy.special import expit

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.tracking.beliefs import Beliefs, ranked
from estimation_nodes.tracking.methods.base import MAX_EXISTENCE, MAX_ROWS, Method
from estimation_nodes.tracking.methods.hypotheses import best_hypothesis
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

# Only differences within a tree matter once it is beyond doubt.
_TOP_SCORE = 200.0


class Mht(Method):
    """`histories` (leaves, depth + 1) are each leaf's last detections, the oldest first."""

    def __init__(self, settings: TrackerSettings, beliefs: Beliefs) -> None:
        super().__init__(settings, beliefs)
        self.scores, self.chosen = np.zeros(0), np.zeros(0, bool)
        self.histories = np.zeros((0, settings.scan_depth + 1), np.int64)
        self._detections_seen = 0

    def update(self, step: Step) -> FloatArray:
        exists = np.minimum(step.beliefs.weights * step.survival, MAX_EXISTENCE)
        no_detection = 1.0 - exists * step.detectable
        sources = np.flatnonzero(step.newborn > self.settings.delete_probability)
        born = step.born(sources, np.ones(len(sources)))

        # The children are all misses, then all edges, then all births.
        misses, edges = len(exists), len(step.rows)
        parents = np.concatenate([np.arange(misses), step.rows])
        over_clutter = step.ratios / (1.0 - step.newborn[step.detections])
        gains = np.concatenate([no_detection, exists[step.rows] * over_clutter])
        odds = step.newborn[sources] / (1.0 - step.newborn[sources])
        scores = np.concatenate([self.scores[parents] + np.log(gains + 1e-300), np.log(odds)])
        trees = np.concatenate([step.beliefs.labels[parents], born.labels])
        histories = np.full((len(scores), self.histories.shape[1]), -1)
        histories[: len(parents), :-1] = self.histories[parents, 1:]
        histories[misses:, -1] = self._detections_seen + np.concatenate([step.detections, sources])
        self._detections_seen += len(step.newborn)
        weights = np.ones(len(scores))
        weights[:misses] = exists * (1.0 - step.detectable) / no_detection

        kept = self._promising(trees, scores)
        # The last best hypothesis with every target missed is always possible.
        kept[:misses] |= self.chosen
        chosen = np.zeros(len(scores), bool)
        chosen[kept] = best_hypothesis(trees[kept], scores[kept], histories[kept])
        kept[kept] = self._agreeing(
            trees[kept], scores[kept], histories[kept], chosen[kept], weights[kept]
        )

        rows, found = np.flatnonzero(kept[:misses]), np.flatnonzero(kept[misses : misses + edges])
        self.beliefs = step.missed(rows, weights[rows]).joined(
            step.detected(found, np.ones(len(found))), born[kept[misses + edges :]]
        )
        self.scores, self.histories, self.chosen = scores[kept], histories[kept], chosen[kept]
        leader = _leaders(self.beliefs.labels, self.scores, self.chosen)
        self.scores -= np.maximum(self.scores[leader] - _TOP_SCORE, 0.0)
        return chosen[misses : misses + edges].astype(float)

    def estimates(self) -> tuple[IntArray, FloatArray]:
        order, starts = ranked(self.beliefs.labels, np.where(self.chosen, np.inf, self.scores))
        rows = order[starts[:-1]]
        return rows, self.masses()[rows]

    def masses(self) -> FloatArray:
        return self.chosen * expit(self.scores) * self.beliefs.weights

    def _promising(self, trees: IntArray, scores: FloatArray) -> BoolArray:
        order, starts = ranked(trees, scores)
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.arange(len(order)) - np.repeat(starts[:-1], np.diff(starts))
        most = min(4 * self.settings.max_components, max(MAX_ROWS // len(starts), 2))
        return (ranks < most) & (scores > np.log(self.settings.delete_probability))

    def _agreeing(
        self,
        trees: IntArray,
        scores: FloatArray,
        histories: IntArray,
        chosen: BoolArray,
        weights: FloatArray,
    ) -> BoolArray:
        """N-scan pruning: the leaves that agree with the best hypothesis about the oldest frame."""
        leader, oldest = _leaders(trees, scores, chosen), histories[:, 0]
        taken = np.isin(oldest, oldest[chosen & (oldest >= 0)]) & ~chosen[leader]
        alive = weights[leader] > self.settings.delete_probability
        return (oldest == oldest[leader]) & ~taken & alive


def _leaders(trees: IntArray, scores: FloatArray, chosen: BoolArray) -> IntArray:
    """For each leaf, its tree's leaf in the best hypothesis, or else its tree's best leaf."""
    order, starts = ranked(trees, np.where(chosen, np.inf, scores))
    leaders = np.empty(len(order), np.int64)
    leaders[order] = np.repeat(order[starts[:-1]], np.diff(starts))
    return leaders
