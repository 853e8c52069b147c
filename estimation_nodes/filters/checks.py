"""Turn a caller's arguments into fresh arrays, or raise an error that names the argument."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.kernels.algebra import square_root

Shape = tuple[int | None, ...]


def as_numbers(name: str, value: Any, *, real: bool = True, missing: bool = False) -> AnyArray:
    """A float64 or complex128 copy. NaN is allowed with `missing`; infinity never is."""
    try:
        is_complex = np.iscomplexobj(value)
        array = np.array(value, np.complex128 if is_complex else np.float64, order="C")
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be a regular array of numbers") from None
    if real and is_complex:
        raise ArgumentError(f"{name} must be real here, but is complex")
    if np.isinf(array).any() if missing else not np.isfinite(array).all():
        raise ArgumentError(f"{name} must be finite" + (", or NaN if missing" if missing else ""))
    return array


def as_array(
    name: str, value: Any, shape: Shape, *, real: bool = True, missing: bool = False
) -> AnyArray:
    """`as_numbers` with a shape, where None is any length. Leading axes of 1 may be left out."""
    array = as_numbers(name, value, real=real, missing=missing)
    given = array.shape
    if len(shape) == 1 and array.ndim == 2 and given[1] == 1:
        array = array[:, 0]
    array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    fits = array.ndim == len(shape) and all(
        length == wanted or (wanted is None and length > 0)
        for length, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        raise ArgumentError(f"{name} must have the shape {_describe(shape)}, but has {given}")
    return array


def as_rows(
    name: str, value: Any, width: int | None, *, real: bool = True, missing: bool = False
) -> AnyArray:
    """An array (count, width). A flat array is a column, and with `missing` a row may be None."""
    if missing and isinstance(value, list | tuple) and any(row is None for row in value):
        shape = next((np.shape(row) for row in value if row is not None), (width or 1,))
        value = [np.full(shape, np.nan) if row is None else row for row in value]
    array = as_numbers(name, value, real=real, missing=missing)
    if array.ndim == 1 and (width in (1, None) or not len(array)):
        array = array.reshape(len(array), width or 1)
    if array.ndim != 2 or width not in (None, array.shape[1]):
        wanted = _describe((None, width))
        raise ArgumentError(f"{name} must have the shape {wanted}, but has {array.shape}")
    return array


def as_covariance(
    name: str, value: ArrayLike, size: int | None = None, *, real: bool = True
) -> AnyArray:
    """A symmetric positive semidefinite matrix. A number or a vector gives its diagonal."""
    array = as_numbers(name, value, real=real)
    if array.ndim < 2:
        array = np.diag(np.full(size or 1, array) if array.ndim == 0 else array)
    size = size or len(array)
    if array.shape != (size, size) or not size:
        raise ArgumentError(f"{name} must have the shape {(size, size)}, but has {np.shape(value)}")
    deviations = np.sqrt(np.abs(array.diagonal()))
    if (np.abs(array - array.conj().T) > 1e-7 * np.outer(deviations, deviations)).any():
        raise ArgumentError(f"{name} must be symmetric")
    array = np.ascontiguousarray(0.5 * (array + array.conj().T))
    if square_root(array, np.empty_like(array)) < 0:
        raise ArgumentError(f"{name} must be positive semidefinite, but has a negative variance")
    return array


def as_probabilities(name: str, value: ArrayLike, shape: Shape) -> FloatArray:
    """Weights that are not negative, scaled to a sum of one."""
    array = as_array(name, value, shape)
    if (array < 0.0).any() or not array.any():
        raise ArgumentError(f"{name} must not be negative, nor all zero")
    array /= array.max()
    return array / array.sum()


def as_switching(name: str, value: ArrayLike, size: int | None) -> FloatArray:
    """A square matrix whose entry [i, j] is the probability to go from i to j."""
    array = as_array(name, value, (size, size))
    if len(array) != array.shape[1] or (array < 0).any() or not np.allclose(array.sum(axis=1), 1):
        raise ArgumentError(f"{name} must be square, with rows of probabilities that sum to 1")
    return array


def as_indices(name: str, indices: Sequence[int], size: int) -> BoolArray:
    """A mask (size,) from a list of positions."""
    positions = np.atleast_1d(indices)
    mask = np.zeros(size, np.bool_)
    if positions.size:
        if positions.dtype.kind not in "iu" or positions.min() < 0 or positions.max() >= size:
            raise ArgumentError(f"{name} must list indices from 0 to {size - 1}, not {indices}")
        mask[positions] = True
    return mask


def as_number(
    name: str,
    value: float,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> float:
    """A finite number within the limits given."""
    number = float(as_array(name, value, (1,))[0])
    if not (above < number < below and least <= number <= most):
        limits = {"above": above, "at least": least, "below": below, "at most": most}
        words = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
        raise ArgumentError(f"{name} must be {' and '.join(words)}, but is {number:g}")
    return number


def as_count(name: str, value: int, least: int = 1, most: float = math.inf) -> int:
    """A whole number within the limits."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ArgumentError(f"{name} must be a whole number, but is {value!r}") from None
    if not least <= count <= most:
        limit = f"from {least} to {most}" if most < math.inf else f"at least {least}"
        raise ArgumentError(f"{name} must be {limit}, but is {count}")
    return count


def frozen(array: AnyArray) -> AnyArray:
    """A read-only view, so that a write which would have no effect, or a bad one, fails."""
    view = array.view()
    view.flags.writeable = False
    return view


def _describe(shape: Shape) -> str:
    lengths = ["any" if length is None else str(length) for length in shape]
    return f"({', '.join(lengths)}{',' if len(shape) == 1 else ''})"
