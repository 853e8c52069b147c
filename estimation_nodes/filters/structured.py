"""Particle filters that use a problem's structure, so that few particles serve many states."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_array, as_covariance, as_indices, as_numbers, frozen
from estimation_nodes.filters.cloud import Cloud, draw_ancestors
from estimation_nodes.filters.gaussian import BREAKDOWN
from estimation_nodes.filters.kernels import clouds, sequences
from estimation_nodes.filters.models import (
    ANY,
    Motion,
    SampledMotion,
    Sensor,
    check_models,
    is_missing,
    require_methods,
)
from estimation_nodes.filters.particle import CloudFilter

LinearParts = tuple[ArrayLike, ArrayLike, ArrayLike]


class RaoBlackwellizedFilter(CloudFilter):
    """Particles for the nonlinear states s, each with a Kalman filter for the linear states l.

        s[k] ~ motion(s[k-1], u) + coupling l[k-1]
        l[k] = F l[k-1] + b + N(0, Q)       (F, b, Q) = linear_motion(s[k], u)
        z[k] = H l[k] + c + N(0, R)         (H, c, R) = linear_sensor(s[k])

    The two functions take all particles (count, ns). Each part that they return is one for all,
    or has a first axis of length count. `x` and `P` given here are the prior of l. `coupling`
    (ns, nl) needs a Gaussian `Motion`. The filter's `x` and `P` cover s, then l (Schon, Gustafsson
    and Nordlund 2005). The other arguments are those of `ParticleFilter`.
    """

    def __init__(
        self,
        motion: SampledMotion,
        linear_motion: Callable[[FloatArray, Any], LinearParts],
        linear_sensor: Callable[[FloatArray], LinearParts],
        particles: ArrayLike,
        x: ArrayLike,
        P: ArrayLike,
        *,
        coupling: ArrayLike | None = None,
        resampler: str = "systematic",
        resample_below: float = 0.5,
        seed: int | None = None,
    ) -> None:
        super().__init__(motion, particles, resampler, resample_below, seed)
        require_methods("linear_motion", linear_motion, "__call__")
        require_methods("linear_sensor", linear_sensor, "__call__")
        x, (count, size) = as_array("x", x, (None,)), self._cloud.particles.shape
        self._linear_motion, self._linear_sensor = linear_motion, linear_sensor
        self._xs = np.tile(x, (count, 1))
        self._Ps = np.tile(as_covariance("P", P, len(x)), (count, 1, 1))
        self._no_angles = np.zeros(len(x), np.bool_)
        self._coupling = (
            None if coupling is None else as_array("coupling", coupling, (size, len(x)))
        )

    @property
    def x(self) -> FloatArray:
        return frozen(self._joint().moments[0])

    @property
    def P(self) -> FloatArray:
        within = np.tensordot(self._cloud.weights, self._Ps, 1)
        sampled = np.zeros((self._cloud.particles.shape[1],) * 2)
        return frozen(self._joint().moments[1] + scipy.linalg.block_diag(sampled, within))

    def predict(self, u: ArrayLike | None = None, motion: Any = None) -> None:
        model, ancestors, rng = motion or self._motion, self._ancestors(), self._generator(0)
        chosen = np.arange(len(self._xs)) if ancestors is None else ancestors
        points, xs, Ps = self._cloud.particles[chosen], self._xs[chosen], self._Ps[chosen]
        moved = self._sampled(model, points.copy(), u, rng)
        if self._coupling is not None:
            if not isinstance(model, Motion):
                raise ArgumentError("coupling needs motion to be a Motion, with Gaussian noise")
            # The step that a particle takes is a measurement of its linear states.
            moved += (
                xs + sequences.draw_bank(Ps, rng.standard_normal(xs.shape))
            ) @ self._coupling.T
            steps = clouds.differences(moved, model.mean(points, u), model._angles)
            self._correct(xs, Ps, steps, self._coupling[None], model._noise[None], model._angles)
        F, b, Q = self._stacks("linear_motion", self._linear_motion(moved, u), xs.shape[1])
        sequences.predict_bank(xs, Ps, F, Q, b, self._no_angles)
        self._cloud = self._cloud.moved(moved, resampled=ancestors is not None)
        self._xs, self._Ps, self._round = xs, Ps, self._round + 1

    def update(self, z: ArrayLike | None, sensor: Any = None) -> bool:
        if is_missing(z):
            self.log_likelihood = 0.0
            return False
        z, xs, Ps = as_array("z", z, (None,), missing=True), self._xs.copy(), self._Ps.copy()
        parts = (sensor or self._linear_sensor)(self._cloud.particles.copy())
        H, c, R = self._stacks(f"linear_sensor, for a z of {len(z)},", parts, len(z))
        zs = z - c + np.zeros((len(xs), 1))
        scores = self._correct(xs, Ps, zs, H, R, np.zeros(len(z), np.bool_))
        self._cloud, self.log_likelihood = self._cloud.weighted(lambda _, rows: scores[rows])
        self._xs, self._Ps = xs, Ps
        return True

    def _correct(self, xs: FloatArray, Ps: FloatArray, *measured: Any) -> FloatArray:
        zs, H, R, angles = measured
        failed, _, scores = sequences.correct_bank(
            xs, Ps, zs, H, R, self._no_angles, angles, np.inf
        )
        if failed >= 0:
            raise NumericalError(f"the update of particle {failed} failed: {BREAKDOWN}")
        return scores

    def _stacks(self, name: str, parts: LinearParts, rows: int) -> list[FloatArray]:
        """Matrix, offset and noise, each with a first axis of 1 or of the particles' count."""
        count, size = self._xs.shape
        if not isinstance(parts, tuple | list) or len(parts) != 3:
            raise ArgumentError(f"{name} must return a matrix, an offset and a covariance")
        stacks: list[FloatArray] = []
        for part, shape in zip(parts, ((rows, size), (rows,), (rows, rows)), strict=True):
            array = as_numbers(f"what {name} returns", part)
            if len(stacks) == 2 and array.ndim < 3:
                array = as_covariance(f"the covariance of {name}", array, rows)
            elif len(stacks) == 1 and array.ndim == 0:
                array = np.full(shape, array)
            length = count if array.ndim > len(shape) else 1
            stacks.append(as_array(f"what {name} returns", array, (length, *shape)))
        return stacks

    def _joint(self) -> Cloud:
        cloud = self._cloud
        weighting = cloud.log_weights, cloud.weights, cloud.effective_size
        angles = np.concatenate([cloud.angles, self._no_angles])
        return Cloud(np.hstack([cloud.particles, self._xs]), angles, 1, weighting)


class BlockParticleFilter(CloudFilter):
    """For many states that interact only with their neighbors (Rebeschini and van Handel 2015).

    `blocks` lists pairs (indices of states, indices of the entries of z that measure them). An
    update weighs each block by its own entries, w = p(z[block] | x), and resamples it on its own.
    So the error depends on the size of a block, not on n, at the price of a bias at the blocks'
    edges. `effective_size` is that of the worst block. See `ParticleFilter` for the rest.
    """

    def __init__(
        self,
        motion: SampledMotion,
        sensor: Sensor,
        particles: ArrayLike,
        blocks: Sequence[tuple[Sequence[int], Sequence[int]]],
        *,
        resampler: str = "systematic",
        seed: int | None = None,
    ) -> None:
        super().__init__(motion, particles, resampler, 1.0, seed)
        count, size = self._cloud.particles.shape
        check_models(ANY, sensor, size)
        if any(np.ndim(block[0]) != 1 or len(block) != 2 for block in blocks):
            raise ArgumentError("blocks must list pairs of index lists: states, and entries of z")
        self._blocks = [
            (as_indices("blocks", states, size), as_indices("blocks", entries, sensor.size))
            for states, entries in blocks
        ]
        if np.any(sum(states.astype(int) for states, _ in self._blocks) != 1):
            raise ArgumentError("blocks must hold every state exactly once")
        self._sensor, self._worst_size = sensor, float(count)

    @property
    def effective_size(self) -> float:
        """1 / sum(w^2) of the worst block, at the last update."""
        return self._worst_size

    def predict(self, u: ArrayLike | None = None, motion: SampledMotion | None = None) -> None:
        points = self._cloud.particles.copy()
        moved = self._sampled(motion or self._motion, points, u, self._generator())
        self._cloud, self._round = self._cloud.moved(moved, resampled=True), self._round + 1

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        cloud, model, rng = self._cloud, sensor or self._sensor, self._generator()
        check_models(ANY, model, cloud.particles.shape[1])
        if model.size != self._sensor.size:
            raise ArgumentError(f"sensor must have the {self._sensor.size} entries of the blocks")
        z, points, total = model._measurement(z), cloud.particles.copy(), 0.0
        expected, sizes = model.mean(points), []
        for states, entries in self._blocks:
            kept = entries & ~np.isnan(z)
            if kept.any():
                scores = model._log_densities("R", z[np.newaxis], expected, kept)
                block, log_likelihood = cloud.weighted(lambda _, rows: scores[rows])  # noqa: B023
                ancestors = draw_ancestors(block.weights, rng, self._resampler, len(points))
                # In rising order, the blocks' ancestors would look correlated.
                points[:, states] = cloud.particles[np.ix_(rng.permutation(ancestors), states)]
                total += log_likelihood
                sizes.append(block.effective_size)
        self._cloud, self._round = cloud.moved(points, resampled=True), self._round + bool(sizes)
        self.log_likelihood, self._worst_size = total, min(sizes, default=float(len(points)))
        return bool(sizes)
