"""The linear Kalman filter, alone and as a bank, and its steady state."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_array, as_covariance, as_numbers, as_rows, frozen
from estimation_nodes.filters.gaussian import BREAKDOWN, GaussianFilter, Transitions
from estimation_nodes.filters.kernels import sequences
from estimation_nodes.filters.kernels.kalman import FAILED, UPDATED, kalman_gain, update
from estimation_nodes.filters.models import LinearMotion, LinearSensor, check_models
from estimation_nodes.filters.sequential import Estimates, Filter, Series


class KalmanFilter(GaussianFilter):
    """The best estimator for linear models with Gaussian noise (Kalman 1960).

        predict:  x = F x + B u,  P = F P F' + Q
        update:   S = H P H' + R,  K = P H' inv(S),  x += K (z - H x),
                  P = (I - K H) P (I - K H)' + K R K'

    `x` is (n,); `P` is (n, n), its diagonal, or one variance. If the state or a model is complex,
    the filter is, with circular noise. A measurement whose NIS exceeds `gate` is not used.
    """

    def __init__(
        self,
        motion: LinearMotion,
        sensor: LinearSensor,
        x: ArrayLike,
        P: ArrayLike,
        *,
        gate: float | None = None,
    ) -> None:
        x = as_array("x", x, (None,), real=False)
        check_models(motion, sensor, len(x), linear=True, real=False)
        dtype = np.result_type(x, as_numbers("P", P, real=False), motion.F, sensor.H)
        super().__init__(motion, sensor, x.astype(dtype), P, gate)
        self._motion, self._sensor = self._fitted(motion, sensor)
        self._no_push = np.zeros_like(self._x)

    def predict(self, u: ArrayLike | None = None, motion: LinearMotion | None = None) -> None:
        model = self._motion if motion is None else self._fitted(motion, self._sensor)[0]
        push = self._no_push if u is None else model._B @ model._input(u)
        sequences.predict_linear(self._x, self._P, model._F, model._noise, push, model._angles)
        self._transition = model._F, model._noise

    def update(self, z: ArrayLike | None, sensor: LinearSensor | None = None) -> bool:
        model = self._sensor if sensor is None else self._fitted(self._motion, sensor)[1]
        x, H, R = self._x, model._matrix, model._noise
        # The full check of z costs more than the update, so a fitting array goes without it.
        if type(z) is np.ndarray and z.dtype is x.dtype and z.shape == (len(R),):
            values = z.copy()
        else:
            values = model._measurement(z)
        status, nis, log_likelihood = sequences.correct_linear(
            x, self._P, values, H, R, self._motion._angles, model._angles, self._gate
        )
        if status == FAILED:
            model._measurement(z)
            raise NumericalError(f"the update failed: {BREAKDOWN}")
        self.nis, self.log_likelihood = nis, log_likelihood
        return status == UPDATED

    def gain(self, sensor: LinearSensor | None = None) -> AnyArray:
        """The gain K (n, m) that an update would use now."""
        model = self._sensor if sensor is None else self._fitted(self._motion, sensor)[1]
        return kalman_gain(self._P, model._matrix, model._noise)[1].conj().T

    def _fitted(self, motion: LinearMotion, sensor: LinearSensor) -> tuple[Any, Any]:
        """The models, checked and in the filter's number type."""
        dtype = self._x.dtype
        check_models(motion, sensor, len(self._x), linear=True, real=dtype == np.float64)
        if motion._F.dtype != dtype:
            motion = LinearMotion(motion.F + 0j, motion.Q, motion.B, angles=motion.angles)
        if sensor._matrix.dtype != dtype:
            sensor = LinearSensor(sensor.H + 0j, sensor.R, angles=sensor.angles)
        return motion, sensor

    def _forward(self, series: Series, for_smoothing: bool) -> tuple[Estimates, Transitions]:
        if series.motions is not None or series.sensors is not None:
            return super()._forward(series, for_smoothing)
        motion, sensor, dtype = self._motion, self._sensor, self._x.dtype
        zs = as_rows("zs", series.zs, sensor.size, real=dtype == np.float64, missing=True)
        Fs, Qs = motion._F[np.newaxis], motion._noise[np.newaxis]
        buffers: Any = self._buffers(len(zs))
        failed = sequences.filter_linear(
            self._x,
            self._P,
            zs.astype(dtype, copy=False),
            (Fs, Qs, motion._pushes(series.us), motion._angles),
            (sensor._matrix[np.newaxis], sensor._noise[np.newaxis], sensor._angles),
            self._gate,
            buffers,
        )
        return self._finish(failed, buffers), (buffers[0], Fs, Qs)


class KalmanBank(Filter):
    """Many independent `KalmanFilter`s with the same models, stepped in one call.

    `x` is (count, n), and `P` is (count, n, n) or one covariance for all. A measurement is
    (count, m), with NaN for a filter that has none; an input is (count, inputs). Sequences and
    their estimates have the step first, then the filter.
    """

    def __init__(
        self,
        motion: LinearMotion,
        sensor: LinearSensor,
        x: ArrayLike,
        P: ArrayLike,
        *,
        gate: float | None = None,
    ) -> None:
        x, P = as_rows("x", x, None, real=False), as_numbers("P", P, real=False)
        if not len(x) or (P.ndim == 3 and len(P) != len(x)):
            raise ArgumentError("x needs a row, and P one matrix, for each filter")
        Ps = [as_covariance("P", one, x.shape[1], real=False) for one in (P if P.ndim > 2 else [P])]
        self._single = KalmanFilter(motion, sensor, x[0], Ps[0], gate=gate)
        self._x = x.astype(self._single._x.dtype)
        self._P = np.empty((len(x), *Ps[0].shape), self._x.dtype)
        self._P[:] = Ps
        self.nis, self.log_likelihood = np.full(len(x), math.nan), np.zeros(len(x))

    @property
    def x(self) -> AnyArray:
        """The means (count, n)."""
        return frozen(self._x)

    @property
    def P(self) -> AnyArray:
        """The covariances (count, n, n)."""
        return frozen(self._P)

    def predict(self, u: ArrayLike | None = None, motion: LinearMotion | None = None) -> None:
        single = self._single
        model = single._fitted(motion or single._motion, single._sensor)[0]
        pushes = model._pushes(None if u is None else self._per_filter("u", u, None, False))
        x, P = self._x.copy(), self._P.copy()
        Fs, Qs = model._F[np.newaxis], model._noise[np.newaxis]
        sequences.predict_bank(x, P, Fs, Qs, pushes, model._angles)
        self._x, self._P = x, P

    def update(self, z: ArrayLike | None, sensor: LinearSensor | None = None) -> bool:
        single = self._single
        motion, model = single._fitted(single._motion, sensor or single._sensor)
        z = np.full((len(self._x), model.size), np.nan) if z is None else z
        zs = self._per_filter("z", z, model.size, True)
        x, P = self._x.copy(), self._P.copy()
        Hs, Rs = model._matrix[np.newaxis], model._noise[np.newaxis]
        failed, nis, log_likelihood = sequences.correct_bank(
            x, P, zs, Hs, Rs, motion._angles, model._angles, single._gate
        )
        if failed >= 0:
            raise NumericalError(f"the update of filter {failed} failed: {BREAKDOWN}")
        self._x, self._P, self.nis, self.log_likelihood = x, P, nis, log_likelihood
        return bool((nis <= single._gate).any())

    def smooth(
        self,
        zs: ArrayLike,
        us: ArrayLike | None = None,
        *,
        motions: Sequence[LinearMotion] | None = None,
        sensors: Sequence[LinearSensor] | None = None,
    ) -> Estimates:
        """As `run`, but each estimate uses all of its filter's measurements."""
        series, single = self._series(zs, us, motions, sensors), self._single._twin()
        starts = zip(self._x, self._P, strict=True)
        with self._all_or_nothing():
            estimates = self._run(series)
            for index, (x, P) in enumerate(starts):
                single._x, single._P = x.copy(), P.copy()
                inputs = None if series.us is None else series.us[:, index]
                alone = single.smooth(series.zs[:, index], inputs, motions=motions, sensors=sensors)
                estimates.x[:, index], estimates.P[:, index] = alone.x, alone.P
        return estimates

    def _measurements(self, zs: ArrayLike) -> AnyArray:
        rows = as_numbers("zs", zs, real=False, missing=True)
        if rows.ndim < 2:
            raise ArgumentError(f"zs must have the shape (steps, filters, m), but has {rows.shape}")
        return rows

    def _per_filter(self, name: str, value: Any, width: int | None, missing: bool) -> AnyArray:
        rows = as_rows(name, value, width, real=self._x.dtype == np.float64, missing=missing)
        if len(rows) != len(self._x):
            raise ArgumentError(f"{name} must have a row for each of {len(self._x)} filters")
        return rows.astype(self._x.dtype, copy=False)


class SteadyState(NamedTuple):
    """The gain (n, m) and the covariances (n, n) that a Kalman filter settles at."""

    gain: AnyArray
    predicted: AnyArray
    filtered: AnyArray


def steady_state(motion: LinearMotion, sensor: LinearSensor) -> SteadyState:
    """Solve the Riccati equation P = F (P - P H' inv(H P H' + R) H P) F' + Q (Kalman 1960)."""
    check_models(motion, sensor, getattr(motion, "size", 0), linear=True, real=False)
    dtype = np.result_type(motion.F, sensor.H)
    F, Q, H, R = (matrix.astype(dtype) for matrix in (motion.F, motion.Q, sensor.H, sensor.R))
    try:
        predicted = scipy.linalg.solve_discrete_are(F.conj().T, H.conj().T, Q, R)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ArgumentError(
            "motion and sensor have no steady state: a state that does not decay is unobserved, "
            "or has no process noise"
        ) from error
    predicted = np.ascontiguousarray(predicted)
    filtered = predicted.copy()
    update(np.zeros(len(F), dtype), filtered, np.zeros(len(H), dtype), H, R, math.inf)
    return SteadyState(kalman_gain(predicted, H, R)[1].conj().T, predicted, filtered)
