"""The Kalman prediction, update and smoothing step, in place on x (n,) and P (n, n).

All arrays of a call are float64, or all are complex128; a prime is the conjugate transpose.
"""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import (
    apply,
    arithmetic,
    cholesky,
    cholesky_solve,
    log_gaussian,
    mahalanobis,
    multiply,
    square_root,
    symmetrize,
)

UPDATED = 0
GATED = 1
FAILED = 2


@kernel
def predict(x: AnyArray, P: AnyArray, F: AnyArray, Q: AnyArray) -> None:
    """x = F x and P = F P F' + Q."""
    apply(F, x.copy(), x)
    predict_covariance(P, F, Q)


@arithmetic
def predict_covariance(P: AnyArray, F: AnyArray, Q: AnyArray) -> None:
    """P = F P F' + Q. F and Q may be (k, k) with k < n: then only the first k states move."""
    moving = len(F)
    FP = np.empty((moving, len(P)), P.dtype)
    multiply(F, P, FP)
    _add_projection(FP, F, Q, P)
    for row in range(moving):
        for column in range(moving, len(P)):
            P[row, column] = FP[row, column]
            P[column, row] = FP[row, column].conjugate()


@kernel
def innovation_covariance(P: AnyArray, H: AnyArray, R: AnyArray, S: AnyArray) -> None:
    """Write H P H' + R into S (m, m)."""
    HP = np.empty(H.shape, P.dtype)
    multiply(H, P, HP)
    _add_projection(HP, H, R, S)


@arithmetic
def update(
    x: AnyArray, P: AnyArray, innovation: AnyArray, H: AnyArray, R: AnyArray, gate: float
) -> tuple[int, float, float]:
    """Correct x and P by an innovation (m,) with Jacobian H (m, n) and noise R (m, m).

    Returns (status, NIS, log-likelihood). The status is GATED if the NIS exceeds `gate` (pass
    infinity for none) and FAILED, with two NaN, if S is not positive definite or an input is not
    finite. Only UPDATED changes x and P. An error-state filter passes zeros as x.
    The cost is O(n^2 m), and P is updated in Joseph's form.
    """
    size, count = len(x), len(innovation)
    work = np.empty((2, count, size), P.dtype)
    small = np.empty((count + 1, count), P.dtype)
    HP, gain, lower, whitened = work[0], work[1], small[:count], small[count]
    multiply(H, P, HP)
    _add_projection(HP, H, R, lower)
    if not cholesky(lower, lower):
        return FAILED, math.nan, math.nan
    nis = mahalanobis(lower, innovation, whitened)
    if not nis < math.inf:
        return FAILED, math.nan, math.nan
    log_likelihood = log_gaussian(lower, nis)
    if nis > gate:
        return GATED, nis, log_likelihood
    for row in range(count):
        for column in range(size):
            gain[row, column] = HP[row, column]
    cholesky_solve(lower, gain)
    _correct(x, P, innovation, H, R, HP, gain)
    return UPDATED, nis, log_likelihood


@kernel
def kalman_gain(P: AnyArray, H: AnyArray, R: AnyArray) -> tuple[bool, AnyArray]:
    """Whether S is positive semidefinite, and the transposed gain K' = S^-1 H P (m, n)."""
    gain, lower = np.empty(H.shape, P.dtype), np.empty_like(R)
    multiply(H, P, gain)
    _add_projection(gain, H, R, lower)
    usable = square_root(lower, lower) >= 0
    cholesky_solve(lower, gain)
    return usable, gain


@kernel
def smooth_step(
    x: AnyArray, P: AnyArray, F: AnyArray, Q: AnyArray, difference: AnyArray, P_next: AnyArray
) -> bool:
    """One Rauch-Tung-Striebel step: the filtered x and P of step k become the smoothed ones.

    F and Q (n, n) led from step k to k + 1. `difference` is the smoothed minus the predicted state
    of step k + 1, and `P_next` its smoothed covariance. With G = P F' (F P F' + Q)^-1,
    x += G difference and P = (I - G F) P (I - G F)' + G (Q + P_next) G', a sum of positive terms.
    False, with nothing changed, if the predicted covariance is indefinite or not finite.
    """
    size = len(x)
    work = np.empty((3, size, size), P.dtype)
    FP, gain, square = work[0], work[1], work[2]
    multiply(F, P, FP)
    _add_projection(FP, F, Q, square)
    if square_root(square, square) < 0:
        return False
    for row in range(size):
        for column in range(size):
            gain[row, column] = FP[row, column]
    cholesky_solve(square, gain)
    for row in range(size):
        for column in range(size):
            square[row, column] = Q[row, column] + P_next[row, column]
    _correct(x, P, difference, F, square, FP, gain)
    return True


@arithmetic
def _add_projection(AP: AnyArray, A: AnyArray, noise: AnyArray, result: AnyArray) -> None:
    """Write the exactly symmetric (A P) A' + noise into the top left corner of `result`."""
    for row in range(len(A)):
        for column in range(row + 1):
            result[row, column] = noise[row, column]
        for inner in range(A.shape[1]):
            factor = A[row, inner]
            if factor != 0.0:
                for column in range(row + 1):
                    result[row, column] += factor * AP[column, inner].conjugate()
        for column in range(row):
            result[column, row] = result[row, column].conjugate()
        result[row, row] = result[row, row].real


@arithmetic
def _correct(
    x: AnyArray,
    P: AnyArray,
    innovation: AnyArray,
    H: AnyArray,
    R: AnyArray,
    HP: AnyArray,
    gain: AnyArray,
) -> None:
    """x += K y and P = (I - K H) P (I - K H)' + K R K', where `gain` is K'. Overwrites HP.

    With A = P - (H P)' K' this is A - K (H A - R K'): the second term is zero but for the
    rounding errors of the first, which it removes from the measured directions.
    """
    count, size = H.shape
    for row in range(count):
        for column in range(size):
            x[column] += gain[row, column].conjugate() * innovation[row]
    _subtract_product(P, HP, gain)
    multiply(H, P, HP)
    for row in range(count):
        for inner in range(count):
            factor = R[row, inner]
            if factor != 0.0:
                for column in range(size):
                    HP[row, column] -= factor * gain[inner, column]
    _subtract_product(P, gain, HP)
    symmetrize(P)


@arithmetic
def _subtract_product(P: AnyArray, left: AnyArray, right: AnyArray) -> None:
    """P -= left' right. Two terms a pass halve the traffic through P."""
    count, size = left.shape
    for row in range(size):
        for inner in range(0, count - 1, 2):
            first, second = left[inner, row].conjugate(), left[inner + 1, row].conjugate()
            for column in range(size):
                P[row, column] -= first * right[inner, column] + second * right[inner + 1, column]
        if count % 2:
            last = left[count - 1, row].conjugate()
            for column in range(size):
                P[row, column] -= last * right[count - 1, column]
