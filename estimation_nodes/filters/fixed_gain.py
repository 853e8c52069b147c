"""Filters with a constant gain, and the rules that choose it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_count, as_number, as_rows, frozen
from estimation_nodes.filters.kalman import steady_state
from estimation_nodes.filters.kernels.kinematics import integrator_chain
from estimation_nodes.filters.kernels.sequences import filter_fixed_gain
from estimation_nodes.filters.models import LinearMotion, LinearSensor, check_models
from estimation_nodes.filters.sequential import Estimates, Filter, Series


class FixedGainFilter(Filter):
    """x = F x + B u, then x += K (z - H x), with a constant K (n, m).

    Without `gain`, K is the steady-state Kalman gain. The filter keeps no covariance, so `P` and
    the scores are NaN; `steady_state` gives the covariance that it settles at.
    """

    log_likelihood = np.nan

    def __init__(
        self,
        motion: LinearMotion,
        sensor: LinearSensor,
        x: ArrayLike,
        gain: ArrayLike | None = None,
    ) -> None:
        self._x = as_array("x", x, (None,))
        check_models(motion, sensor, len(self._x), linear=True)
        gain = steady_state(motion, sensor).gain if gain is None else gain
        self._gain = as_array("gain", as_rows("gain", gain, sensor.size), sensor.H.T.shape)
        closed_loop = motion.F - self._gain @ sensor.H @ motion.F
        if np.abs(np.linalg.eigvals(closed_loop)).max() > 1.0 + 1e-9:
            raise ArgumentError("the gain (alpha, beta, gamma) makes the filter diverge")
        self._motion, self._sensor = motion, sensor

    @property
    def gain(self) -> FloatArray:
        """K (n, m)."""
        return frozen(self._gain)

    @property
    def x(self) -> FloatArray:
        return frozen(self._x)

    @property
    def P(self) -> FloatArray:
        return np.broadcast_to(np.nan, self._motion.F.shape)

    def predict(self, u: ArrayLike | None = None, motion: LinearMotion | None = None) -> None:
        model = motion or self._motion
        check_models(model, self._sensor, len(self._x), linear=True)
        pushes = model._pushes(None if u is None else model._input(u)[np.newaxis])
        self._advance(np.full((1, self._sensor.size), np.nan), model._F, pushes, self._sensor)

    def update(self, z: ArrayLike | None, sensor: LinearSensor | None = None) -> bool:
        model = sensor or self._sensor
        check_models(self._motion, model, len(self._x), linear=True)
        if model.size != self._sensor.size:
            raise ArgumentError(f"sensor must have the {self._sensor.size} entries of the gain")
        z = model._measurement(z)
        self._advance(z[np.newaxis], np.eye(len(self._x)), self._motion._pushes(None), model)
        return not np.isnan(z).all()

    def _run(self, series: Series) -> Estimates:
        if series.motions is not None or series.sensors is not None:
            return super()._run(series)
        zs = as_rows("zs", series.zs, self._sensor.size, missing=True)
        xs = self._advance(zs, self._motion._F, self._motion._pushes(series.us), self._sensor)
        unknown = np.broadcast_to(np.nan, len(xs))
        return Estimates(xs, np.broadcast_to(self.P, (len(xs), *self.P.shape)), unknown, unknown)

    def _advance(self, zs: AnyArray, F: AnyArray, pushes: AnyArray, sensor: Any) -> FloatArray:
        seen = sensor._matrix, self._gain, sensor._angles
        xs = filter_fixed_gain(self._x, zs, (F, pushes, self._motion._angles), seen)
        self._x = xs[-1].copy()
        return xs


class AlphaBetaFilter(FixedGainFilter):
    """Tracks (position, velocity) from positions `dt` apart; with `gamma`, acceleration too.

    A residual r adds alpha r, beta r / dt and 2 gamma r / dt^2: the g-h-k filter of Brookner 1998.
    Where the last gain is written gamma / (2 dt^2), that gamma is four times this one.
    `x` starts at zero if left out.
    """

    def __init__(
        self,
        alpha: float,
        beta: float,
        gamma: float | None = None,
        *,
        dt: float,
        x: ArrayLike | None = None,
    ) -> None:
        dt = as_number("dt", dt, above=0.0)
        gain = [as_number("alpha", alpha, least=0.0), as_number("beta", beta, least=0.0) / dt]
        if gamma is not None:
            gain.append(2.0 * as_number("gamma", gamma, least=0.0) / dt**2)
        size = len(gain)
        x = np.zeros(size) if x is None else as_array("x", x, (size,))
        motion = LinearMotion(*integrator_chain(size, 1, dt, 0.0))
        super().__init__(motion, LinearSensor(np.eye(1, size), 0.0), x, gain)


def kalata_gains(index: float, order: int = 2) -> tuple[float, ...]:
    """(alpha, beta), or for `order` 3 (alpha, beta, gamma), from the tracking index (Kalata 1984).

    The index is sigma_a dt^2 / sigma_z: sigma_a is the deviation of the acceleration in a step
    (for order 3, of its change), and sigma_z that of the measurement. These are the steady-state
    Kalman gains, with beta = 2 (2 - alpha) - 4 sqrt(1 - alpha).
    """
    index, order = as_number("index", index, above=0.0), as_count("order", order, 2, 3)
    kick = index * np.array([0.5, 1.0, 1.0])[:order]
    motion = LinearMotion(integrator_chain(order, 1, 1.0, 0.0)[0], np.outer(kick, kick))
    gain = steady_state(motion, LinearSensor(np.eye(1, order), 1.0)).gain[:, 0]
    return tuple((gain * [1.0, 1.0, 0.5][:order]).tolist())


def benedict_bordner_gains(alpha: float) -> tuple[float, float]:
    """(alpha, alpha^2 / (2 - alpha)): least lag for a given noise (Benedict and Bordner 1962)."""
    alpha = as_number("alpha", alpha, above=0.0, most=1.0)
    return alpha, alpha**2 / (2.0 - alpha)
