"""The information filter: the Kalman filter on the inverse of the covariance."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_array, as_covariance, frozen
from estimation_nodes.filters.kernels import kalman
from estimation_nodes.filters.kernels.algebra import invert_positive
from estimation_nodes.filters.models import LinearMotion, LinearSensor, check_models
from estimation_nodes.filters.sequential import Estimates, Filter

# Beyond this condition number, a matrix counts as singular.
_SINGULAR = 1e12


class InformationFilter(Filter):
    """Holds Y = inv(P) and y = Y x, so it can start knowing nothing (Anderson and Moore 1979).

        update:   Y += H' inv(R) H,  y += H' inv(R) z, for any number of sensors
        predict:  M = inv(F)' Y inv(F),  Y = inv(I + M Q) M,  y = inv(I + M Q) (inv(F)' y + M B u)

    Without `x` and `P` the prior information is zero. `x`, `P` and the scores are then NaN until
    the measurements have determined every state. Models are linear and have no angles.
    """

    def __init__(
        self,
        motion: LinearMotion,
        sensor: LinearSensor,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
    ) -> None:
        size = getattr(motion, "size", 0)
        self._motion, self._sensor = motion, sensor
        self._y, self._Y = np.zeros(size), np.zeros((size, size))
        self._models(motion, sensor)
        if (x is None) != (P is None):
            raise ArgumentError("give both x and P, or neither")
        if P is not None:
            self._Y = _inverse("P", as_covariance("P", P, size))
            self._y = self._Y @ as_array("x", x, (size,))

    @property
    def information(self) -> tuple[FloatArray, FloatArray]:
        """The information vector y (n,) and matrix Y (n, n)."""
        return frozen(self._y), frozen(self._Y)

    @property
    def x(self) -> FloatArray:
        return frozen(self._moments()[0])

    @property
    def P(self) -> FloatArray:
        return frozen(self._moments()[1])

    def predict(self, u: ArrayLike | None = None, motion: LinearMotion | None = None) -> None:
        model = self._models(motion, None)[0]
        F, Q = model._F, model._noise
        push = np.zeros(len(F)) if u is None else model._B @ model._input(u)
        x, P = self._moments()
        if not np.isnan(x[0]):
            kalman.predict(x, P, F, Q)
            Y = _inverse("F P F' + Q", P)
            y = Y @ (x + push)
        elif np.linalg.cond(F) < _SINGULAR:
            back = np.linalg.inv(F)
            M = back.T @ self._Y @ back
            loss = np.linalg.inv(np.eye(len(F)) + M @ Q)
            y, Y = loss @ (back.T @ self._y + M @ push), loss @ M
        else:
            raise ArgumentError("F must be invertible while some state is still undetermined")
        self._y, self._Y = y, 0.5 * (Y + Y.T)

    def update(self, z: ArrayLike | None, sensor: LinearSensor | None = None) -> bool:
        z, H, R = self._present(z, sensor)
        if not len(z):
            self.nis, self.log_likelihood = math.nan, 0.0
            return False
        x, P = self._moments()
        weighted = H.T @ _inverse("R", R)
        _, self.nis, self.log_likelihood = kalman.update(x, P, z - H @ x, H, R, -1.0)
        self._y, self._Y = self._y + weighted @ z, self._Y + weighted @ H
        return True

    def fuse(self, zs: Sequence[ArrayLike | None], sensors: Sequence[LinearSensor]) -> None:
        """Add the information of many independent sensors, with one measurement from each.

        `nis` and `log_likelihood` are then those of all of them together.
        """
        if len(zs) != len(sensors):
            raise ArgumentError(f"zs has {len(zs)} measurements for {len(sensors)} sensors")
        with self._all_or_nothing():
            scores = [
                (self.nis, self.log_likelihood)
                for z, sensor in zip(zs, sensors, strict=True)
                if self.update(z, sensor)
            ]
        self.nis, self.log_likelihood = np.sum(scores, axis=0) if scores else (math.nan, 0.0)

    def smooth(self, zs: ArrayLike, us: ArrayLike | None = None) -> Estimates:
        """As `run`, but each estimate uses all of `zs`, the first undetermined ones too."""
        F, Q, rows, predictions = self._motion._F, self._motion._noise, [], []
        with self._all_or_nothing():
            series = self._series(zs, us)
            for z, u, _, _ in series.steps():
                self.predict(u)
                predictions.append((self._y, self._Y))
                self.update(z)
                rows.append(self._row())
            if np.isnan(self.x[0]):
                raise NumericalError("the measurements do not determine every state")
        estimates = self._collect(rows)
        xs, Ps = estimates.x, estimates.P
        pushes = np.broadcast_to(self._motion._pushes(series.us), xs.shape)
        for step in range(len(xs) - 1, 0, -1):
            x, P, after = xs[step - 1], Ps[step - 1], xs[step] - pushes[step]
            if not np.isnan(x[0]):
                kalman.smooth_step(x, P, F, Q, after - F @ x, Ps[step])
                continue
            # Undo the motion. Given the next state, its noise is N(Q (Y x - y), Q - Q Y Q).
            (y, Y), back = predictions[step], np.linalg.inv(F)
            kept = np.eye(len(F)) - Q @ Y
            x[:] = back @ (after - Q @ (Y @ xs[step] - y))
            P[:] = back @ (kept @ Ps[step] @ kept.T + kept @ Q) @ back.T
        return estimates

    def _models(
        self, motion: LinearMotion | None, sensor: LinearSensor | None
    ) -> tuple[LinearMotion, LinearSensor]:
        motion, sensor = motion or self._motion, sensor or self._sensor
        check_models(motion, sensor, len(self._y), linear=True)
        if motion._angles.any() or sensor._angles.any():
            raise ArgumentError("angles cannot be wrapped in information form; use KalmanFilter")
        return motion, sensor

    def _present(self, z: ArrayLike | None, sensor: LinearSensor | None) -> tuple[FloatArray, ...]:
        model = self._models(None, sensor)[1]
        z = model._measurement(z)
        kept = ~np.isnan(z)
        return z[kept], model._matrix[kept], model._noise[np.ix_(kept, kept)]

    def _moments(self) -> tuple[FloatArray, FloatArray]:
        P, scales = np.full_like(self._Y, np.nan), np.sqrt(np.abs(self._Y.diagonal()))
        if (
            scales.all()
            and np.linalg.eigvalsh(self._Y / np.outer(scales, scales))[0] > 1 / _SINGULAR
        ):
            invert_positive(self._Y, P)
        return P @ self._y, P


def _inverse(name: str, covariance: FloatArray) -> FloatArray:
    inverse = np.empty_like(covariance)
    if not invert_positive(covariance, inverse):
        raise ArgumentError(f"{name} must be positive definite: its information would be infinite")
    return inverse
