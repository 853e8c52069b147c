"""Filters for noise that is unknown or has outliers. Nonlinear models are treated as in the EKF."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_number, frozen
from estimation_nodes.filters.kernels import noise
from estimation_nodes.filters.kernels.algebra import cholesky
from estimation_nodes.filters.kernels.kalman import FAILED, UPDATED, predict_covariance, update
from estimation_nodes.filters.kernels.sequences import MISSING, wrap
from estimation_nodes.filters.models import Motion, Sensor
from estimation_nodes.filters.nonlinear import LinearizingFilter


class StudentTFilter(LinearizingFilter):
    """A Kalman filter that outliers hardly move (Piche, Sarkka and Hartikainen 2012).

    The measurement noise v is Student-t with scale R and `dof` degrees of freedom. The update uses
    R / weight, and iterates weight = (dof + m) / (dof + tr(inv(R) E[v v'])). `weight`, also in
    `details`, is about 1 for an inlier and near 0 for an outlier. `nis` and `log_likelihood` are
    those under Gaussian noise R. Shapes are those of `KalmanFilter`.
    """

    _details = ("weight",)

    def __init__(
        self, motion: Motion, sensor: Sensor, x: ArrayLike, P: ArrayLike, *, dof: float = 4.0
    ) -> None:
        super().__init__(motion, sensor, x, P, None)
        self._dof, self.weight = as_number("dof", dof, above=0.0), math.nan
        _require_definite("R", sensor._noise)

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        innovation, H, R = self._fit_measurement(z, self._models(None, sensor)[1], self._P)
        if not len(innovation):
            self.weight = math.nan
            return self._accept((MISSING, math.nan, 0.0))
        weight = noise.student_t_weight(self._P, innovation, H, R, self._dof)
        _, nis, log_likelihood = update(self._x, self._P, innovation, H, R, -1.0)
        status = update(self._x, self._P, innovation, H, R / weight, math.inf)[0]
        used = self._accept((status, nis, log_likelihood))
        wrap(self._x, self._motion._angles)
        self.weight = weight
        return used


class VariationalKalmanFilter(LinearizingFilter):
    """A Kalman filter that learns R and Q (Sarkka and Hartikainen 2013; Ardeshiri et al. 2015).

    Each is inverse-Wishart, starts at its model's value, and is worth `r_evidence` or `q_evidence`
    measurements; None keeps it fixed. Each update iterates, for the noises v and w of this step,

        R = (evidence R + E[v v']) / (evidence + 1),   and the same for Q with E[w w'],

    then sets evidence = forgetting (evidence + 1), so the memory is 1 / (1 - forgetting) steps.
    When Q is learned, the noises of a step are judged with the next measurement in view as well.
    That takes thousands of steps, and longer from a Q that is too small than from one too large.
    Nothing is learned from a partly missing measurement, or of a model given for one step.
    `details` has Q and R. Shapes are those of `KalmanFilter`.
    """

    _details = ("Q", "R")
    _r_evidence: Any
    _q_evidence: Any

    def __init__(
        self,
        motion: Motion,
        sensor: Sensor,
        x: ArrayLike,
        P: ArrayLike,
        *,
        r_evidence: float | None = 1.0,
        q_evidence: float | None = None,
        forgetting: float = 0.98,
    ) -> None:
        super().__init__(motion, sensor, x, P, None)
        self._Q, self._R = motion._noise, sensor._noise
        self._r_evidence, self._q_evidence = (
            None if value is None else as_number(name, value, above=0.0)
            for name, value in (("r_evidence", r_evidence), ("q_evidence", q_evidence))
        )
        self._forgetting = as_number("forgetting", forgetting, above=0.0, most=1.0)
        # F P F' of a prediction that no update has followed yet.
        self._carried: FloatArray | None = None
        # F P F', innovation, H and correction of this step's update, and of the step before.
        self._last: tuple[FloatArray, ...] | None = None
        self._earlier: tuple[FloatArray, ...] | None = None
        if r_evidence is not None:
            _require_definite("R", self._R)

    @property
    def Q(self) -> FloatArray:
        """The present estimate of the process noise (n, n)."""
        return frozen(self._Q)

    @property
    def R(self) -> FloatArray:
        """The present estimate of the measurement noise (m, m)."""
        return frozen(self._R)

    def predict(self, u: ArrayLike | None = None, motion: Motion | None = None) -> None:
        model = self._models(motion, None)[0]
        self._x, F, Q = self._fit(model, self._P, model._input(u))
        predict_covariance(self._P, F, np.zeros_like(F))
        self._carried, Q = (self._P, self._Q) if motion is None else (None, Q)
        self._P, self._transition = self._P + Q, (F, Q)
        self._earlier, self._last = self._last, None

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        model = self._models(None, sensor)[1]
        innovation, H, R = self._fit_measurement(z, model, self._P)
        if not len(innovation):
            return self._accept((MISSING, math.nan, 0.0))
        if sensor is None:
            kept = ~np.isnan(model._measurement(z))
            R = self._R[np.ix_(kept, kept)]
        # Scored before learning, because the measurement must not judge itself.
        status, nis, log_likelihood = update(self._x, self._P, innovation, H, R, -1.0)
        x, P, Q, whole = self._x.copy(), self._P.copy(), self._Q, len(innovation) == model.size
        learns_R = whole and sensor is None and self._r_evidence is not None
        carried = self._carried if whole and self._q_evidence is not None else None
        if carried is not None:
            Q, R = self._learn_both(carried, innovation, H, R, learns_R, sensor is None)
            P = carried + Q
        elif learns_R:
            noise.learn_measurement_noise(P, innovation, H, R, self._r_evidence)
        if status != FAILED:
            status = update(x, P, innovation, H, R, math.inf)[0]
        self._accept((status, nis, log_likelihood))
        self._last = self._earlier = self._carried = None
        if learns_R:
            self._R, self._r_evidence = R, self._forgetting * (self._r_evidence + 1.0)
        if carried is not None:
            self._Q, self._q_evidence = Q, self._forgetting * (self._q_evidence + 1.0)
            self._transition = self._transition[0], Q
            self._last = (carried, innovation, H, x - self._x) if sensor is None else None
        wrap(x, self._motion._angles)
        self._x, self._P = x, P
        return status == UPDATED

    def _learn_both(
        self,
        carried: FloatArray,
        innovation: FloatArray,
        H: FloatArray,
        R: FloatArray,
        learns_R: bool,
        own_sensor: bool,
    ) -> tuple[FloatArray, FloatArray]:
        """New Q and R. One innovation shows only their sum; the next one tells them apart."""
        Q, R, later = self._Q.copy(), R.copy(), np.empty((0, 0))
        if self._earlier is not None and own_sensor:
            # Judge the noises of the step before, by its measurement and this one together.
            carried, first_innovation, first_H, correction = self._earlier
            later, ahead = H @ Q @ H.T + R, H @ self._transition[0]
            innovation = np.concatenate([first_innovation, innovation + ahead @ correction])
            H = np.vstack([first_H, ahead])
        if learns_R:
            others = H @ (carried + Q) @ H.T
            others[len(R) :, len(R) :] += later
            first = np.eye(len(H), len(R))
            noise.learn_process_noise(0.0 * R, innovation, first, others, R, self._r_evidence)
        noises = np.zeros((len(H), len(H)))
        noises[: len(R), : len(R)], noises[len(R) :, len(R) :] = R, later
        noise.learn_process_noise(carried, innovation, H, noises, Q, self._q_evidence)
        return Q, R


def _require_definite(name: str, covariance: FloatArray) -> None:
    if not cholesky(covariance, np.empty_like(covariance)):
        raise ArgumentError(f"{name} must be positive definite for this filter")
