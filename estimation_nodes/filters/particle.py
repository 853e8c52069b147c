"""Particle filters: sequential importance sampling, with resampling and moves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_count, as_indices, as_number, as_rows, frozen
from estimation_nodes.filters.cloud import Cloud, check_resampler, checked, draw_ancestors
from estimation_nodes.filters.kernels import clouds, kalman
from estimation_nodes.filters.models import (
    Likelihood,
    LinearSensor,
    Motion,
    SampledMotion,
    check_models,
    is_missing,
    require_methods,
    root,
)
from estimation_nodes.filters.sequential import Estimates, Filter

Proposal = Callable[[FloatArray, Any, Any, np.random.Generator], tuple[FloatArray, FloatArray]]


class CloudFilter(Filter):
    """Base of the filters whose belief is a weighted cloud. `details` has `effective_size`."""

    _details: tuple[str, ...] = ("effective_size",)

    def __init__(
        self,
        motion: Any,
        particles: ArrayLike,
        resampler: str,
        resample_below: float,
        seed: int | None,
        threads: int = 1,
    ) -> None:
        require_methods("motion", motion, "sample")
        points = as_rows("particles", particles, getattr(motion, "size", None))
        as_count("the number of particles", len(points))
        angles = as_indices("angles", getattr(motion, "angles", ()), points.shape[1])
        self._motion, self._cloud = motion, Cloud(points, angles, as_count("threads", threads, 0))
        self._resampler = check_resampler("resampler", resampler)
        self._resample_below = as_number("resample_below", resample_below, least=0.0, most=1.0)
        self._seed = np.random.SeedSequence(seed and as_count("seed", seed, 0)).entropy
        self._round = 0

    @property
    def particles(self) -> FloatArray:
        """The particles (count, n)."""
        return frozen(self._cloud.particles)

    @property
    def weights(self) -> FloatArray:
        """The weights (count,), which sum to one."""
        return frozen(self._cloud.weights)

    @property
    def log_weights(self) -> FloatArray:
        """The logarithms of the weights, which do not underflow as the weights do."""
        return frozen(self._cloud.log_weights)

    @property
    def effective_size(self) -> float:
        """1 / sum(w^2)."""
        return self._cloud.effective_size

    @property
    def x(self) -> FloatArray:
        return frozen(self._cloud.moments[0])

    @property
    def P(self) -> FloatArray:
        return frozen(self._cloud.moments[1])

    def _generator(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each round and chunk, whichever thread asks."""
        seed = np.random.SeedSequence(self._seed, spawn_key=(self._round, *purpose))
        return np.random.Generator(np.random.SFC64(seed))

    def _ancestors(self) -> IntArray | None:
        """The resampled indices, if it is time to resample."""
        cloud, count = self._cloud, len(self._cloud.particles)
        if cloud.effective_size >= self._resample_below * count:
            return None
        return draw_ancestors(cloud.weights, self._generator(), self._resampler, count)

    def _sampled(
        self, motion: Any, points: FloatArray, u: Any, rng: np.random.Generator
    ) -> FloatArray:
        moved = checked("sample", motion.sample(points, u, rng), points.shape)
        if not np.isfinite(moved).all():
            raise NumericalError("the motion gave a particle that is not finite")
        return moved


class ParticleFilter(CloudFilter):
    """A belief of any shape as weighted samples (Gordon et al. 1993; Doucet et al. 2000).

    Each particle is drawn from a proposal q, and w *= p(z | x) p(x | previous) / q(x). `particles`
    (count, n) are draws from the prior. A prediction first resamples if the effective size is under
    `resample_below` times the count: 0 is SIS, 1 the bootstrap filter, and between them SIR.

    - `proposal`: None draws from the motion. "optimal" draws from p(x | previous, z), for a
      `Motion` and a `LinearSensor`. A function `(previous, u, z, rng)` returns new particles and
      their log q.
    - `regularize` spreads resampled particles by a Gaussian kernel of Silverman's width, and keeps
      their mean and covariance (Musso et al. 2001; Liu and West 2001).
    - `mcmc_steps` Metropolis-Hastings moves redraw each one's last step (Gilks and Berzuini 2001).
    - `threads` (0 for all cores) call the models at once on parts of a large cloud. The result
      depends on `seed` only.

    An update after which no weight is left raises `NumericalError`.
    """

    def __init__(
        self,
        motion: SampledMotion,
        sensor: Likelihood,
        particles: ArrayLike,
        *,
        resampler: str = "systematic",
        resample_below: float = 0.5,
        proposal: Proposal | str | None = None,
        regularize: bool = False,
        mcmc_steps: int = 0,
        seed: int | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(motion, particles, resampler, resample_below, seed, threads)
        require_methods("sensor", sensor, "log_likelihood")
        if proposal == "optimal":
            self._check_optimal(motion, sensor)
        elif callable(proposal):
            require_methods("motion", motion, "log_density")
        elif proposal is not None:
            raise ArgumentError(f"proposal must be None, 'optimal' or a function, not {proposal!r}")
        self._sensor, self._proposal, self._regularize = sensor, proposal, regularize
        self._mcmc_steps = as_count("mcmc_steps", mcmc_steps, 0)
        # The last prediction (particles before it, motion, u), and the measurements since.
        self._origin: tuple[FloatArray, Any, Any] | None = None
        self._seen: tuple[tuple[Any, Any], ...] = ()

    def predict(self, u: ArrayLike | None = None, motion: SampledMotion | None = None) -> None:
        cloud, ancestors, model = self._cloud, self._ancestors(), motion or self._motion
        require_methods("motion", model, "sample")
        moments = cloud.moments if self._regularize and ancestors is not None else None
        moved = np.empty_like(cloud.particles)
        origins = np.empty_like(moved) if self._proposal or self._mcmc_steps else None

        def move(number: int, rows: slice) -> None:
            rng = self._generator(number)
            if ancestors is None:
                points = cloud.particles[rows].copy()
            else:
                points = cloud.particles.take(ancestors[rows], axis=0)
                self._move_by_mcmc(points, ancestors[rows], rng)
            if moments is not None:
                points = self._spread(points, *moments, rng)
            if origins is not None:
                origins[rows] = points
            moved[rows] = self._sampled(model, points, u, rng)

        cloud.each_chunk(move)
        self._cloud = cloud.moved(moved, resampled=ancestors is not None)
        if origins is not None:
            self._origin, self._seen = (origins, model, None if u is None else np.array(u)), ()
        self._round += 1

    def update(self, z: ArrayLike | None, sensor: Likelihood | None = None) -> bool:
        cloud, model = self._cloud, sensor or self._sensor
        require_methods("sensor", model, "log_likelihood")
        if is_missing(z):
            self.log_likelihood = 0.0
            return False
        origin = self._origin if self._proposal and not self._seen else None
        if origin is not None:
            cloud = cloud.moved(np.empty_like(cloud.particles), resampled=False)

        def log_factors(number: int, rows: slice) -> FloatArray:
            if origin is None:
                return model.log_likelihood(cloud.particles[rows], z)
            propose = self._propose_optimally if self._proposal == "optimal" else self._propose
            rng = self._generator(number)
            cloud.particles[rows], factors = propose(origin[0][rows], *origin[1:], model, z, rng)
            return factors

        self._cloud, self.log_likelihood = cloud.weighted(log_factors)
        if self._origin is not None:
            self._seen += ((model, np.array(z)),)
        self._round += 1
        return True

    def smooth(self, zs: ArrayLike, us: ArrayLike | None = None, *, paths: int = 100) -> Estimates:
        """As `run`, but from `paths` trajectories that are drawn backwards, given all of `zs`.

        Each picks its earlier particle with a chance w p(next | particle) (Godsill, Doucet and West
        2004), at a cost of steps * paths * count. `details` has `paths` (steps, paths, n).
        """
        require_methods("motion", self._motion, "log_density")
        paths, history, rows = as_count("paths", paths), [], []
        with self._all_or_nothing():
            for z, u, _, _ in self._series(zs, us).steps():
                self.predict(u)
                self.update(z)
                history.append((self._cloud, u))
                rows.append(self._row())
            rng, cloud = self._generator(0, 0), self._cloud
            drawn = [cloud.particles[draw_ancestors(cloud.weights, rng, "systematic", paths)]]
            for (cloud, _), (_, u) in zip(history[-2::-1], history[:0:-1], strict=True):
                drawn.append(np.array([self._earlier(cloud, end, u, rng) for end in drawn[-1]]))
        estimates = self._collect(rows)
        estimates.details["paths"] = np.array(drawn[::-1])
        for step, points in enumerate(estimates.details["paths"]):
            estimates.x[step], estimates.P[step] = Cloud(points, cloud.angles, 1).moments
        return estimates

    def _earlier(
        self, cloud: Cloud, point: FloatArray, u: Any, rng: np.random.Generator
    ) -> FloatArray:
        scores = self._motion.log_density(point[np.newaxis], cloud.particles, u) + cloud.log_weights
        return cloud.particles[
            draw_ancestors(np.exp(scores - scores.max()), rng, "systematic", 1)[0]
        ]

    def _propose(
        self, previous: FloatArray, motion: Any, u: Any, sensor: Any, z: Any, rng: Any
    ) -> tuple[FloatArray, FloatArray]:
        points, log_q = self._proposal(previous.copy(), u, z, rng)  # type: ignore[misc,operator]
        points = checked("proposal", points, previous.shape)
        log_q = checked("proposal", log_q, previous.shape[:1])
        if not np.isfinite(points).all():
            raise NumericalError("the proposal gave a particle that is not finite")
        prior = motion.log_density(points, previous, u)
        return points, sensor.log_likelihood(points, z) + prior - log_q

    def _propose_optimally(
        self, previous: FloatArray, motion: Any, u: Any, sensor: Any, z: Any, rng: Any
    ) -> tuple[FloatArray, FloatArray]:
        """A Kalman update of N(f(previous), Q); the weight is N(z; H f(previous), H Q H' + R)."""
        self._check_optimal(motion, sensor)
        z = sensor._measurement(z)
        kept = ~np.isnan(z)
        H, R, angles = sensor._matrix[kept], sensor._noise[np.ix_(kept, kept)], sensor._angles[kept]
        points, P, S = motion.mean(previous, u), motion._noise.copy(), np.empty_like(R)
        kalman.innovation_covariance(P, H, R, S)
        gain = kalman.kalman_gain(P, H, R)[1]
        if kalman.update(np.zeros(len(P)), P, np.zeros(len(H)), H, R, math.inf)[0] == kalman.FAILED:
            raise NumericalError("H Q H' + R is not positive definite")
        innovations = clouds.differences(z[kept][np.newaxis], points @ H.T, angles)
        points += innovations @ gain
        if not np.isfinite(points).all():
            raise NumericalError("the motion gave a particle that is not finite")
        clouds.add_noise(points, root(P), rng.standard_normal(points.shape), motion._angles)
        return points, clouds.log_densities(np.zeros((1, len(H))), innovations, root(S), angles)

    def _check_optimal(self, motion: object, sensor: object) -> None:
        if not isinstance(motion, Motion) or not isinstance(sensor, LinearSensor):
            raise ArgumentError("proposal 'optimal' needs a Motion and a LinearSensor")
        check_models(motion, sensor, self._cloud.particles.shape[1])

    def _move_by_mcmc(
        self, points: FloatArray, ancestors: IntArray, rng: np.random.Generator
    ) -> None:
        if not self._mcmc_steps or self._origin is None:
            return
        origins, motion, u = self._origin

        def score(candidates: FloatArray) -> Any:
            parts = (sensor.log_likelihood(candidates, z) for sensor, z in self._seen)
            return sum(parts, np.zeros(len(candidates)))

        scores = score(points)
        for _ in range(self._mcmc_steps):
            candidates = self._sampled(motion, origins[ancestors], u, rng)
            new_scores = score(candidates)
            accepted = new_scores + rng.exponential(size=len(points)) > scores
            points[accepted], scores[accepted] = candidates[accepted], new_scores[accepted]

    def _spread(
        self, points: FloatArray, mean: FloatArray, P: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        (count, size), angles = self._cloud.particles.shape, self._cloud.angles
        width = min(1.0, (4.0 / (count * (size + 2))) ** (1.0 / (size + 4)))
        shrunk = mean - math.sqrt(1.0 - width**2) * clouds.differences(mean[None], points, angles)
        clouds.add_noise(shrunk, width * root(P), rng.standard_normal(points.shape), angles)
        return shrunk
