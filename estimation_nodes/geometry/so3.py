"""Vectors and rotations in space, as tuples, for kernels. They can be called from Python too.

A quaternion is (x, y, z, w) of unit length. A rotation vector is the axis times the angle.
"""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

# Below this squared angle, series are exact to rounding and cheaper than sine and cosine.
_SMALL = 1e-3


@kernel
def vector_at(values: FloatArray, start: int) -> Vector:
    """Three elements of an array."""
    return values[start], values[start + 1], values[start + 2]


@kernel
def quaternion_at(values: FloatArray, start: int) -> Quaternion:
    """Four elements of an array, scaled to unit length. Four zeros count as no rotation."""
    x, y, z, w = values[start], values[start + 1], values[start + 2], values[start + 3]
    squares = x * x + y * y + z * z + w * w
    if squares == 0.0:
        return 0.0, 0.0, 0.0, 1.0
    scale = 1.0 / math.sqrt(squares) if squares < math.inf else math.nan
    return scale * x, scale * y, scale * z, scale * w


@kernel
def axis(index: int) -> Vector:
    """The unit vector along x, y or z."""
    return 1.0 if index == 0 else 0.0, 1.0 if index == 1 else 0.0, 1.0 if index == 2 else 0.0


@kernel
def scaled(factor: float, a: Vector) -> Vector:
    """factor a."""
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    """The cross product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vector) -> float:
    """The length."""
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@kernel
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    """The rotation `b`, then `a`."""
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    return (
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    )


@kernel
def inverse(q: Quaternion) -> Quaternion:
    """The opposite rotation."""
    return -q[0], -q[1], -q[2], q[3]


@kernel
def rotate(q: Quaternion, a: Vector) -> Vector:
    """The vector `a`, turned by `q`."""
    x, y, z, w = q
    u, v, t = 2.0 * (y * a[2] - z * a[1]), 2.0 * (z * a[0] - x * a[2]), 2.0 * (x * a[1] - y * a[0])
    return a[0] + w * u + y * t - z * v, a[1] + w * v + z * u - x * t, a[2] + w * t + x * v - y * u


@kernel
def exp(turn: Vector) -> Quaternion:
    """The quaternion of a rotation vector."""
    square = turn[0] * turn[0] + turn[1] * turn[1] + turn[2] * turn[2]
    if square < _SMALL:
        sine = 0.5 + square * (square * (1.0 / 3840.0) - 1.0 / 48.0)
        cosine = 1.0 + square * (square * (1.0 / 384.0 - square * (1.0 / 46080.0)) - 0.125)
    else:
        angle = math.sqrt(square)
        sine, cosine = math.sin(0.5 * angle) / angle, math.cos(0.5 * angle)
    return sine * turn[0], sine * turn[1], sine * turn[2], cosine


@kernel
def log(q: Quaternion) -> Vector:
    """The shortest rotation vector of a quaternion."""
    square = q[0] * q[0] + q[1] * q[1] + q[2] * q[2]
    if square < 0.1 * _SMALL:
        factor = 2.0 + square * (1.0 / 3.0 + square * (0.15 + square * (5.0 / 56.0)))
    else:
        sine = math.sqrt(square)
        factor = 2.0 * math.atan2(sine, abs(q[3])) / sine
    factor = factor if q[3] >= 0.0 else -factor
    return factor * q[0], factor * q[1], factor * q[2]


@kernel
def left_jacobian(turn: Vector, change: Vector) -> Vector:
    """J(turn) change, such that exp(turn + change) = exp(J change) exp(turn) to first order."""
    square = turn[0] * turn[0] + turn[1] * turn[1] + turn[2] * turn[2]
    if square < _SMALL:
        first, second = 0.5 - square * (1.0 / 24.0), 1.0 / 6.0 - square * (1.0 / 120.0)
    else:
        angle = math.sqrt(square)
        first, second = (1.0 - math.cos(angle)) / square, (1.0 - math.sin(angle) / angle) / square
    once = cross(turn, change)
    return plus(plus(change, first, once), second, cross(turn, once))


@kernel
def heading(q: Quaternion) -> float:
    """The yaw: where the x axis points, seen from above."""
    x, y, z, w = q
    return math.atan2(2.0 * (w * z + x * y), w * w + x * x - y * y - z * z)


@kernel
def tilt_and_turn(q: Quaternion) -> Vector:
    """(a, b, c) with q = exp((0, 0, c)) exp((a, b, 0)): a tilt, then a turn about the vertical."""
    x, y, z, w = q
    level = math.sqrt(z * z + w * w)
    if level < 1e-9:  # Upside down, where any turn will do.
        return math.pi * x, math.pi * y, 0.0
    sine, cosine = z / level, w / level
    tilt = log((cosine * x + sine * y, cosine * y - sine * x, 0.0, level))
    return tilt[0], tilt[1], log((0.0, 0.0, sine, cosine))[2]
