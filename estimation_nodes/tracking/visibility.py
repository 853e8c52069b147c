"""Whether a sensor detects a target: misses come singly, or in runs while something hides it.

Each row carries its chance of being visible, a Markov chain in time. Targets hide each other, so the
rate of hiding is learned apart for each distance to the nearest other track.
"""

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.tracking.beliefs import VISIBLE, Beliefs, totals
from estimation_nodes.tracking.frames import Frame
from estimation_nodes.tracking.rates import Ratio
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

_MAX_DETECTION_PROBABILITY = 0.98
# Edges of the classes of distance, in sigmas of the sensor's noise, and each one's prior rate.
_NEARNESS = np.array([4.0, 8.0, 14.0])
_PRIOR_FACTORS = np.array([6.0, 3.0, 1.5, 1.0])
_MEMORY = 3000.0


class Visibility:
    """`sensor` is the sensor's column among each row's chances of being visible."""

    def __init__(self, sensor: int, settings: TrackerSettings) -> None:
        self._column, self._settings = VISIBLE + sensor, settings
        self._detection = Ratio(settings.detection_probability, 20.0, 5000.0)
        self._occlusions = np.full(len(_PRIOR_FACTORS), 2.0)
        self._exposures = self._occlusions * settings.occlusion_interval / _PRIOR_FACTORS
        self._classes = np.zeros(0, np.int64)
        self._returned = self._in_view = np.zeros(0)

    @property
    def detection_probability(self) -> float:
        """Of a target in plain view."""
        most = max(_MAX_DETECTION_PROBABILITY, self._settings.detection_probability)
        return min(max(self._detection.value, 0.01), most)

    def predict(
        self, beliefs: Beliefs, frame: Frame, others: IntArray, noise: FloatArray, dt: float
    ) -> FloatArray:
        """Let targets hide behind the rows `others` and come out; returns the chances of detection."""
        positions = beliefs.states()[:, : len(noise)]
        self._classes = _nearness(positions, beliefs.labels, others, noise)
        hide, show = (self._occlusions + 0.1) / self._exposures, 1.0 / self._settings.occlusion_time
        mixed = (-np.expm1(-(hide + show) * dt) / (hide + show))[self._classes]
        visible = beliefs.traits[:, self._column]
        self._returned = (1.0 - visible) * show * mixed
        visible += self._returned - visible * hide[self._classes] * mixed
        self._in_view = visible * (1.0 if frame.in_sight is None else frame.in_sight(positions))
        return self.detection_probability * self._in_view

    def learn(self, step: Step, taught: FloatArray, trust: FloatArray, dt: float) -> None:
        """Learn from the edges of established tracks, which count by `taught`."""
        plain = self._in_view > 0.7
        expected = float((trust * step.survival * self._in_view) @ plain)
        self._detection.add(min(float(taught @ plain[step.rows]), 2.0 * expected), expected)
        # An occlusion is counted at its end: until then it looks like a target that has left.
        came_out = self._returned / np.maximum(step.beliefs.traits[:, self._column], 1e-9)
        classes, count = self._classes[step.rows], len(self._exposures)
        exposures = totals(classes, taught, count) * min(dt, 1.0)
        kept = np.exp(-exposures / _MEMORY)
        self._exposures = kept * self._exposures + exposures
        self._occlusions = kept * self._occlusions + totals(
            classes, taught * came_out[step.rows], count
        )


def _nearness(
    positions: FloatArray, labels: IntArray, others: IntArray, noise: FloatArray
) -> IntArray:
    if len(others) < 2:
        return np.full(len(positions), len(_NEARNESS))
    white = positions @ np.linalg.cholesky(np.linalg.inv(noise))
    gaps, nearest = cKDTree(white[others]).query(white, 2)
    own = labels[others[nearest[:, 0]]] == labels
    return np.searchsorted(_NEARNESS, np.where(own, gaps[:, 1], gaps[:, 0]))
