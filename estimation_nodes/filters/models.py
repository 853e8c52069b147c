"""Motion and sensor models. One model serves the Gaussian, grid and particle filters alike."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import (
    as_array,
    as_covariance,
    as_indices,
    as_numbers,
    as_rows,
    frozen,
)
from estimation_nodes.filters.evaluation import evaluator
from estimation_nodes.filters.kernels import clouds
from estimation_nodes.filters.kernels.algebra import cholesky, square_root
from estimation_nodes.filters.kernels.nonlinear import (
    GIVEN,
    LINEAR,
    NUMERICAL,
    Evaluator,
    Recipe,
    evaluate_linear,
)

NO_INPUT = np.empty(0)
ANY = object()


class SampledMotion(Protocol):
    """All that a particle filter needs of a motion, whose noise may then be of any kind.

    A proposal and the smoother also call `log_density(moved, points, u)`, as `Motion` has it.
    """

    def sample(self, points: FloatArray, u: Any, rng: np.random.Generator) -> FloatArray:
        """A successor (count, n) for each of `points` (count, n)."""


class Likelihood(Protocol):
    """All that a grid or particle filter needs of a sensor."""

    def log_likelihood(self, points: FloatArray, z: Any) -> FloatArray:
        """log p(z | point) (count,) for each of `points` (count, n)."""


class GaussianModel:
    """A function of the state plus Gaussian noise. It does not change once it is made."""

    _function: Evaluator
    _jacobian: Evaluator
    _matrix: AnyArray = np.empty((0, 0))
    _method: int
    _noise: AnyArray
    _angles: BoolArray

    @property
    def size(self) -> int:
        """The length of the model's output."""
        return len(self._noise)

    @property
    def angles(self) -> tuple[int, ...]:
        """The indices of the outputs that are angles."""
        return tuple(np.flatnonzero(self._angles).tolist())

    def __deepcopy__(self, _: object) -> "GaussianModel":
        return self

    @classmethod
    def _compiled(
        cls,
        function: Evaluator,
        jacobian: Evaluator,
        constants: ArrayLike,
        noise: FloatArray,
        angles: Sequence[int],
    ) -> Any:
        """A model from cached kernels, which get `constants` as their matrix."""
        model = cls.__new__(cls)
        model._function, model._jacobian, model._method = function, jacobian, GIVEN
        model._matrix, model._noise = np.array(constants, np.float64, ndmin=2), noise
        model._angles = as_indices("angles", angles, len(noise))
        return model

    def _take_functions(
        self,
        name: str,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        vectorized: bool,
    ) -> None:
        takes_input = isinstance(self, Motion)
        self._function = self._jacobian = evaluator(name, function, takes_input, vectorized)
        self._method = NUMERICAL if jacobian is None else GIVEN
        if jacobian is not None:
            self._jacobian = evaluator("jacobian", jacobian, takes_input, False)

    def _take_matrix(self, matrix: AnyArray) -> None:
        self._function = self._jacobian = evaluate_linear
        self._method = LINEAR
        dtype = np.result_type(matrix, self._noise)
        self._matrix, self._noise = matrix.astype(dtype), self._noise.astype(dtype)

    def _recipe(self, method: int | None, scaling: tuple[float, float, float]) -> Recipe:
        if method is None or self._method == LINEAR:
            method = self._method
        return Recipe(method, self._matrix, self._noise, self._angles, *scaling)

    def _images(self, points: ArrayLike, u: FloatArray, width: int | None) -> FloatArray:
        if self._noise.dtype != np.float64:
            raise ArgumentError("only KalmanFilter and KalmanBank take a complex model")
        rows = np.require(points, np.float64, ["C", "W"])
        if rows.ndim != 2 or width not in (None, rows.shape[1]):
            rows = as_rows("points", points, width)
        images = np.empty((len(rows), self.size))
        self._function(rows, u, self._matrix, images)
        return images

    def _log_densities(
        self, name: str, values: FloatArray, means: FloatArray, kept: BoolArray
    ) -> FloatArray:
        noise, angles = self._noise, self._angles
        if not kept.all():
            noise, angles = noise[np.ix_(kept, kept)], angles[kept]
            values, means = values.compress(kept, axis=1), means.compress(kept, axis=1)
        lower = np.empty_like(noise)
        if not cholesky(noise, lower):
            raise ArgumentError(f"{name} must be positive definite to have a density")
        return clouds.log_densities(values, means, lower, angles)


class Motion(GaussianModel):
    """x[k] = f(x[k-1], u[k]) + w, with w ~ N(0, Q).

    `f(x, u)` takes the state (n,) and the step's input: a vector, empty if there is none, that
    may hold a command, a time step or the time. It returns n numbers. With `vectorized` it takes
    and returns (count, n). `jacobian(x, u)` gives (n, n); without it, differences are taken.
    Functions compiled by `numba.njit` take the fast path. `Q` is (n, n) or its diagonal, and
    `angles` lists the states that wrap at pi.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        Q: ArrayLike,
        *,
        jacobian: Callable[..., Any] | None = None,
        angles: Sequence[int] = (),
        vectorized: bool = False,
    ) -> None:
        self._noise = as_covariance("Q", Q)
        self._angles = as_indices("angles", angles, self.size)
        self._take_functions("f", f, jacobian, vectorized)

    @property
    def Q(self) -> AnyArray:
        """The covariance (n, n) of the noise of one step."""
        return frozen(self._noise)

    def mean(self, points: ArrayLike, u: ArrayLike | None = None) -> FloatArray:
        """f of each of `points` (count, n)."""
        return self._images(points, self._input(u), self.size)

    def sample(self, points: ArrayLike, u: Any, rng: np.random.Generator) -> FloatArray:
        """A successor (count, n) for each of `points`."""
        moved = self.mean(points, u)
        clouds.add_noise(moved, root(self._noise), rng.standard_normal(moved.shape), self._angles)
        return moved

    def log_density(self, moved: ArrayLike, points: ArrayLike, u: Any = None) -> FloatArray:
        """log p(moved | point) (count,), for one row of `moved` or one for each point."""
        values, means = as_rows("moved", moved, self.size), self.mean(points, u)
        if len(values) not in (1, len(means)):
            raise ArgumentError(f"moved must have 1 or {len(means)} rows, but has {len(values)}")
        return self._log_densities("Q", values, means, np.ones(self.size, np.bool_))

    def _input(self, u: ArrayLike | None) -> AnyArray:
        return NO_INPUT if u is None else as_array("u", u, (None,))

    def _inputs(self, us: AnyArray | None, steps: int) -> AnyArray:
        return np.empty((steps, 0)) if us is None else as_rows("us", us, None)


class LinearMotion(Motion):
    """x[k] = F x[k-1] + B u[k] + w, with w ~ N(0, Q): F (n, n), B (n, inputs), real or complex.

    `Q` is (n, n), its diagonal, or one variance for all states.
    """

    def __init__(
        self, F: ArrayLike, Q: ArrayLike, B: ArrayLike | None = None, *, angles: Sequence[int] = ()
    ) -> None:
        F = as_square("F", F)
        B = np.empty((len(F), 0)) if B is None else as_rows("B", np.atleast_1d(B), None, real=False)
        if len(B) != len(F):
            raise ArgumentError(f"B must have {len(F)} rows as F has, but has {len(B)}")
        self._noise = as_covariance("Q", Q, len(F), real=False)
        self._angles = as_indices("angles", angles, len(F))
        self._take_matrix(np.hstack([F, B]))
        self._F, self._B = self._matrix[:, : len(F)].copy(), self._matrix[:, len(F) :].copy()

    @property
    def F(self) -> AnyArray:
        """The transition matrix (n, n)."""
        return frozen(self._F)

    @property
    def B(self) -> AnyArray:
        """The input matrix (n, inputs), without columns if there is no input."""
        return frozen(self._B)

    def _input(self, u: ArrayLike | None) -> AnyArray:
        return NO_INPUT if u is None else as_array("u", u, (self._width(),), real=self._is_real())

    def _inputs(self, us: AnyArray | None, steps: int) -> AnyArray:
        if us is None:
            return np.empty((steps, 0))
        return as_rows("us", us, self._width(), real=self._is_real())

    def _pushes(self, us: AnyArray | None) -> AnyArray:
        """B u for each row of `us`, or one row of zeros."""
        if us is None:
            return np.zeros((1, self.size), self._F.dtype)
        return self._inputs(us, len(us)) @ self._B.T

    def _width(self) -> int:
        if not self._B.shape[1]:
            raise ArgumentError("u was given, but the motion has no input matrix B")
        return int(self._B.shape[1])

    def _is_real(self) -> bool:
        return bool(self._F.dtype == np.float64)


class Sensor(GaussianModel):
    """z = h(x) + v, with v ~ N(0, R).

    `h(x)` takes the state (n,) and returns m numbers, and `jacobian(x)` gives (m, n). `R` is
    (m, m) or its diagonal. `angles` lists the entries of z that wrap. See `Motion` for the rest.
    """

    _state_size: int | None = None

    def __init__(
        self,
        h: Callable[..., Any],
        R: ArrayLike,
        *,
        jacobian: Callable[..., Any] | None = None,
        angles: Sequence[int] = (),
        vectorized: bool = False,
    ) -> None:
        self._noise = as_covariance("R", R)
        self._angles = as_indices("angles", angles, self.size)
        self._take_functions("h", h, jacobian, vectorized)

    @property
    def R(self) -> AnyArray:
        """The covariance (m, m) of the measurement noise."""
        return frozen(self._noise)

    def mean(self, points: ArrayLike) -> FloatArray:
        """h (count, m) of each of `points` (count, n)."""
        return self._images(points, NO_INPUT, self._state_size)

    def log_likelihood(self, points: ArrayLike, z: Any) -> FloatArray:
        """log p(z | point) (count,), from the entries of z that are not NaN."""
        z = self._measurement(z)
        return self._log_densities("R", z[np.newaxis], self.mean(points), ~np.isnan(z))

    def _measurement(self, z: ArrayLike | None) -> AnyArray:
        if z is None:
            return np.full(self.size, np.nan, self._noise.dtype)
        real = self._noise.dtype == np.float64
        array = as_array("z", z, (self.size,), real=real, missing=True)
        return array.astype(self._noise.dtype, copy=False)


class LinearSensor(Sensor):
    """z = H x + v, with v ~ N(0, R): H (m, n), real or complex.

    `R` is (m, m), its diagonal, or one variance for all entries.
    """

    def __init__(self, H: ArrayLike, R: ArrayLike, *, angles: Sequence[int] = ()) -> None:
        H = as_array("H", H, (None, None), real=False)
        self._noise = as_covariance("R", R, len(H), real=False)
        self._angles = as_indices("angles", angles, len(H))
        self._state_size = H.shape[1]
        self._take_matrix(H)

    @property
    def H(self) -> AnyArray:
        """The measurement matrix (m, n)."""
        return frozen(self._matrix)


def root(covariance: FloatArray) -> FloatArray:
    """The lower triangular root of a positive semidefinite matrix."""
    lower = np.zeros_like(covariance, order="C")
    if square_root(np.require(covariance, requirements=["C", "W"]), lower) < 0:
        # Rounding left a slightly negative direction: drop it.
        values, vectors = np.linalg.eigh(covariance)
        return triangular(vectors * np.sqrt(np.maximum(values, 0.0)))
    return lower


def triangular(wide: FloatArray) -> FloatArray:
    """The lower triangular L with L L' = `wide` `wide`', and no negative diagonal, by QR."""
    lower = np.asarray(np.linalg.qr(wide.T, mode="r")).T
    return np.ascontiguousarray(lower * np.where(lower.diagonal() < 0.0, -1.0, 1.0))


def as_square(name: str, value: ArrayLike) -> AnyArray:
    """A square matrix, real or complex."""
    size = len(np.atleast_2d(as_numbers(name, value, real=False)))
    return as_array(name, value, (size, size), real=False)


def check_models(
    motion: object, sensor: object, size: int, *, linear: bool = False, real: bool = True
) -> None:
    """Raise unless both are Gaussian models for `size` states. One of them may be `ANY`."""
    for name, model, kind in (
        ("motion", motion, LinearMotion if linear else Motion),
        ("sensor", sensor, LinearSensor if linear else Sensor),
    ):
        if model is ANY:
            continue
        if not isinstance(model, Motion | Sensor) or not isinstance(model, kind):
            found = type(model).__name__
            raise ArgumentError(f"{name} must be a {kind.__name__} here, but is a {found}")
        states = model.size if isinstance(model, Motion) else model._state_size
        if states not in (None, size):
            raise ArgumentError(f"{name} is for {states} states, but x has {size}")
        if real and model._noise.dtype != np.float64:
            raise ArgumentError(f"{name} is complex, but this filter is real")


def require_methods(name: str, model: object, *methods: str) -> None:
    """Raise unless a model of the user's own has these methods."""
    for method in methods:
        if not callable(getattr(model, method, None)):
            raise ArgumentError(
                f"{name} needs the method {method}; {type(model).__name__} has none"
            )


def is_missing(z: Any) -> bool:
    """Whether a measurement is None or all NaN."""
    return z is None or bool(np.isnan(as_numbers("z", z, missing=True)).all())
