"""Interacting multiple models: for a system that switches between ways of moving."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_probabilities, as_switching, frozen
from estimation_nodes.filters.gaussian import GaussianFilter
from estimation_nodes.filters.kernels.mixtures import merge, mix_modes
from estimation_nodes.filters.kernels.resampling import normalize_log_weights
from estimation_nodes.filters.models import Sensor
from estimation_nodes.filters.sequential import Filter


class InteractingMultipleModels(Filter):
    """One Gaussian filter for each mode, all of the same state (Blom and Bar-Shalom 1988).

    `switching[i, j]` is the probability to go from mode i to mode j in a step. Before predicting,
    filter j restarts from the mixture of all with weights p[i] switching[i, j]; an update
    multiplies p[j] by that filter's likelihood. `x` and `P` are the moments of the mixture, and
    `nis` is that of the most probable mode. `details` has the `probabilities`. The filters are
    copied. A `motion` for one step is a list with one model for each mode.
    """

    _details = ("probabilities",)

    def __init__(
        self,
        filters: Sequence[GaussianFilter],
        switching: ArrayLike,
        probabilities: ArrayLike | None = None,
    ) -> None:
        if not len(filters) or not all(
            isinstance(one, GaussianFilter)
            and (one.x.shape, one.x.dtype) == (filters[0].x.shape, np.float64)
            for one in filters
        ):
            raise ArgumentError("filters must be real Gaussian filters with equally many states")
        self._filters = [one._twin() for one in filters]
        self._sensor = filters[0]._sensor
        self._angles = np.any([one._motion._angles for one in filters], axis=0)
        self._switching = as_switching("switching", switching, len(filters))
        start = np.ones(len(filters)) if probabilities is None else probabilities
        self._probabilities = as_probabilities("probabilities", start, (len(filters),))

    @property
    def probabilities(self) -> FloatArray:
        """The probability of each mode."""
        return frozen(self._probabilities)

    @property
    def x(self) -> FloatArray:
        return self._merged()[0]

    @property
    def P(self) -> FloatArray:
        return self._merged()[1]

    def predict(self, u: ArrayLike | None = None, motion: Any = None) -> None:
        motions = [None] * len(self._filters) if motion is None else motion
        if not isinstance(motions, Sequence) or len(motions) != len(self._filters):
            raise ArgumentError(
                f"motion must list one model for each of {len(self._filters)} modes"
            )
        probabilities, (xs, Ps) = self._probabilities.copy(), self._stacked()
        mix_modes(probabilities, self._switching, xs, Ps, self._angles)
        filters = [copy.copy(one) for one in self._filters]
        for one, x, P, model in zip(filters, xs, Ps, motions, strict=True):
            one._x = x
            one._set_covariance(P)
            one.predict(u, model)
        self._filters, self._probabilities = filters, probabilities

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        filters = [copy.copy(one) for one in self._filters]
        for one, x, P in zip(filters, *self._stacked(), strict=True):
            one._x = x
            one._set_covariance(P)
        used = [one.update(z, sensor) for one in filters]
        with np.errstate(divide="ignore"):
            scores = np.log(self._probabilities) + [one.log_likelihood for one in filters]
        probabilities = np.empty(len(filters))
        log_likelihood = normalize_log_weights(scores, probabilities)
        if log_likelihood == -math.inf:
            raise NumericalError("the measurement is impossible in every mode")
        self.nis = filters[int(probabilities.argmax())].nis
        self.log_likelihood = 0.0 if math.isnan(self.nis) else log_likelihood
        if any(used):
            self._filters, self._probabilities = filters, probabilities
        return any(used)

    def _stacked(self) -> tuple[FloatArray, FloatArray]:
        xs = np.array([one._x for one in self._filters])
        return xs, np.array([one._covariance() for one in self._filters])

    def _merged(self) -> tuple[FloatArray, FloatArray]:
        xs, Ps = self._stacked()
        x, P = np.empty_like(xs[0]), np.empty_like(Ps[0])
        merge(self._probabilities, xs, Ps, self._angles, x, P)
        return frozen(x), frozen(P)
