"""A body in space, whose turn rate and acceleration stay constant in its own frame.

The state is a vector x and a quaternion `attitude` (body to world). x holds position (world),
a small rotation about the world's axes that is applied after `attitude`, velocity, turn rate and
acceleration (all body). So attitude has no singularity, and the covariance of
x[:6] is that of a ROS pose. Further elements belong to sensors.

The acceleration is the rate of change of the velocity's components, as in robot_localization.
Around `advance`, `add_turning` and `turning_jacobian` make it the one that an accelerometer feels.

If `scale` is an index, and not -1, velocity and acceleration are in the units of a wheel encoder,
and the true ones are 1 + x[scale] times as large. The encoder's own readings are then linear in
the state, and cannot lend the filter false knowledge of the scale.
"""

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry import so3
from estimation_nodes.geometry.so3 import Quaternion, Vector

POSITION, ROTATION, VELOCITY, TURN_RATE, ACCELERATION, BODY_STATES = 0, 3, 6, 9, 12, 15
YAW = 5


@kernel
def orientation(x: FloatArray, attitude: Quaternion) -> Quaternion:
    """The body's whole rotation."""
    return so3.product(so3.exp((x[3], x[4], x[5])), attitude)


@kernel
def speed_factor(x: FloatArray, scale: int) -> float:
    """True speed over the speed in x."""
    return 1.0 + x[scale] if scale >= 0 else 1.0


@kernel
def advance(
    x: FloatArray, attitude: Quaternion, scale: int, dt: float
) -> tuple[Vector, Quaternion]:
    """The displacement in the world and the new orientation after `dt`, by the midpoint rule."""
    half = so3.exp(so3.scaled(0.5 * dt, (x[9], x[10], x[11])))
    middle = so3.product(orientation(x, attitude), half)
    velocity = so3.plus((x[6], x[7], x[8]), 0.5 * dt, (x[12], x[13], x[14]))
    shift = so3.rotate(middle, so3.scaled(dt * speed_factor(x, scale), velocity))
    return shift, so3.product(middle, half)


@kernel
def pose_jacobian(
    x: FloatArray, attitude: Quaternion, scale: int, dt: float, F: FloatArray
) -> None:
    """Write how the new pose depends on x, at x[3:6] = 0, into the six zeroed first rows of F."""
    turn = so3.scaled(0.5 * dt, (x[9], x[10], x[11]))
    middle = so3.product(attitude, so3.exp(turn))
    velocity = so3.plus((x[6], x[7], x[8]), 0.5 * dt, (x[12], x[13], x[14]))
    factor = speed_factor(x, scale)
    unscaled = so3.rotate(middle, so3.scaled(dt, velocity))
    shift = so3.scaled(factor, unscaled)
    for column in range(3):
        unit = so3.axis(column)
        swing, along = so3.cross(unit, shift), so3.rotate(middle, unit)
        half_turn = so3.scaled(0.5 * dt, so3.left_jacobian(turn, unit))
        first, second = so3.rotate(attitude, half_turn), so3.rotate(middle, half_turn)
        bend = so3.cross(first, shift)
        for row in range(3):
            F[row, ROTATION + column] = swing[row]
            F[row, VELOCITY + column] = factor * dt * along[row]
            F[row, TURN_RATE + column] = bend[row]
            F[row, ACCELERATION + column] = 0.5 * factor * dt * dt * along[row]
            F[ROTATION + row, TURN_RATE + column] = first[row] + second[row]
        F[column, column] = F[ROTATION + column, ROTATION + column] = 1.0
        if scale >= 0:
            F[column, scale] = unscaled[column]


@kernel
def add_turning(x: FloatArray, sign: float) -> None:
    """Add the centripetal acceleration to x's, or with a `sign` of -1 take it away."""
    turning = so3.cross((x[9], x[10], x[11]), (x[6], x[7], x[8]))
    for index in range(3):
        x[ACCELERATION + index] += sign * turning[index]


@kernel
def turning_jacobian(x: FloatArray, F: FloatArray) -> None:
    """Extend the rows of pose and velocity in F by the slope of `add_turning(x, -1)`."""
    for row in range(TURN_RATE):
        effect = so3.vector_at(F[row], ACCELERATION)
        by_velocity = so3.cross((x[9], x[10], x[11]), effect)
        by_rate = so3.cross(effect, (x[6], x[7], x[8]))
        for index in range(3):
            F[row, VELOCITY + index] += by_velocity[index]
            F[row, TURN_RATE + index] += by_rate[index]
