"""Bayes filters on a finite set of states, and on a grid over continuous ones."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import ArgumentError, LimitError, NumericalError
from estimation_nodes.filters.checks import as_array, as_probabilities, as_switching, frozen
from estimation_nodes.filters.cloud import VANISHED, Cloud, checked
from estimation_nodes.filters.kernels.resampling import normalize_log_weights
from estimation_nodes.filters.models import (
    ANY,
    Likelihood,
    Motion,
    check_models,
    is_missing,
    require_methods,
)
from estimation_nodes.filters.sequential import Estimates, Filter

MAX_CELLS = 20_000_000

# The motion noise is cut off at this many standard deviations.
_REACH = 6.0


class CellFilter(Filter):
    """Base of the filters that hold a probability for each cell. `details` has the `belief`."""

    _details = ("belief",)
    _belief: FloatArray
    _cells: Cloud

    @property
    def belief(self) -> FloatArray:
        """The probability of each cell."""
        return frozen(self._belief)

    @property
    def x(self) -> FloatArray:
        return frozen(self._moments(self._belief)[0])

    @property
    def P(self) -> FloatArray:
        return frozen(self._moments(self._belief)[1])

    @property
    def mode(self) -> FloatArray:
        """The most probable state (n,): the MAP estimate, where `x` is the MMSE estimate."""
        return frozen(self._cells.particles[self._belief.argmax()])

    def smooth(self, zs: ArrayLike, us: ArrayLike | None = None) -> Estimates:
        """As `run`, but given all of `zs`, by the forward-backward algorithm (Kitagawa 1987)."""
        rows, predictions = [], []
        with self._all_or_nothing():
            for z, u, _, _ in self._series(zs, us).steps():
                self.predict(u)
                predictions.append((self._belief, u))
                self.update(z)
                rows.append(self._row())
        estimates = self._collect(rows)
        beliefs = estimates.details["belief"]
        for step in range(len(rows) - 1, 0, -1):
            predicted, u = predictions[step]
            belief = beliefs[step - 1]
            belief *= self._pull_back(beliefs[step] / np.maximum(predicted, 1e-300), u)
            belief /= belief.sum()
            estimates.x[step - 1], estimates.P[step - 1] = self._moments(belief)
        return estimates

    def _pull_back(self, values: FloatArray, u: Any) -> FloatArray:
        """For each cell, the mean of `values` over the cells that it moves to."""
        raise NotImplementedError

    def _weigh(self, log_likelihoods: Callable[[], FloatArray], z: Any) -> bool:
        if is_missing(z):
            self.log_likelihood = 0.0
            return False
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.log(self._belief.ravel()) + log_likelihoods()
        belief = np.empty_like(scores)
        log_likelihood = normalize_log_weights(scores, belief)
        if log_likelihood == -math.inf:
            raise NumericalError(VANISHED)
        self._belief, self.log_likelihood = belief.reshape(self._belief.shape), log_likelihood
        return True

    def _moments(self, belief: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells, weights = self._cells, belief.ravel()
        return Cloud(cells.particles, cells.angles, 1, (weights, weights, math.nan)).moments


class DiscreteBayesFilter(CellFilter):
    """The Bayes filter of a Markov chain with k states (Thrun, Burgard and Fox 2005, chapter 4).

        predict:  belief[j] = sum_i belief[i] transition[i, j]
        update:   belief[j] *= z[j], then normalize

    A measurement z (k,) is the likelihood of what was seen in each state. `motion` is another
    transition matrix (k, k) for one step. `x` and `mode` are in terms of the states' indices.
    """

    def __init__(self, transition: ArrayLike, prior: ArrayLike | None = None) -> None:
        self._transition = as_switching("transition", transition, None)
        count = len(self._transition)
        self._belief = as_probabilities(
            "prior", np.ones(count) if prior is None else prior, (count,)
        )
        self._cells = Cloud(np.arange(float(count)).reshape(-1, 1), np.zeros(1, np.bool_), 1)

    def predict(self, u: ArrayLike | None = None, motion: ArrayLike | None = None) -> None:
        if u is not None:
            raise ArgumentError("u has no meaning here; give the step's transition as motion")
        count = len(self._belief)
        transition = self._transition if motion is None else as_switching("motion", motion, count)
        self._belief = self._belief @ transition

    def update(self, z: ArrayLike | None, sensor: None = None) -> bool:
        if sensor is not None:
            raise ArgumentError("sensor has no meaning here; z is the likelihood of each state")

        def log_likelihoods() -> FloatArray:
            likelihoods = as_array("z", z, self._belief.shape)
            if (likelihoods < 0.0).any():
                raise ArgumentError("z holds likelihoods, and must not be negative")
            return np.log(likelihoods)

        return self._weigh(log_likelihoods, z)

    def _pull_back(self, values: FloatArray, u: Any) -> FloatArray:
        return self._transition @ values


class HistogramFilter(CellFilter):
    """The Bayes filter on a regular grid in n dimensions (Bucy and Senne 1971).

    A prediction moves each cell's probability to f(cell, u), shared among the cells around that
    point, and convolves with N(0, Q). An update multiplies by the sensor's likelihood.

    `axes` lists the evenly spaced centers of the cells for each state. The axis of an angle spans
    a whole turn, and wraps. `prior` has one value a cell, and is uniform if left out. `lost` is the
    probability that left the grid in the last prediction: if it is not small, widen the grid.
    """

    def __init__(
        self,
        motion: Motion,
        sensor: Likelihood,
        axes: Sequence[ArrayLike],
        prior: ArrayLike | None = None,
    ) -> None:
        centres = [as_array("each of axes", axis, (None,)) for axis in axes]
        shape = tuple(map(len, centres))
        check_models(motion, ANY, len(shape))
        require_methods("sensor", sensor, "log_likelihood")
        if math.prod(shape) > MAX_CELLS:
            raise LimitError(f"axes make {math.prod(shape)} cells; the limit is {MAX_CELLS}")
        self._spacing = np.array(list(map(_spacing, centres, motion._angles)))
        points = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, len(shape))
        self._motion, self._sensor, self._cells = motion, sensor, Cloud(points, motion._angles, 1)
        self._belief = as_probabilities("prior", np.ones(shape) if prior is None else prior, shape)
        self.lost = 0.0

    def predict(self, u: ArrayLike | None = None, motion: Motion | None = None) -> None:
        model, belief = motion or self._motion, self._belief
        check_models(model, ANY, belief.ndim)
        moved = np.zeros(belief.size)
        for targets, shares in self._landings(model, u):
            moved += np.bincount(targets, shares * belief.ravel(), belief.size)
        moved = self._blurred(moved.reshape(belief.shape), model)
        total = moved.sum()
        if not total > 0.0:
            raise NumericalError("the whole belief moved off the grid")
        self._belief, self.lost = moved / total, max(0.0, 1.0 - total)

    def update(self, z: ArrayLike | None, sensor: Likelihood | None = None) -> bool:
        model, points = sensor or self._sensor, self._cells.particles
        require_methods("sensor", model, "log_likelihood")
        shape = points.shape[:1]
        return self._weigh(lambda: checked("sensor", model.log_likelihood(points, z), shape), z)

    def _pull_back(self, values: FloatArray, u: Any) -> FloatArray:
        blurred = self._blurred(values, self._motion).ravel()
        parts = [shares * blurred[targets] for targets, shares in self._landings(self._motion, u)]
        return np.sum(parts, axis=0).reshape(values.shape)

    def _landings(self, motion: Motion, u: Any) -> list[tuple[AnyArray, FloatArray]]:
        """For each corner around f(cell): the cell there, and its share by linear interpolation."""
        points, shape = self._cells.particles, np.array(self._belief.shape)
        places = (motion.mean(points, u) - points[0]) / self._spacing
        if not np.isfinite(places).all():
            raise NumericalError("the motion gave a value that is not finite")
        places = np.where(self._cells.angles, places % shape, np.clip(places, -2, shape + 1))
        below, landings = np.floor(places).astype(np.int64), []
        for corner in itertools.product((0, 1), repeat=len(shape)):
            cells = below + corner
            inside = (self._cells.angles | ((cells >= 0) & (cells < shape))).all(axis=1)
            shares = (1.0 - np.abs(places - cells)).prod(axis=1) * inside
            landings.append((np.ravel_multi_index(tuple(cells.T), tuple(shape), "wrap"), shares))
        return landings

    def _blurred(self, values: FloatArray, motion: Motion) -> FloatArray:
        """Convolve with N(0, Q) by sums, because the rounding of an FFT would drown the tails."""
        offsets, shares = _noise_cells(motion.Q / np.outer(self._spacing, self._spacing))
        reach = np.abs(offsets).max(axis=0)
        if math.prod((values.shape + 2 * reach).tolist()) > 4 * MAX_CELLS:
            raise LimitError("Q spreads over too many cells; use a coarser grid")
        padded, blurred = values, np.zeros_like(values)
        for axis, wraps in enumerate(self._cells.angles):
            widths = [(reach[axis] * (other == axis),) * 2 for other in range(values.ndim)]
            padded = np.pad(padded, widths, "wrap" if wraps else "constant")
        windows = np.lib.stride_tricks.sliding_window_view(padded, values.shape)
        for offset, share in zip((offsets + reach).tolist(), shares, strict=True):
            blurred += share * windows[tuple(offset)]
        return blurred


def _noise_cells(covariance: FloatArray) -> tuple[AnyArray, FloatArray]:
    """The offsets (k, n) and probabilities (k,) of a Gaussian whose covariance is in cells."""
    variances = covariance.diagonal()
    reach = np.ceil(_REACH * np.sqrt(variances))
    if np.prod(2 * reach + 1) > MAX_CELLS:
        raise LimitError("Q spreads over too many cells; use a coarser grid")
    offsets = np.indices((2 * reach + 1).astype(int)).reshape(len(reach), -1).T - reach.astype(int)
    # A Gaussian narrower than a cell falls between the samples. Widen it, then keep so much
    # probability at the center that the variance is right again.
    values, vectors = np.linalg.eigh(covariance)
    distances = ((offsets @ vectors) ** 2 / np.maximum(values, 0.25)).sum(axis=1)
    near = distances <= _REACH**2
    offsets, shares = offsets[near], np.exp(-0.5 * distances[near])
    shares /= shares.sum()
    spread = shares @ (offsets**2).sum(axis=1)
    if spread > variances.sum():
        shares *= variances.sum() / spread
        shares[len(shares) // 2] += 1.0 - shares.sum()
    return offsets, shares


def _spacing(centres: FloatArray, is_angle: bool) -> float:
    steps = np.diff(centres)
    if not len(steps) or steps[0] <= 0.0 or not np.allclose(steps, steps[0], rtol=1e-6, atol=0.0):
        raise ArgumentError("each of axes must rise in even steps, over at least two cells")
    if is_angle and not math.isclose(steps.mean() * len(centres), 2.0 * math.pi, rel_tol=1e-6):
        raise ArgumentError("axes must span one whole turn for an angle, without the end point")
    return float(steps.mean())
