"""The UKF: the models' slopes and means from sigma points, in place of their Jacobians."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.algebra import square_root
from estimation_nodes.filters.kernels.unscented import linearize, points_from_root
from estimation_nodes.fusion.layout import Record, inner
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import residual
from estimation_nodes.models.rigid_body import advance

# The mean of all the places that an unknown heading leads to is the start. Users want the likeliest
# place, so the points keep within this variance of the attitude, in rad².
_WIDEST_ANGLE = 0.01


@inner
def unscented_motion(
    model: Record,
    x: FloatArray,
    P: FloatArray,
    attitude: so3.Quaternion,
    dt: float,
    shift: so3.Vector,
    turned: so3.Quaternion,
    F: FloatArray,
    Q: FloatArray,
) -> tuple[so3.Vector, so3.Quaternion]:
    """The mean of `advance`, whose result at x is given, and the pose's part of F and Q.

    The other states move linearly, where the unscented transform changes nothing.
    """
    lower, points = _spread(model, x, P, len(F))
    images, back = np.empty((len(points), 6)), so3.inverse(turned)
    for point in range(len(points)):
        moved, rotation = advance(points[point], attitude, model.scale, dt)
        turn = so3.log(so3.product(rotation, back))
        for index in range(3):
            images[point, index] = points[point, index] + moved[index]
            images[point, 3 + index] = turn[index]
    mean, slope, rest = _linearize(model, lower, images)
    for row in range(6):
        for column in range(len(F)):
            F[row, column] = slope[row, column]
        for column in range(6):
            Q[row, column] = rest[row, column]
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
    """Correct `innovation` (6,) and the body's columns of H. Returns what to add to the noise.

    The sensors' own errors enter linearly, so the points need not spread over them.
    """
    lower, points = _spread(model, x, P, model.moving)
    images, state = np.empty((len(points), 6)), np.empty(len(x))
    for index in range(len(x)):
        state[index] = x[index]
    for point in range(len(points)):
        for index in range(model.moving):
            state[index] = points[point, index] + (x[index] if index < 3 else 0.0)
        residual(seen, state, attitude, images[point])
    mean, slope, rest = _linearize(model, lower, images)
    # Far from the estimate an orientation's residual is no difference, and its slope misleads.
    for row in range(3 if seen.kind == 0 else 6):
        innovation[row] = mean[row]
        for column in range(model.moving):
            if lower[column, column] > 0.0:
                H[row, column] = -slope[row, column]
    return rest


@inner
def _spread(model: Record, x: FloatArray, P: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """The root and the points of the first `size` states, with positions about zero."""
    lower, centre = np.empty((size, size)), np.empty(size)
    for row in range(size):
        centre[row] = x[row] if row >= 3 else 0.0
        for column in range(row + 1):
            lower[row, column] = P[row, column]
        lower[row, row] = lower[row, row] * (1.0 + 1e-12) + 1e-15
    if square_root(lower, lower) < size:
        for row in range(size):
            for column in range(size):
                lower[row, column] = math.sqrt(abs(P[row, row]) + 1e-15) if row == column else 0.0
    for row in range(3, 6):
        if P[row, row] > _WIDEST_ANGLE:
            factor = math.sqrt(_WIDEST_ANGLE / P[row, row])
            for column in range(row + 1):
                lower[row, column] *= factor
    return lower, points_from_root(centre, lower, model.alpha, model.kappa)


@inner
def _linearize(
    model: Record, lower: FloatArray, images: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    angles = np.empty(6, np.bool_)
    for index in range(6):
        angles[index] = False
    return linearize(lower, images, model.alpha, model.beta, model.kappa, angles)
