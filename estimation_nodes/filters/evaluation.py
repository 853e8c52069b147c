"""One calling form for a user's model function, whether plain, vectorized or compiled."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel_with
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.kernels.nonlinear import EVALUATOR, Evaluator

_uncached = kernel_with(cache=False)


def evaluator(
    name: str, function: Callable[..., Any], takes_input: bool, vectorized: bool
) -> Evaluator:
    """Wrap `function` as an `Evaluator`, which is compiled if `function` is."""
    if not callable(function):
        raise ArgumentError(f"{name} must be a function, but is {type(function).__name__}")
    if is_jitted(function) and not vectorized:
        return _compiled(name, function, takes_input)

    def evaluate(points: FloatArray, u: FloatArray, _: FloatArray, images: FloatArray) -> None:
        inputs, points = (u,) if takes_input else (), points.copy()
        if vectorized:
            values = np.asarray(function(points, *inputs))
        else:
            values = np.array([function(point, *inputs) for point in points])
        if values.size != images.size or (vectorized and values.shape[:1] != images.shape[:1]):
            found = values.shape if vectorized else values.shape[1:]
            raise ArgumentError(
                f"{name} must return {images.shape[1]} numbers a state, but gave the shape {found}"
            )
        if values.dtype.kind not in "fiub":
            raise ArgumentError(f"{name} must return real numbers, but gave {values.dtype}")
        images[:] = values.reshape(images.shape)

    return evaluate


@lru_cache(maxsize=256)
def _compiled(name: str, function: Callable[..., Any], takes_input: bool) -> Evaluator:
    wrong_size = f"{name} returned more or fewer numbers than the model's covariance asks for"
    call = function if takes_input else _uncached(lambda x, u: function(x))

    @_uncached
    def evaluate(points: FloatArray, u: FloatArray, _: FloatArray, images: FloatArray) -> None:
        point = np.empty(points.shape[1])  # A copy, because the function may write to it.
        for row in range(len(points)):
            for column in range(len(point)):
                point[column] = points[row, column]
            values = np.asarray(call(point, u))
            if values.size != images.shape[1]:
                raise ArgumentError(wrong_size)
            for column, value in enumerate(values.flat):
                images[row, column] = value

    try:
        evaluate.compile(EVALUATOR)  # type: ignore[attr-defined]
    except (NumbaError, TypeError) as error:
        form = "(x, u)" if takes_input else "(x)"
        raise ArgumentError(f"{name}{form} does not compile for vectors of floats") from error
    return evaluate
