"""What the filters that hold a mean and a covariance share, and their two smoothers."""

import copy
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, BoolArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_array, as_count, as_covariance, as_number, frozen
from estimation_nodes.filters.kernels.kalman import FAILED, UPDATED
from estimation_nodes.filters.kernels.smoothing import smooth_sequence
from estimation_nodes.filters.models import Motion, Sensor
from estimation_nodes.filters.sequential import Estimates, Filter, Series

# Stacks of the predicted mean, F and Q that led to each step.
Transitions = tuple[AnyArray, AnyArray, AnyArray]

BREAKDOWN = "the model gave a value that is not finite, or H P H' + R is not positive definite"


class GaussianFilter(Filter):
    """Base of the filters whose belief is one Gaussian. Assign to `x` or `P` to change it.

    A measurement whose NIS exceeds `gate` is scored but not used.
    """

    # F and Q of the last prediction, which the smoothers need.
    _transition: tuple[AnyArray, AnyArray]

    def __init__(
        self, motion: Motion, sensor: Sensor, x: AnyArray, P: ArrayLike, gate: float | None
    ) -> None:
        self._motion: Any = motion
        self._sensor: Any = sensor
        self._gate = math.inf if gate in (None, math.inf) else as_number("gate", gate or 0, above=0)
        self._x = x
        self.P = P  # type: ignore[assignment]

    @property
    def x(self) -> AnyArray:
        """The mean (n,): a read-only copy."""
        return frozen(self._x.copy())

    @x.setter
    def x(self, x: ArrayLike) -> None:
        real = self._x.dtype == np.float64
        self._x = as_array("x", x, self._x.shape, real=real).astype(self._x.dtype)

    @property
    def P(self) -> AnyArray:
        """The covariance (n, n): a read-only copy."""
        return frozen(self._covariance().copy())

    @P.setter
    def P(self, P: ArrayLike) -> None:
        real = self._x.dtype == np.float64
        self._set_covariance(as_covariance("P", P, len(self._x), real=real).astype(self._x.dtype))

    def smooth(
        self,
        zs: ArrayLike,
        us: ArrayLike | None = None,
        *,
        motions: Sequence[Any] | None = None,
        sensors: Sequence[Any] | None = None,
    ) -> Estimates:
        """As `run`, but each estimate uses all of `zs` (Rauch, Tung and Striebel 1965).

        Backwards, with G = P F' inv(P-): x += G (xs - x-) and P += G (Ps - P-) G', where - marks
        the next step's prediction and s its smoothed estimate. F is the filter's own linearization,
        which makes this the linear, extended or unscented smoother.
        """
        series = self._series(zs, us, motions, sensors)
        with self._all_or_nothing():
            estimates, transitions = self._forward(series, True)
            smooth_in_place(estimates.x, estimates.P, transitions, self._motion._angles)
        return estimates

    def _covariance(self) -> AnyArray:
        return self._P

    def _set_covariance(self, P: AnyArray) -> None:
        self._P = P

    def _run(self, series: Series) -> Estimates:
        return self._forward(series, False)[0]

    def _forward(self, series: Series, for_smoothing: bool) -> tuple[Estimates, Transitions]:
        rows = []
        transitions: list[Transitions] = []
        for z, u, motion, sensor in series.steps():
            self.predict(u, motion)
            predicted = self.x
            self.update(z, sensor)
            rows.append(self._row())
            if for_smoothing or not transitions:
                transitions.append((predicted, *self._transition))
        xs, Fs, Qs = map(np.array, zip(*transitions, strict=True))
        return self._collect(rows), (xs, Fs, Qs)

    def _buffers(self, steps: int) -> tuple[AnyArray, ...]:
        """Room for a kernel's predicted means, means, covariances, NIS and log-likelihoods."""
        size, dtype = len(self._x), self._x.dtype
        shapes = (steps, size), (steps, size), (steps, size, size)
        return *(np.empty(shape, dtype) for shape in shapes), np.empty(steps), np.empty(steps)

    def _finish(self, failed: int, buffers: tuple[AnyArray, ...]) -> Estimates:
        if failed >= 0:
            raise NumericalError(f"step {failed} failed: {BREAKDOWN}")
        self.nis, self.log_likelihood = float(buffers[3][-1]), float(buffers[4][-1])
        return Estimates(buffers[1], buffers[2], buffers[3], buffers[4])

    def _accept(self, outcome: tuple[int, float, float]) -> bool:
        if outcome[0] == FAILED:
            raise NumericalError(f"the update failed: {BREAKDOWN}")
        status, self.nis, self.log_likelihood = outcome
        return status == UPDATED

    def _twin(self) -> Any:
        return copy.deepcopy(self)


class FixedLagSmoother:
    """Estimates `lag` steps behind a Gaussian filter, from the measurements up to now.

    It runs the Rauch-Tung-Striebel pass over the last `lag` steps (Sarkka 2013, chapter 8), so
    its memory and the time of a step do not grow.
    """

    def __init__(self, base: GaussianFilter, lag: int) -> None:
        if not isinstance(base, GaussianFilter):
            raise ArgumentError(f"base must be a Gaussian filter, but is a {type(base).__name__}")
        self._base, self._lag = base, as_count("lag", lag, least=0)
        self._window: deque[tuple[AnyArray, ...]] = deque(maxlen=self._lag + 1)

    def step(
        self, z: ArrayLike | None, u: ArrayLike | None = None
    ) -> tuple[AnyArray, AnyArray] | None:
        """Predict and update. Returns x and P of `lag` steps ago; None for the first `lag`."""
        base = self._base
        with base._all_or_nothing():
            base.predict(u)
            predicted = base.x
            base.update(z)
        self._window.append((base.x, base.P, predicted, *base._transition))
        if len(self._window) <= self._lag:
            return None
        xs, Ps = self._smoothed_window()
        return xs[0], Ps[0]

    def run(self, zs: ArrayLike, us: ArrayLike | None = None) -> Estimates:
        """The estimate of each step of `zs`, from the measurements up to `lag` steps after it."""
        base = self._base
        series = base._series(zs, us)
        with base._all_or_nothing():
            estimates, (predicted, Fs, Qs) = base._forward(series, True)
        xs, Ps = estimates.x.copy(), estimates.P.copy()
        Fs, Qs = np.broadcast_to(Fs, Ps.shape), np.broadcast_to(Qs, Ps.shape)
        steps = zip(xs, Ps, predicted, Fs, Qs, strict=True)
        for index, step in enumerate(steps):
            self._window.append(step)
            count = min(index + 1, len(self._window))
            xs, Ps = self._smoothed_window()
            estimates.x[index + 1 - count : index + 1] = xs[-count:]
            estimates.P[index + 1 - count : index + 1] = Ps[-count:]
        return estimates

    def _smoothed_window(self) -> tuple[AnyArray, AnyArray]:
        xs, Ps, predicted, Fs, Qs = map(np.array, zip(*self._window, strict=True))
        smooth_in_place(xs, Ps, (predicted, Fs, Qs), self._base._motion._angles)
        return xs, Ps


def smooth_in_place(
    xs: AnyArray, Ps: AnyArray, transitions: Transitions, angles: BoolArray
) -> None:
    """Turn filtered means and covariances into smoothed ones."""
    failed = smooth_sequence(xs, Ps, *transitions, angles)
    if failed >= 0:
        raise NumericalError(f"smoothing failed at step {failed}: F P F' + Q is not positive")
