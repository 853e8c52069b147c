"""The UKF: the models' slopes and means from sigma points, in place of their Jacobians.

The points spread only over the states in which a model is not linear. For the others the unscented
transform would give the Jacobian again, with more work and more rounding.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.algebra import square_root
from estimation_nodes.filters.kernels.unscented import linearize, points_from_root
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import Record
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import POSE, residual
from estimation_nodes.models.rigid_body import (
    ACCELERATION,
    BODY_STATES,
    ROTATION,
    TURN_RATE,
    VELOCITY,
    advance,
)

# The mean of all the places that an unknown heading leads to is the start. Users want the likeliest
# place, so the points keep within these variances of attitude and turn rate.
_WIDEST_ANGLE, _WIDEST_RATE = 0.01, 0.1


@inner
def unscented_motion(
    model: Record,
    x: FloatArray,
    P: FloatArray,
    attitude: so3.Quaternion,
    dt: float,
    turned: so3.Quaternion,
    F: FloatArray,
    Q: FloatArray,
) -> tuple[so3.Vector, so3.Quaternion]:
    """The mean of `advance`, which turns x to `turned`, and the pose's part of F and Q."""
    lower, points = _spread(model, x, P, ROTATION, len(F))
    images, back = np.empty((len(points), 6)), so3.inverse(turned)
    for point in range(len(points)):
        moved, rotation = advance(points[point], attitude, model.scale, dt)
        turn = so3.log(so3.product(rotation, back))
        for index in range(3):
            images[point, index], images[point, 3 + index] = moved[index], turn[index]
    mean, slope, rest = _linearize(model, lower, images)
    for row in range(6):
        for column in range(len(lower)):
            F[row, ROTATION + column] = slope[row, column]
        for column in range(6):
            Q[row, column] = rest[row, column]
    F[0, 0] = F[1, 1] = F[2, 2] = 1.0
    return (mean[0], mean[1], mean[2]), so3.product(so3.exp((mean[3], mean[4], mean[5])), turned)


@inner
def unscented_observation(
    model: Record,
    seen: Record,
    x: FloatArray,
    P: FloatArray,
    attitude: so3.Quaternion,
    innovation: FloatArray,
    H: FloatArray,
) -> FloatArray:
    """Correct the linear rows of `innovation` (6,) and H. Returns what to add to their noise."""
    stop = VELOCITY if seen.kind == POSE else model.moving
    lower, points = _spread(model, x, P, ROTATION, stop)
    images = np.empty((len(points), 6))
    for point in range(len(points)):
        residual(seen, points[point], attitude, images[point])
        for row in range(6):  # Angles and turn rates are linear in the state.
            images[point, row] = images[point, row] - innovation[row] if row < 3 else 0.0
    mean, slope, rest = _linearize(model, lower, images)
    for row in range(3):
        innovation[row] += mean[row]
        for column in range(len(lower)):
            H[row, ROTATION + column] = -slope[row, column]
    return rest


@inner
def _spread(
    model: Record, x: FloatArray, P: FloatArray, start: int, stop: int
) -> tuple[FloatArray, FloatArray]:
    """The root of the covariance of x[start:stop], and whole states that spread over those."""
    size = stop - start
    lower = np.empty((size, size))
    for row in range(size):
        for column in range(row + 1):
            lower[row, column] = P[start + row, start + column]
        lower[row, row] = lower[row, row] * (1.0 + 1e-9) + 1e-12
    is_definite = square_root(lower, lower) == size
    for row in range(size):
        state, variance = start + row, abs(P[start + row, start + row]) + 1e-12
        for column in range(0 if is_definite else size):
            lower[row, column] = math.sqrt(variance) if row == column else 0.0
        widest = _WIDEST_ANGLE if state < VELOCITY else _WIDEST_RATE
        if variance > widest and (state < VELOCITY or TURN_RATE <= state < ACCELERATION):
            for column in range(row + 1):
                lower[row, column] *= math.sqrt(widest / variance)
    some = points_from_root(x[start:stop], lower, model.alpha, _kappa(model, size))
    points = np.empty((len(some), len(x)))
    for point in range(len(points)):
        for state in range(len(x)):
            points[point, state] = some[point, state - start] if start <= state < stop else x[state]
    return lower, points


@inner
def _kappa(model: Record, size: int) -> float:
    """With this, points over `size` states lie where those over all the body's would."""
    return model.kappa + BODY_STATES - size


@inner
def _linearize(
    model: Record, lower: FloatArray, images: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    angles = np.empty(6, np.bool_)
    for index in range(6):
        angles[index] = False
    return linearize(lower, images, model.alpha, model.beta, _kappa(model, len(lower)), angles)
