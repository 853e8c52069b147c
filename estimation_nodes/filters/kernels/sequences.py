"""The linear Kalman kernels over many steps or many filters, with missing measurements.

A stack of matrices holds one for each step or filter, or a single one for all.
"""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import apply, copy_into, square_root
from estimation_nodes.filters.kernels.kalman import FAILED, predict_covariance, update
from estimation_nodes.geometry.se2 import wrap_angle

MISSING = 3


@kernel
def wrap(values: AnyArray, angles: BoolArray) -> None:
    """Wrap the marked entries of a vector in place."""
    for index in range(len(angles)):
        if angles[index]:
            values[index] = wrap_angle(values[index].real)


@kernel
def correct(
    x: AnyArray,
    P: AnyArray,
    z: AnyArray,
    expected: AnyArray,
    H: AnyArray,
    R: AnyArray,
    state_angles: BoolArray,
    angles: BoolArray,
    gate: float,
) -> tuple[int, float, float]:
    """`update` by the entries of z that are not NaN. Overwrites `expected` by the innovation."""
    count = 0
    for row in range(len(z)):
        count += z[row] == z[row]
        expected[row] = z[row] - expected[row]
    if count == 0:
        return MISSING, math.nan, 0.0
    wrap(expected, angles)
    if count < len(z):
        expected, H, R = _present_rows(z, count, expected, H, R)
    outcome = update(x, P, expected, H, R, gate)
    wrap(x, state_angles)
    return outcome


@kernel
def _present_rows(
    z: AnyArray, count: int, innovation: AnyArray, H: AnyArray, R: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    kept = np.empty(count, z.dtype)
    kept_H, kept_R = np.empty((count, H.shape[1]), z.dtype), np.empty((count, count), z.dtype)
    target = 0
    for row in range(len(z)):
        if z[row] == z[row]:
            kept[target], other = innovation[row], 0
            copy_into(H[row], kept_H[target])
            for column in range(len(z)):
                if z[column] == z[column]:
                    kept_R[target, other] = R[row, column]
                    other += 1
            target += 1
    return kept, kept_H, kept_R


@kernel
def correct_linear(
    x: AnyArray,
    P: AnyArray,
    z: AnyArray,
    H: AnyArray,
    R: AnyArray,
    state_angles: BoolArray,
    angles: BoolArray,
    gate: float,
) -> tuple[int, float, float]:
    """`correct` for z = H x + v."""
    expected = np.empty(len(z), z.dtype)
    apply(H, x, expected)
    return correct(x, P, z, expected, H, R, state_angles, angles, gate)


@kernel
def predict_linear(
    x: AnyArray, P: AnyArray, F: AnyArray, Q: AnyArray, push: AnyArray, angles: BoolArray
) -> None:
    """x = F x + push and P = F P F' + Q."""
    moved = np.empty(len(x), x.dtype)
    apply(F, x, moved)
    for row in range(len(x)):
        x[row] = moved[row] + push[row]
    wrap(x, angles)
    predict_covariance(P, F, Q)


@kernel
def filter_linear(
    x: AnyArray,
    P: AnyArray,
    zs: AnyArray,
    motion: tuple[AnyArray, AnyArray, AnyArray, BoolArray],
    sensor: tuple[AnyArray, AnyArray, BoolArray],
    gate: float,
    results: tuple[AnyArray, AnyArray, AnyArray, FloatArray, FloatArray],
) -> int:
    """Predict and correct for each row of `zs`. Returns the step that failed, or -1."""
    Fs, Qs, pushes, state_angles = motion
    Hs, Rs, angles = sensor
    predicted, xs, Ps, nis, log_likelihood = results
    for step in range(len(zs)):
        at = min(step, len(Fs) - 1)
        predict_linear(x, P, Fs[at], Qs[at], pushes[min(step, len(pushes) - 1)], state_angles)
        copy_into(x, predicted[step])
        at = min(step, len(Hs) - 1)
        status, nis[step], log_likelihood[step] = correct_linear(
            x, P, zs[step], Hs[at], Rs[at], state_angles, angles, gate
        )
        if status == FAILED:
            return step
        copy_into(x, xs[step])
        copy_into(P, Ps[step])
    return -1


@kernel
def predict_bank(
    xs: AnyArray, Ps: AnyArray, Fs: AnyArray, Qs: AnyArray, pushes: AnyArray, angles: BoolArray
) -> None:
    """`predict_linear` for each of many filters."""
    for index in range(len(xs)):
        F, Q = Fs[min(index, len(Fs) - 1)], Qs[min(index, len(Qs) - 1)]
        predict_linear(xs[index], Ps[index], F, Q, pushes[min(index, len(pushes) - 1)], angles)


@kernel
def correct_bank(
    xs: AnyArray,
    Ps: AnyArray,
    zs: AnyArray,
    Hs: AnyArray,
    Rs: AnyArray,
    state_angles: BoolArray,
    angles: BoolArray,
    gate: float,
) -> tuple[int, FloatArray, FloatArray]:
    """`correct_linear` for each of many filters: the one that failed or -1, NIS, likelihoods."""
    nis, log_likelihood = np.empty(len(xs)), np.empty(len(xs))
    for index in range(len(xs)):
        H, R = Hs[min(index, len(Hs) - 1)], Rs[min(index, len(Rs) - 1)]
        status, nis[index], log_likelihood[index] = correct_linear(
            xs[index], Ps[index], zs[index], H, R, state_angles, angles, gate
        )
        if status == FAILED:
            return index, nis, log_likelihood
    return -1, nis, log_likelihood


@kernel
def draw_bank(Ps: FloatArray, normals: FloatArray) -> FloatArray:
    """Turn each row of standard normal numbers into a draw from N(0, its own P)."""
    draws, lower = np.empty_like(normals), np.zeros(Ps.shape[1:])
    for index in range(len(Ps)):
        square_root(Ps[index], lower)
        apply(lower, normals[index], draws[index])
    return draws


@kernel
def filter_fixed_gain(
    x: FloatArray,
    zs: FloatArray,
    motion: tuple[FloatArray, FloatArray, BoolArray],
    sensor: tuple[FloatArray, FloatArray, BoolArray],
) -> FloatArray:
    """The states (steps, n) of x = F x + push, x += K (z - H x). NaN in z adds nothing."""
    F, pushes, state_angles = motion
    H, K, angles = sensor
    xs, innovation = np.empty((len(zs), len(x))), np.empty(len(H))
    for step in range(len(zs)):
        before, x = x, xs[step]
        apply(F, before, x)
        for row in range(len(x)):
            x[row] += pushes[min(step, len(pushes) - 1), row]
        apply(H, x, innovation)
        for row in range(len(H)):
            innovation[row] = 0.0 if math.isnan(zs[step, row]) else zs[step, row] - innovation[row]
        wrap(innovation, angles)
        for row in range(len(x)):
            for column in range(len(H)):
                x[row] += K[row, column] * innovation[column]
        wrap(x, state_angles)
    return xs
