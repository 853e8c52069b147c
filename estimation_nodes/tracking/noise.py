"""A sensor's measurement noise, learned from the innovations of established tracks.

The covariance of a detection is s B N B'. B is its declared shape, N one matrix for the sensor, and
s a factor that depends on its score and on its place relative to the sensor.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import cholesky, cholesky_solve, multiply
from estimation_nodes.tracking.frames import Frame
from estimation_nodes.tracking.rates import SLOTS, cells_of
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

# The learned noise stays within these factors of the declared one.
_RANGE = (1.0 / 8.0, 100.0)
# The built-in detector's error depends on how people move, so a still scene must not shrink it.
_LEAST_OF_DETECTOR = 0.6
_CELL = 4.0
_MAX_LOG_FACTOR = 1.5


class NoiseModel:
    """`typical` (d, d) is the mean covariance of recent detections of established tracks."""

    def __init__(self, settings: TrackerSettings) -> None:
        self.matrix = np.eye(settings.dimensions)
        self.typical = settings.position_noise**2 * self.matrix
        self._samples, self._least = 0.0, _RANGE[0]
        # The first half is for places, and the second for scores.
        self._log_factors, self._counts = np.zeros((2, 2 * SLOTS))
        self._slots, self._shapes = np.zeros((2, 0), np.int64), np.zeros((0, *self.matrix.shape))

    @property
    def error(self) -> float:
        """The typical error on one axis, in metres."""
        return math.sqrt(self.typical.trace() / len(self.typical))

    def covariances(self, frame: Frame, score_bins: IntArray) -> FloatArray:
        """Of a new frame's detections, (m, d, d)."""
        self._least = _RANGE[0] if frame.in_sight is None else _LEAST_OF_DETECTOR
        places = cells_of((frame.positions - frame.origin) / _CELL)
        self._slots = np.array([places, SLOTS + score_bins])
        factors = np.exp(0.5 * self._log_factors[self._slots].sum(axis=0))
        factors = np.maximum(factors, self._least)
        self._shapes = frame.shapes * factors[:, None, None]
        return self._shapes @ self.matrix @ self._shapes.transpose(0, 2, 1)

    def learn(self, step: Step, weights: FloatArray) -> None:
        """A step of expectation-maximisation on that frame's edges, which count by `weights`."""
        total = float(weights.sum())
        if total < 1e-3:
            return
        beliefs = step.beliefs
        excess, typical = _learn_from_edges(
            (weights, step.rows, step.detections, step.fits, step.inflations),
            (beliefs.means, beliefs.covariances, step.positions, self._shapes, self.matrix),
            (np.linalg.inv(self.matrix), self._slots, self._log_factors, self._counts),
        )
        self._samples += total
        pace = min(0.5, total / min(10.0 + self._samples**0.7, 300.0))
        variances, directions = np.linalg.eigh(self.matrix + pace / total * excess)
        variances = np.minimum(np.maximum(variances, self._least**2), _RANGE[1] ** 2)
        self.matrix = (directions * variances) @ directions.T
        self.typical += pace * (typical / total - self.typical)

    def widen_to(self, error: float) -> None:
        """Raise the typical error to `error` metres, if it is less."""
        factor = max((error / self.error) ** 2, 1.0)
        self.matrix, self.typical = self.matrix * factor, self.typical * factor


@kernel
def _learn_from_edges(edges: tuple, model: tuple, factors: tuple) -> tuple[FloatArray, FloatArray]:
    """Sums of E[w w'] - N for the noise w, and of the covariances. Also moves the factors."""
    weights, rows, detections, fits, inflations = edges
    means, covariances, positions, shapes, noise = model
    inverse, slots, log_factors, counts = factors
    axes = len(noise)
    excess, typical, cross = np.zeros((axes, axes)), np.zeros((axes, axes)), np.empty((axes, axes))
    S, gains, drawn = np.empty((axes, axes)), np.empty((axes, axes)), np.empty(axes)
    for edge in range(len(weights)):
        if weights[edge] < 0.02:
            continue
        row, detection, fit, surplus = rows[edge], detections[edge], 0.0, 0.0
        for mode in range(fits.shape[1]):
            fit += fits[edge, mode]
        multiply(shapes[detection], noise, cross)
        for mode in range(fits.shape[1]):
            share, inflation = fits[edge, mode] / fit, inflations[edge, mode]
            for i in range(axes):
                for j in range(axes):
                    variance = 0.0
                    for k in range(axes):
                        variance += cross[i, k] * shapes[detection, j, k]
                    typical[i, j] += weights[edge] * share * variance
                    S[i, j] = covariances[row, mode, i, j] + inflation * variance
                    gains[i, j] = cross[i, j]
            if not cholesky(S, S):
                continue
            cholesky_solve(S, gains)
            for i in range(axes):
                drawn[i] = 0.0
                for k in range(axes):
                    drawn[i] += gains[k, i] * (positions[detection, k] - means[row, mode, k])
            for i in range(axes):
                for j in range(axes):
                    value = drawn[i] * drawn[j]
                    for k in range(axes):
                        value -= gains[k, i] * cross[k, j]
                    excess[i, j] += weights[edge] * share * inflation * value
                    surplus += share * inflation * value * inverse[i, j] / axes
        for slot in slots[:, detection]:
            counts[slot] = min(counts[slot] + weights[edge], 400.0)
            # The pull towards 0 leaves what all places share to the matrix.
            change = (
                (1.5 * surplus - 0.05 * log_factors[slot]) * weights[edge] / (counts[slot] + 20.0)
            )
            log_factors[slot] = min(
                max(log_factors[slot] + change, -_MAX_LOG_FACTOR), _MAX_LOG_FACTOR
            )
    return excess, typical
