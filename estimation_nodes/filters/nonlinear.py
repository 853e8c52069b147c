"""The extended and unscented Kalman filters, the square-root form, and the unscented transform."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import NumericalError
from estimation_nodes.filters.checks import (
    as_array,
    as_count,
    as_covariance,
    as_indices,
    as_number,
    as_rows,
    frozen,
)
from estimation_nodes.filters.gaussian import GaussianFilter, Transitions
from estimation_nodes.filters.kernels import nonlinear, unscented
from estimation_nodes.filters.kernels.algebra import log_gaussian, mahalanobis
from estimation_nodes.filters.kernels.kalman import FAILED, GATED, UPDATED
from estimation_nodes.filters.kernels.sequences import MISSING, wrap
from estimation_nodes.filters.models import (
    NO_INPUT,
    GaussianModel,
    Motion,
    Sensor,
    check_models,
    root,
    triangular,
)
from estimation_nodes.filters.sequential import Estimates, Series

_NOT_FINITE = "gave a value that is not finite, or P is no longer positive"


class LinearizingFilter(GaussianFilter):
    """A Kalman filter on linear fits of its models. Subclasses choose how the fit is made."""

    _method: int | None = None
    _scaling = (1.0, 0.0, 0.0)
    _iterations = 1
    _has_sequence_kernel = False

    def __init__(
        self, motion: Motion, sensor: Sensor, x: ArrayLike, P: ArrayLike, gate: float | None
    ) -> None:
        x = as_array("x", x, (None,))
        check_models(motion, sensor, len(x))
        super().__init__(motion, sensor, x, P, gate)

    def predict(self, u: ArrayLike | None = None, motion: Motion | None = None) -> None:
        model = self._models(motion, None)[0]
        usable, F, Q = nonlinear.predict_nonlinear(
            *self._parts(model), self._x, self._P, model._input(u)
        )
        if not usable:
            raise NumericalError(f"the motion {_NOT_FINITE}")
        self._transition = F, Q

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        motion, model = self._models(None, sensor)
        arguments = self._x, self._P, model._measurement(z), motion._angles, self._gate
        outcome = nonlinear.correct_nonlinear(*self._parts(model), *arguments, self._iterations)
        return self._accept(outcome)

    def _models(self, motion: Motion | None, sensor: Sensor | None) -> tuple[Motion, Sensor]:
        models = motion or self._motion, sensor or self._sensor
        if motion is not None or sensor is not None:
            check_models(*models, len(self._x))
        return models

    def _parts(self, model: GaussianModel) -> tuple[Any, Any, nonlinear.Recipe]:
        return model._function, model._jacobian, model._recipe(self._method, self._scaling)

    def _fit(
        self, model: GaussianModel, spread: FloatArray, u: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The model's mean, slope and noise about the present state."""
        usable, mean, slope, noise = nonlinear.linearize(*self._parts(model), self._x, spread, u)
        if not usable:
            raise NumericalError(f"the {type(model).__name__.lower()} {_NOT_FINITE}")
        return mean, slope, noise

    def _fit_measurement(
        self, z: ArrayLike | None, model: Sensor, spread: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Innovation, H and R of the entries of z that are present."""
        z = model._measurement(z)
        expected, H, R = self._fit(model, spread, NO_INPUT)
        innovation, kept = z - expected, ~np.isnan(z)
        wrap(innovation, model._angles)
        return innovation[kept], H[kept], R[np.ix_(kept, kept)]

    def _forward(self, series: Series, for_smoothing: bool) -> tuple[Estimates, Transitions]:
        *f, motion = self._parts(self._motion)
        *h, sensor = self._parts(self._sensor)
        constant = series.motions is None and series.sensors is None
        if not (self._has_sequence_kernel and constant and all(map(is_jitted, f + h))):
            return super()._forward(series, for_smoothing)
        zs = as_rows("zs", series.zs, self._sensor.size, missing=True)
        us, buffers = self._motion._inputs(series.us, len(zs)), self._buffers(len(zs))
        Fs, Qs = np.empty((2, len(zs) if for_smoothing else 1, *self._P.shape))
        arguments = motion, sensor, self._x, self._P, zs, us, self._gate, self._iterations
        failed = nonlinear.filter_nonlinear((*f, *h), *arguments, (*buffers, Fs, Qs))
        return self._finish(failed, buffers), (buffers[0], Fs, Qs)


class ExtendedKalmanFilter(LinearizingFilter):
    """The Kalman filter with x = f(x, u), innovation z - h(x), and Jacobians as F and H.

    With `iterations` above 1, the update is repeated about its own result xi, with the innovation
    z - h(xi) - H (x - xi): Gauss-Newton for the most probable state (Bell and Cathey 1993).
    Shapes and `gate` are those of `KalmanFilter`.
    """

    _has_sequence_kernel = True

    def __init__(
        self,
        motion: Motion,
        sensor: Sensor,
        x: ArrayLike,
        P: ArrayLike,
        *,
        iterations: int = 1,
        gate: float | None = None,
    ) -> None:
        super().__init__(motion, sensor, x, P, gate)
        self._iterations = as_count("iterations", iterations)


class UnscentedKalmanFilter(LinearizingFilter):
    """The Kalman filter with moments from `unscented_transform` (Wan and van der Merwe 2000).

    K = C inv(S), x += K (z - mean), P -= K S K', where S and the cross-covariance C come from sigma
    points drawn anew after the prediction. No Jacobian is needed. Shapes and `gate` are those of
    `KalmanFilter`.
    """

    _method = nonlinear.UNSCENTED
    _has_sequence_kernel = True

    def __init__(
        self,
        motion: Motion,
        sensor: Sensor,
        x: ArrayLike,
        P: ArrayLike,
        *,
        alpha: float = 0.5,
        beta: float = 2.0,
        kappa: float = 0.0,
        gate: float | None = None,
    ) -> None:
        super().__init__(motion, sensor, x, P, gate)
        self._scaling = _scaling(len(self._x), alpha, beta, kappa)


class SquareRootKalmanFilter(UnscentedKalmanFilter):
    """The filter on a root L of P = L L', which keeps twice the digits (Kaminski et al. 1971).

    By QR, [F L, sqrt(Q)] becomes the predicted L, and [[sqrt(R), H L], [0, L]] becomes
    [[sqrt(S), 0], [K sqrt(S), L]]. It equals `KalmanFilter` on linear models, and
    `UnscentedKalmanFilter`, whose arguments it takes, on others.
    """

    _method = nonlinear.UNSCENTED_FROM_ROOT
    _has_sequence_kernel = False
    _root: FloatArray

    @property
    def root(self) -> FloatArray:
        """The lower triangular L (n, n)."""
        return frozen(self._root)

    def predict(self, u: ArrayLike | None = None, motion: Motion | None = None) -> None:
        model = self._models(motion, None)[0]
        mean, F, Q = self._fit(model, self._root, model._input(u))
        self._x, self._root = mean, triangular(np.hstack([F @ self._root, root(Q)]))
        self._transition = F, Q

    def update(self, z: ArrayLike | None, sensor: Sensor | None = None) -> bool:
        innovation, H, R = self._fit_measurement(z, self._models(None, sensor)[1], self._root)
        count = len(innovation)
        if not count:
            return self._accept((MISSING, math.nan, 0.0))
        joint = np.zeros((count + len(self._x),) * 2)
        joint[:count, :count], joint[:count, count:] = root(R), H @ self._root
        joint[count:, count:] = self._root
        joint = triangular(joint)
        root_of_S, whitened = joint[:count, :count].copy(), np.empty(count)
        nis = mahalanobis(root_of_S, innovation, whitened)
        status = FAILED if not math.isfinite(nis) else GATED if nis > self._gate else UPDATED
        if status == UPDATED:
            self._x += joint[count:, :count] @ whitened
            wrap(self._x, self._motion._angles)
            self._root = joint[count:, count:].copy()
        return self._accept((status, nis, log_gaussian(root_of_S, nis)))

    def _covariance(self) -> FloatArray:
        return self._root @ self._root.T

    def _set_covariance(self, P: FloatArray) -> None:
        self._root = root(P)


def sigma_points(
    x: ArrayLike, P: ArrayLike, *, alpha: float = 0.5, beta: float = 2.0, kappa: float = 0.0
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The scaled sigma points (2n + 1, n), and the weights of mean and covariance (Julier 2002).

    With c^2 = alpha^2 (n + kappa), the points are x, then x + c L[:, j], then x - c L[:, j], for
    P = L L'. The weights are 1 / (2 c^2), but 1 - n / c^2 for the first, which has
    1 - alpha^2 + beta more in the covariance.
    """
    x = as_array("x", x, (None,))
    alpha, beta, kappa = _scaling(len(x), alpha, beta, kappa)
    points = unscented.points_from_root(x, root(as_covariance("P", P, len(x))), alpha, kappa)
    return points, *unscented.sigma_weights(len(x), alpha, beta, kappa)


def unscented_transform(
    function: Callable[[FloatArray], ArrayLike],
    x: ArrayLike,
    P: ArrayLike,
    *,
    alpha: float = 0.5,
    beta: float = 2.0,
    kappa: float = 0.0,
    angles: Sequence[int] = (),
) -> tuple[FloatArray, FloatArray]:
    """Mean (m,) and covariance (m, m) of `function` of N(x, P): weighted sums over `sigma_points`.

    `angles` lists the outputs that wrap.
    """
    points = sigma_points(x, P, alpha=alpha, beta=beta, kappa=kappa)[0]
    images = as_rows("the function's values", [function(point) for point in points], None)
    wrapped = as_indices("angles", angles, images.shape[1])
    return unscented.transform(images, float(alpha), float(beta), float(kappa), wrapped)


def _scaling(size: int, alpha: float, beta: float, kappa: float) -> tuple[float, float, float]:
    return (
        as_number("alpha", alpha, above=0.0),
        as_number("beta", beta, least=0.0),
        as_number("kappa", kappa, above=-size),
    )
