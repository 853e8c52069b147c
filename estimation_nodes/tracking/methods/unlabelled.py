"""Random finite set filters that have no identities of their own: phd, cphd and mb.

Labels are only tags here: they pass from a row to its successors, and do not enter the weights.
Births are driven by the detections (Ristic, Clark, Vo and Vo, 2012).
"""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.tracking.beliefs import Beliefs, ranked, totals
from estimation_nodes.tracking.methods import cardinality
from estimation_nodes.tracking.methods.base import MAX_EXISTENCE, Method
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

_MERGE_DISTANCE = 3.0
_LEAST_WEIGHT = 1e-4


class Phd(Method):
    """Gaussian-mixture probability hypothesis density (Vo and Ma, 2006)."""

    def update(self, step: Step) -> FloatArray:
        missed, shares = self.weigh(step)
        rows, edges = np.flatnonzero(missed > _LEAST_WEIGHT), np.flatnonzero(shares > _LEAST_WEIGHT)
        free = 1.0 - totals(step.detections, shares, len(step.newborn))
        born, sources = self._births(step, free * step.newborn)
        self._count_births(born.weights)
        successors = step.detected(edges, shares[edges]).joined(
            step.missed(rows, missed[rows]), born
        )

        # Only rows near one detection can be close, so merging needs no search among all pairs.
        near = np.concatenate([step.detections[edges], _likeliest(step, shares)[rows], sources])
        mixture = successors.reduced(near, _MERGE_DISTANCE, self.settings.max_components)
        self._keep(mixture[mixture.weights > 0.1 * self.settings.delete_probability])
        _split_tags(self.beliefs, self.beliefs.weights > 0.5, step)
        return shares

    def weigh(self, step: Step) -> tuple[FloatArray, FloatArray]:
        """The new weights of the missed rows, and of the edges."""
        weights = step.beliefs.weights * step.survival
        claims = weights[step.rows] * step.ratios
        explained = totals(step.detections, claims)[step.detections]
        return weights * (1.0 - step.detectable), claims / (1.0 + explained)

    def _count_births(self, chances: FloatArray) -> None:
        """The number of targets is taken as Poisson, so there is nothing to keep."""


class Cphd(Phd):
    """Cardinalized PHD. `counts` are the probabilities of 0, 1, 2 ... targets."""

    max_detections = cardinality.MAX_COUNT

    def __init__(self, settings: TrackerSettings, beliefs: Beliefs) -> None:
        super().__init__(settings, beliefs)
        self.counts = np.ones(1)

    def weigh(self, step: Step) -> tuple[FloatArray, FloatArray]:
        weights = step.beliefs.weights * step.survival
        mass, mean = weights.sum(), self.counts @ np.arange(len(self.counts))
        if min(mass, mean) <= 0.0:
            self.counts = np.ones(1)
            return np.zeros(len(weights)), np.zeros(len(step.rows))
        # Mass that was pruned has left, just as the targets that did not survive.
        prior = cardinality.thinned(self.counts, min(mass / mean, 1.0))
        unseen = weights / mass * (1.0 - step.detectable)
        claims = weights[step.rows] / mass * step.ratios
        ratios = totals(step.detections, claims)
        self.counts, missed, chances = cardinality.updated(prior, unseen.sum(), ratios)
        scales = chances / np.maximum(ratios, 1e-300)
        # A miss elsewhere must not make a row heavier, or hidden rows would grow without end.
        return np.minimum(unseen * missed / unseen.sum(), weights), claims * scales[step.detections]

    def _count_births(self, chances: FloatArray) -> None:
        self.counts = cardinality.with_births(self.counts, chances)


class MultiBernoulli(Method):
    """Cardinality-balanced multi-Bernoulli (Vo, Vo and Cantoni, 2009), one Gaussian a member."""

    def update(self, step: Step) -> FloatArray:
        exists = np.minimum(step.beliefs.weights * step.survival, MAX_EXISTENCE)
        no_detection = 1.0 - exists * step.detectable
        legacy = exists * (1.0 - step.detectable) / no_detection
        claims = (exists / no_detection)[step.rows] * step.ratios
        count, detections = len(step.newborn), step.detections
        everything = 1.0 + totals(detections, claims, count)
        balanced = totals(detections, claims * ((1.0 - exists) / no_detection)[step.rows], count)
        chances = (step.newborn + balanced) / everything

        # Each detection makes one member, from the rows that may have caused it and from a birth.
        parts = (exists / (1.0 - exists))[step.rows] * step.ratios
        scales = chances / np.maximum(step.newborn + totals(detections, parts, count), 1e-300)
        parts *= scales[detections]
        edges = np.flatnonzero(parts > np.maximum(0.03 * chances[detections], _LEAST_WEIGHT))
        born, sources = self._births(step, step.newborn * scales)
        members = step.detected(edges, parts[edges]).joined(born)
        causes = np.concatenate([detections[edges], sources])
        members = members.merged(causes)
        members.weights = chances[np.unique(causes)]
        _split_tags(members, members.weights > 0.3, step)

        rows = np.flatnonzero(legacy > self.settings.delete_probability)
        self._keep(members.joined(step.missed(rows, legacy[rows])))
        return claims / everything[detections]


def _likeliest(step: Step, shares: FloatArray) -> IntArray:
    """For each row its likeliest detection, or for one without any a negative number of its tag."""
    near = -1 - step.beliefs.labels
    order, starts = ranked(step.rows, shares)
    best = order[starts[:-1]]
    near[step.rows[best]] = step.detections[best]
    return near


def _split_tags(beliefs: Beliefs, targets: BoolArray, step: Step) -> None:
    """Where several rows of one tag are `targets` of their own, the lighter ones get new tags."""
    order, starts = ranked(beliefs.labels, beliefs.weights)
    targets[order[starts[:-1]]] = False
    beliefs.labels[targets] = step.new_labels(int(targets.sum()))
