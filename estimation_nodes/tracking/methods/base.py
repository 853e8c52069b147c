"""What a tracking method must provide."""

from abc import ABC, abstractmethod

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.tracking.beliefs import Beliefs, ranked, totals
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

# No target is certain to exist, or no run of misses could end it.
MAX_EXISTENCE = 1.0 - 1e-6
# Beyond this many rows the lightest are dropped.
MAX_ROWS = 50_000


class Method(ABC):
    """Owns `beliefs`, which the tracker moves in place between updates."""

    # Some methods' work grows with the square of the detections.
    max_detections = 50_000

    def __init__(self, settings: TrackerSettings, beliefs: Beliefs) -> None:
        self.settings, self.beliefs = settings, beliefs

    @abstractmethod
    def update(self, step: Step) -> FloatArray:
        """Replace `beliefs` by their successors, and return the probability of each edge."""

    def estimates(self) -> tuple[IntArray, FloatArray]:
        """For each label, in rising order: its best row, and the chance that it is a target."""
        order, starts = ranked(self.beliefs.labels, self.beliefs.weights)
        groups = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return order[starts[:-1]], np.minimum(totals(groups, self.beliefs.weights[order]), 1.0)

    def masses(self) -> FloatArray:
        """The mean number of targets that each row stands for."""
        return self.beliefs.weights

    def _births(self, step: Step, weights: FloatArray) -> tuple[Beliefs, IntArray]:
        """New rows at the detections whose `weights` are worth keeping, and those detections."""
        detections = np.flatnonzero(weights > self.settings.delete_probability)
        return step.born(detections, weights[detections]), detections

    def _keep(self, beliefs: Beliefs) -> None:
        if len(beliefs) > MAX_ROWS:
            beliefs = beliefs[np.argsort(-beliefs.weights)[:MAX_ROWS]]
        self.beliefs = beliefs
