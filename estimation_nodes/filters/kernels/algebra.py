"""Small dense algebra, real or complex. Plain loops beat LAPACK at the sizes of a filter."""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.compiled import kernel, kernel_with

# Relative to the variance concerned, so that the units of the states do not matter.
_ROUNDING = 4e-16
_CLEARLY_NEGATIVE = 1e-7

# Fused multiply-add only: NaN and the order of sums keep their meaning.
arithmetic = kernel_with(fastmath={"contract"})


@arithmetic
def square_root(matrix: AnyArray, lower: AnyArray) -> int:
    """Write L with L L' = `matrix` into `lower`, for a positive semidefinite matrix.

    Returns the rank, or -1 if the matrix is indefinite or not finite. A direction without
    variance gets a zero column. Only the lower triangle is read; `lower` may be `matrix` itself.
    """
    size = rank = len(matrix)
    for row in range(size):
        variance = remainder = matrix[row, row].real
        for column in range(row):
            value = matrix[row, column]
            spread = 0.0
            for inner in range(column):
                value -= lower[row, inner] * lower[column, inner].conjugate()
            if lower[column, column].real > 0.0:
                value /= lower[column, column].real
                remainder -= (value * value.conjugate()).real
                lower[row, column] = value
                continue
            for inner in range(column):
                spread += abs(lower[column, inner]) ** 2
            if not abs(value) ** 2 <= _CLEARLY_NEGATIVE * variance * spread:
                return -1
            lower[row, column] = 0.0
        if not -_CLEARLY_NEGATIVE * variance <= remainder < math.inf:
            return -1
        if remainder > _ROUNDING * variance:
            lower[row, row] = math.sqrt(remainder)
        else:
            lower[row, row] = 0.0
            rank -= 1
        for column in range(row + 1, size):
            lower[row, column] = 0.0
    return rank


@kernel
def cholesky(matrix: AnyArray, lower: AnyArray) -> bool:
    """As `square_root`, and true only if the matrix is positive definite."""
    return square_root(matrix, lower) == len(matrix)


@arithmetic
def solve_lower(lower: AnyArray, columns: AnyArray) -> None:
    """`columns` (n, k) becomes L^-1 `columns`. A zero pivot gives a zero row."""
    for row in range(len(lower)):
        for inner in range(row):
            factor = lower[row, inner]
            if factor != 0.0:
                for column in range(columns.shape[1]):
                    columns[row, column] -= factor * columns[inner, column]
        scale = 1.0 / lower[row, row].real if lower[row, row] != 0.0 else 0.0
        for column in range(columns.shape[1]):
            columns[row, column] *= scale


@arithmetic
def solve_upper(lower: AnyArray, columns: AnyArray) -> None:
    """`columns` (n, k) becomes L'^-1 `columns`. A zero pivot gives a zero row."""
    for row in range(len(lower) - 1, -1, -1):
        for inner in range(row + 1, len(lower)):
            factor = lower[inner, row].conjugate()
            if factor != 0.0:
                for column in range(columns.shape[1]):
                    columns[row, column] -= factor * columns[inner, column]
        scale = 1.0 / lower[row, row].real if lower[row, row] != 0.0 else 0.0
        for column in range(columns.shape[1]):
            columns[row, column] *= scale


@kernel
def cholesky_solve(lower: AnyArray, columns: AnyArray) -> None:
    """`columns` (n, k) becomes (L L')^-1 `columns`. For a vector, pass `v.reshape(-1, 1)`."""
    solve_lower(lower, columns)
    solve_upper(lower, columns)


@kernel
def invert_positive(matrix: AnyArray, inverse: AnyArray) -> bool:
    """Write the inverse of a positive definite matrix. False, and nothing written, for another."""
    lower = np.empty_like(matrix)
    if not cholesky(matrix, lower):
        return False
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            inverse[row, column] = 1.0 if row == column else 0.0
    cholesky_solve(lower, inverse)
    symmetrize(inverse)
    return True


@arithmetic
def mahalanobis(lower: AnyArray, vector: AnyArray, whitened: AnyArray) -> float:
    """The squared distance v' (L L')^-1 v. `whitened` gets L^-1 v, and may be `vector` itself."""
    total = 0.0
    for row in range(len(lower)):
        value = vector[row]
        for inner in range(row):
            value -= lower[row, inner] * whitened[inner]
        value /= lower[row, row].real
        whitened[row] = value
        total += (value * value.conjugate()).real
    return total


@kernel
def log_gaussian(lower: AnyArray, squared_distance: float) -> float:
    """Log density of N(0, L L') at a squared Mahalanobis distance; circular if L is complex."""
    log_root, product = 0.0, 1.0
    for row in range(len(lower)):
        product *= lower[row, row].real
        if not 1e-100 < product < 1e100:  # Logarithms are slow: take one only near overflow.
            log_root, product = log_root + math.log(product), 1.0
    log_root += math.log(product)
    if np.iscomplexobj(lower):
        return -squared_distance - 2.0 * log_root - len(lower) * math.log(math.pi)
    return -0.5 * squared_distance - log_root - 0.5 * len(lower) * math.log(2.0 * math.pi)


@arithmetic
def multiply(left: AnyArray, right: AnyArray, product: AnyArray) -> None:
    """Write `left` `right` into `product`, a third array. Zeros of `left` cost nothing."""
    for row in range(left.shape[0]):
        for column in range(right.shape[1]):
            product[row, column] = 0.0
        for inner in range(left.shape[1]):
            factor = left[row, inner]
            if factor != 0.0:
                for column in range(right.shape[1]):
                    product[row, column] += factor * right[inner, column]


@arithmetic
def apply(matrix: AnyArray, vector: AnyArray, product: AnyArray) -> None:
    """Write `matrix` `vector` into `product`, another vector."""
    for row in range(matrix.shape[0]):
        total = matrix[row, 0] * vector[0]
        for column in range(1, matrix.shape[1]):
            total += matrix[row, column] * vector[column]
        product[row] = total


@kernel
def symmetrize(matrix: AnyArray) -> None:
    """Replace a matrix by the mean of itself and its conjugate transpose."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            mean = 0.5 * (matrix[row, column] + matrix[column, row].conjugate())
            matrix[row, column] = mean
            matrix[column, row] = mean.conjugate()


@kernel
def copy_into(source: AnyArray, target: AnyArray) -> None:
    """`target[...] = source` for contiguous arrays, which numba compiles and runs far slower."""
    for index in range(source.size):
        target.flat[index] = source.flat[index]
