"""A weighted cloud of particles, and the work on it that threads share."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import run_in_slices
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_count, as_probabilities
from estimation_nodes.filters.kernels import resampling
from estimation_nodes.filters.kernels.clouds import moments_about
from estimation_nodes.filters.kernels.sequences import wrap

RESAMPLERS = ("systematic", "stratified", "residual", "multinomial")
MAX_PARTICLES = 100_000_000
VANISHED = "all weights vanished: the measurement is impossible at every particle or cell"

# Chunks fit the processor's cache. They depend on the count alone, and so do the results.
_CHUNK = 16384

Result = TypeVar("Result")


class Cloud:
    """Particles (count, n) with normalized weights. A cloud is replaced, never changed."""

    log_weights: FloatArray
    weights: FloatArray

    def __init__(
        self,
        particles: FloatArray,
        angles: BoolArray,
        threads: int,
        weighting: tuple[FloatArray, FloatArray, float] | None = None,
    ) -> None:
        count = len(particles)
        self.particles, self.angles, self.threads = particles, angles, threads
        self.log_weights, self.weights, self.effective_size = weighting or (
            np.broadcast_to(-math.log(count), count),
            np.broadcast_to(1.0 / count, count),
            float(count),
        )

    def each_chunk(self, work: Callable[[int, slice], Result]) -> list[Result]:
        """The results of `work(number, rows)` for all chunks, spread over the threads."""
        count = len(self.particles)
        chunks = -(-count // _CHUNK)
        results: list[Any] = [None] * chunks

        def work_through(start: int, stop: int) -> None:
            for number in range(start, stop):
                rows = slice(count * number // chunks, count * (number + 1) // chunks)
                results[number] = work(number, rows)

        run_in_slices(work_through, chunks, self.threads)
        return results

    def moved(self, particles: FloatArray, *, resampled: bool) -> "Cloud":
        """The cloud at new places: with the same weights, or equal ones if it was `resampled`."""
        weighting = None if resampled else (self.log_weights, self.weights, self.effective_size)
        return Cloud(particles, self.angles, self.threads, weighting)

    def weighted(self, log_factors: Callable[[int, slice], FloatArray]) -> tuple["Cloud", float]:
        """The cloud with its weights multiplied by the factors, and the log of their mean."""
        log_weights, weights = np.empty(len(self.particles)), np.empty(len(self.particles))

        def weigh(number: int, rows: slice) -> float:
            factors = checked("log_likelihood", log_factors(number, rows), weights[rows].shape)
            if (factors == math.inf).any():
                raise NumericalError("a log-likelihood is infinite")
            np.add(self.log_weights[rows], factors, out=log_weights[rows])
            return resampling.normalize_log_weights(log_weights[rows], weights[rows])

        log_shares = np.array(self.each_chunk(weigh))
        shares = np.empty_like(log_shares)
        log_total = resampling.normalize_log_weights(log_shares, shares)
        if log_total == -math.inf:
            raise NumericalError(VANISHED)

        def rescale(number: int, rows: slice) -> float:
            if log_shares[number] == -math.inf:
                log_weights[rows], weights[rows] = -math.inf, 0.0
                return 0.0
            size = resampling.effective_sample_size(weights[rows])
            log_weights[rows] += log_shares[number]
            weights[rows] *= shares[number]
            return float(shares[number] ** 2 / size)

        weighting = log_weights, weights, 1.0 / sum(self.each_chunk(rescale))
        return Cloud(self.particles, self.angles, self.threads, weighting), log_total

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The weighted mean and covariance, with angles averaged on the circle."""
        centre = self.particles[self.weights.argmax() if self.weights.strides[0] else 0].copy()
        for column in np.flatnonzero(self.angles):
            centre[column] = np.angle(self.weights @ np.exp(1j * self.particles[:, column]))

        def add_up(_: int, rows: slice) -> tuple[FloatArray, FloatArray]:
            weights = np.require(self.weights[rows], requirements=["C", "W"])
            return moments_about(centre, self.particles[rows], weights, self.angles)

        shift, second = (
            np.sum(sums, axis=0) for sums in zip(*self.each_chunk(add_up), strict=True)
        )
        mean = centre + shift
        wrap(mean, self.angles)
        return mean, second - np.outer(shift, shift)


def checked(name: str, values: Any, shape: tuple[int, ...]) -> FloatArray:
    """What a user's model returned, if it has the right shape."""
    if np.shape(values) != shape:
        raise ArgumentError(f"{name} must return the shape {shape}, but gave {np.shape(values)}")
    return np.asarray(values, np.float64)


def check_resampler(name: str, method: str) -> str:
    """`method`, if it names a resampler."""
    if method not in RESAMPLERS:
        raise ArgumentError(f"{name} must be one of {', '.join(RESAMPLERS)}, but is {method!r}")
    return method


def draw_ancestors(
    weights: FloatArray, rng: np.random.Generator, method: str, count: int
) -> IntArray:
    """`resample`, for arguments that are known to be good."""
    weights = np.require(weights, requirements=["C", "W"])
    if method == "systematic":
        return resampling.systematic(weights, rng.random(), count)
    return getattr(resampling, method)(weights, rng.random(count))


def resample(
    weights: ArrayLike,
    rng: np.random.Generator | int | None = None,
    method: str = "systematic",
    count: int | None = None,
) -> IntArray:
    """`count` indices, in rising order; i comes count w[i] / sum(w) times on average.

    "multinomial" draws them independently. "stratified" draws one from each of `count` equal
    parts of the summed weights, and "systematic" uses the same offset in every part. "residual"
    takes floor(count w) copies and draws the rest (Douc, Cappe and Moulines 2005).
    """
    check_resampler("method", method)
    shares = _as_weights(weights)
    count = as_count("count", len(shares) if count is None else count, most=MAX_PARTICLES)
    return draw_ancestors(shares, np.random.default_rng(rng), method, count)


def effective_sample_size(weights: ArrayLike) -> float:
    """sum(w)^2 / sum(w^2): how many equal particles the weighted ones are worth (Kong 1992)."""
    return resampling.effective_sample_size(_as_weights(weights))


def _as_weights(weights: Any) -> FloatArray:
    # The general check copies, which for a million weights costs as much as resampling them.
    plain = type(weights) is np.ndarray and weights.dtype == np.float64 and weights.ndim == 1
    if plain and len(weights) and weights.min() >= 0.0 and 1e-100 < weights.max() < 1e100:
        return weights
    return as_probabilities("weights", weights, (None,))
