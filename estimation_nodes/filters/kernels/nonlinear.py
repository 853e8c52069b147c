"""The extended and unscented steps: fit a linear model, then call the Kalman kernels.

The steps that call a model run as plain Python for a Python model, and are compiled into
`filter_nonlinear` for a compiled one. Models reach that kernel as pointers, so it stays cached.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels import unscented
from estimation_nodes.filters.kernels.algebra import apply, copy_into, square_root
from estimation_nodes.filters.kernels.kalman import FAILED, UPDATED, predict_covariance
from estimation_nodes.filters.kernels.sequences import correct, wrap
from estimation_nodes.geometry.se2 import wrap_angle

# evaluate(points (k, n), u, matrix, images (k, m)) writes the image of each point.
Evaluator = Callable[[FloatArray, FloatArray, FloatArray, FloatArray], None]
_ROWS = types.float64[:, ::1]
EVALUATOR = types.void(_ROWS, types.float64[::1], _ROWS, _ROWS)

LINEAR, GIVEN, NUMERICAL, UNSCENTED, UNSCENTED_FROM_ROOT = range(5)

# The best step of a central difference is near the cube root of the rounding error.
_STEP = 6e-6


class Recipe(NamedTuple):
    """How to linearize one model. `matrix` is [F B] or H of a linear one."""

    method: int
    matrix: FloatArray
    noise: FloatArray
    angles: BoolArray
    alpha: float
    beta: float
    kappa: float


@kernel
def evaluate_linear(
    points: FloatArray, u: FloatArray, matrix: FloatArray, images: FloatArray
) -> None:
    """The `Evaluator` of a linear model."""
    size = points.shape[1]
    for index in range(len(points)):
        for row in range(len(matrix)):
            total = 0.0
            for column in range(size):
                total += matrix[row, column] * points[index, column]
            for column in range(len(u)):
                total += matrix[row, size + column] * u[column]
            images[index, row] = total


@register_jitable
def linearize(
    function: Evaluator,
    jacobian: Evaluator,
    recipe: Recipe,
    x: FloatArray,
    P: FloatArray,
    u: FloatArray,
) -> tuple[bool, FloatArray, FloatArray, FloatArray]:
    """Whether all is finite, and the mean, slope and whole noise of the model about N(x, P)."""
    usable, points, lower = _probe_points(recipe, x, P)
    images = np.empty((len(points), len(recipe.noise)))
    function(points, u, recipe.matrix, images)
    given = np.empty((1, len(recipe.noise) * len(x) if recipe.method == GIVEN else 0))
    if recipe.method == GIVEN:
        jacobian(points, u, recipe.matrix, given)
    mean, slope, noise = _fit(recipe, points, lower, images, given)
    return usable and _finite(images) and _finite(slope), mean, slope, noise


@register_jitable
def predict_nonlinear(
    function: Evaluator,
    jacobian: Evaluator,
    recipe: Recipe,
    x: FloatArray,
    P: FloatArray,
    u: FloatArray,
) -> tuple[bool, FloatArray, FloatArray]:
    """Predict in place. Returns whether that worked, and the F and Q that were used."""
    usable, mean, F, Q = linearize(function, jacobian, recipe, x, P, u)
    if usable:
        copy_into(mean, x)
        predict_covariance(P, F, Q)
    return usable, F, Q


@register_jitable
def correct_nonlinear(
    function: Evaluator,
    jacobian: Evaluator,
    recipe: Recipe,
    x: FloatArray,
    P: FloatArray,
    z: FloatArray,
    state_angles: BoolArray,
    gate: float,
    iterations: int,
) -> tuple[int, float, float]:
    """Correct in place. Each further iteration corrects the prior by a fit about the posterior."""
    new_x, new_P = x.copy(), P.copy()
    outcome = (FAILED, math.nan, math.nan)
    for iteration in range(iterations):
        usable, expected, H, R = linearize(function, jacobian, recipe, new_x, new_P, np.empty(0))
        if not usable:
            return FAILED, math.nan, math.nan
        if iteration:
            _extend_to(x, new_x, H, state_angles, expected)
            copy_into(x, new_x)
            copy_into(P, new_P)
        limit = gate if iteration == iterations - 1 else math.inf
        outcome = correct(new_x, new_P, z, expected, H, R, state_angles, recipe.angles, limit)
        if outcome[0] != UPDATED:
            return outcome
    copy_into(new_x, x)
    copy_into(new_P, P)
    return outcome


def filter_nonlinear(functions: tuple[Evaluator, ...], *others: Any) -> int:
    """Call `_filter_sequence`, with its four compiled evaluators passed as pointers."""
    return int(_entry_point(tuple(map(numba.typeof, others)))(*functions, *others))


@cache
def _entry_point(others: tuple[Any, ...]) -> Any:
    pointers = (types.FunctionType(EVALUATOR),) * 4
    return _filter_sequence.compile(pointers + others)  # type: ignore[attr-defined]


@kernel
def _filter_sequence(
    f: Evaluator,
    f_jacobian: Evaluator,
    h: Evaluator,
    h_jacobian: Evaluator,
    motion: Recipe,
    sensor: Recipe,
    x: FloatArray,
    P: FloatArray,
    zs: FloatArray,
    us: FloatArray,
    gate: float,
    iterations: int,
    results: tuple[AnyArray, ...],
) -> int:
    """Predict and correct for each row of `zs`. Returns the step that failed, or -1."""
    predicted, xs, Ps, nis, log_likelihood, Fs, Qs = results
    for step in range(len(zs)):
        usable, F, Q = predict_nonlinear(f, f_jacobian, motion, x, P, us[step])
        copy_into(x, predicted[step])
        status, nis[step], log_likelihood[step] = correct_nonlinear(
            h, h_jacobian, sensor, x, P, zs[step], motion.angles, gate, iterations
        )
        if status == FAILED or not usable:
            return step
        copy_into(x, xs[step])
        copy_into(P, Ps[step])
        copy_into(F, Fs[min(step, len(Fs) - 1)])
        copy_into(Q, Qs[min(step, len(Qs) - 1)])
    return -1


@kernel
def _probe_points(
    recipe: Recipe, x: FloatArray, P: FloatArray
) -> tuple[bool, FloatArray, FloatArray]:
    size, usable, lower = len(x), True, P
    if recipe.method == UNSCENTED:
        lower = np.zeros((size, size))
        usable = square_root(P, lower) >= 0
    if recipe.method >= UNSCENTED:
        return usable, unscented.points_from_root(x, lower, recipe.alpha, recipe.kappa), lower
    points = np.empty((2 * size + 1 if recipe.method == NUMERICAL else 1, size))
    for index in range(len(points)):
        copy_into(x, points[index])
    for axis in range(len(points) // 2):
        # A large coordinate, such as a UTM northing, says nothing of the model's own scale.
        step = _STEP * max(1.0, abs(x[axis])) ** (1.0 / 3.0) + 1e-12 * abs(x[axis])
        points[1 + axis, axis] += step
        points[1 + size + axis, axis] -= step
    return usable, points, lower


@kernel
def _fit(
    recipe: Recipe, points: FloatArray, lower: FloatArray, images: FloatArray, given: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    size, count = points.shape[1], images.shape[1]
    if recipe.method >= UNSCENTED:
        mean, slope, noise = unscented.linearize(
            lower, images, recipe.alpha, recipe.beta, recipe.kappa, recipe.angles
        )
        for row in range(count):
            for column in range(count):
                noise[row, column] += recipe.noise[row, column]
        return mean, slope, noise
    mean, slope = images[0], np.empty((count, size))
    for row in range(count):
        for axis in range(size):
            if recipe.method == LINEAR:
                slope[row, axis] = recipe.matrix[row, axis]
            elif recipe.method == GIVEN:
                slope[row, axis] = given[0, row * size + axis]
            else:
                rise = images[1 + axis, row] - images[1 + size + axis, row]
                run = points[1 + axis, axis] - points[1 + size + axis, axis]
                slope[row, axis] = (wrap_angle(rise) if recipe.angles[row] else rise) / run
    wrap(mean, recipe.angles)
    return mean, slope, recipe.noise


@kernel
def _extend_to(
    x: FloatArray, about: FloatArray, H: FloatArray, angles: BoolArray, expected: FloatArray
) -> None:
    """expected += H (x - about)."""
    offset, change = np.empty(len(x)), np.empty(len(expected))
    for row in range(len(x)):
        offset[row] = x[row] - about[row]
    wrap(offset, angles)
    apply(H, offset, change)
    for row in range(len(expected)):
        expected[row] += change[row]


@kernel
def _finite(rows: FloatArray) -> bool:
    finite = True
    for value in rows.flat:
        finite &= math.isfinite(value)
    return finite
