"""Correct the state by some rows of an observation."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.kalman import UPDATED, update
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import Record
from estimation_nodes.fusion.sigma import unscented_observation
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import TWIST, jacobian, residual
from estimation_nodes.models.rigid_body import YAW, orientation

Linear = tuple[FloatArray, FloatArray, FloatArray]


@inner
def linear_model(
    model: Record, status: Record, seen: Record, rows: int, x: FloatArray, P: FloatArray
) -> Linear:
    """Innovation (m,), H (m, n) and R (m, m) of the rows in the mask `rows`."""
    attitude = so3.quaternion_at(status.attitude, 0)
    innovation, H = np.empty(6), np.zeros((6, len(x)))
    residual(seen, x, attitude, innovation)
    jacobian(seen, x, attitude, H)
    count = 0
    for row in range(6):
        count += rows >> row & 1
    R = np.zeros((count, count))
    if model.unscented and rows & 7 and (seen.kind != TWIST or seen.scale >= 0):
        _add_rows(unscented_observation(model, seen, x, P, attitude, innovation, H), rows, R)
    _add_rows(seen.noise, rows, R)
    count = 0
    for row in range(6):
        if rows >> row & 1:
            if count < row:
                innovation[count] = innovation[row]
                for column in range(len(x)):
                    H[count, column] = H[row, column]
            count += 1
    return innovation[:count], H[:count], R


@inner
def _add_rows(full: FloatArray, rows: int, R: FloatArray) -> None:
    down = 0
    for row in range(6):
        if rows >> row & 1:
            across = 0
            for column in range(6):
                if rows >> column & 1:
                    R[down, across] += full[row, column]
                    across += 1
            down += 1


@inner
def correct(
    status: Record, x: FloatArray, P: FloatArray, linear: Linear, gate: float, absolute: bool
) -> tuple[int, float, float]:
    """The Kalman update. The turn that an `absolute` one makes is kept from the smooth pose."""
    result = update(x, P, linear[0], linear[1], linear[2], gate)
    if result[0] == UPDATED:
        settle(status, x, absolute)
    return result


@inner
def settle(status: Record, x: FloatArray, absolute: bool) -> None:
    """Move the small rotation in x into the attitude, and put held variables back to zero."""
    if absolute:
        status.odom_turn += x[YAW]
    turned = orientation(x, so3.quaternion_at(status.attitude, 0))
    if status.held >> 3 & 1:
        half = 0.5 * so3.heading(turned)
        turned = (0.0, 0.0, math.sin(half), math.cos(half))
    for index in range(4):
        status.attitude[index] = turned[index]
    x[3] = x[4] = x[5] = 0.0
    if status.held:
        for index in range(15):
            if status.held >> index & 1:
                x[index] = 0.0


@inner
def widen(P: FloatArray, widened: FloatArray, state: int, variance: float) -> None:
    """Add process noise between two predictions. The smoother learns of it from `widened`."""
    P[state, state] += variance
    widened[state] += variance


@inner
def spread_of(P: FloatArray, linear: Linear, row: int) -> float:
    """The variance of one row's innovation."""
    H, total = linear[1], linear[2][row, row]
    for first in range(len(P)):
        if H[row, first] != 0.0:
            for second in range(len(P)):
                total += H[row, first] * P[first, second] * H[row, second]
    return total
