"""What sensors on a rigid body measure: pose, twist and acceleration. See `rigid_body` for x.

An `OBSERVATION` record holds one measurement and how it was taken. Its six rows are the linear and
the angular part, in the sensor's frame; an acceleration has only the first three.
"""

import math
from typing import Any

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry import so3
from estimation_nodes.geometry.se2 import wrap_angle
from estimation_nodes.geometry.so3 import Quaternion
from estimation_nodes.models.rigid_body import (
    ACCELERATION,
    ROTATION,
    TURN_RATE,
    VELOCITY,
    orientation,
    speed_factor,
)

POSE, TWIST, FORCE = 0, 1, 2
MAX_TERMS = 12

OBSERVATION = np.dtype(
    [
        ("kind", "i8"),
        # A pose has the position in `axes`, and the body's orientation in the world at [3:7].
        ("value", "f8", 7),
        ("noise", "f8", (6, 6)),
        ("lever", "f8", 3),  # where the sensor is on the body
        ("axes", "f8", 4),  # the measuring axes in the world (pose) or on the body (others)
        ("level", "f8", 2),  # cosine and sine of the heading, which tell roll from pitch
        ("scale", "i8"),  # of a twist, as in `rigid_body`; -1 for the encoder itself
        ("gravity", "f8"),  # 0 if the value is free of it
        # Errors of the sensor: each term adds weight * x[state] to a row.
        ("terms", "i8"),
        ("term_row", "i8", MAX_TERMS),
        ("term_state", "i8", MAX_TERMS),
        ("term_weight", "f8", MAX_TERMS),
    ]
)
Observation = Any


@kernel
def add_term(seen: Observation, row: int, state: int, weight: float) -> None:
    """Let `weight` times x[state] be part of what `row` measures."""
    seen.term_row[seen.terms] = row
    seen.term_state[seen.terms] = state
    seen.term_weight[seen.terms] = weight
    seen.terms += 1


@kernel
def residual(seen: Observation, x: FloatArray, attitude: Quaternion, out: FloatArray) -> None:
    """Write measured minus expected into `out` (6,)."""
    to_sensor = (-seen.axes[0], -seen.axes[1], -seen.axes[2], seen.axes[3])
    value, lever, rate = seen.value, so3.vector_at(seen.lever, 0), (x[9], x[10], x[11])
    if seen.kind == POSE:
        body = orientation(x, attitude)
        linear = so3.plus((x[0], x[1], x[2]), 1.0, so3.rotate(body, lever))
        measured = (value[3], value[4], value[5], value[6])
        east, north, yaw = so3.tilt_and_turn(so3.product(measured, so3.inverse(body)))
        cos, sin = seen.level[0], seen.level[1]
        angular = (cos * east + sin * north, cos * north - sin * east, yaw)
    elif seen.kind == TWIST:
        linear = so3.plus(so3.cross(rate, lever), speed_factor(x, seen.scale), (x[6], x[7], x[8]))
        angular = so3.plus((value[3], value[4], value[5]), -1.0, so3.rotate(to_sensor, rate))
    else:
        up = so3.rotate(so3.inverse(orientation(x, attitude)), (0.0, 0.0, seen.gravity))
        linear = so3.plus(up, 1.0, so3.cross(rate, so3.cross(rate, lever)))
        linear = so3.plus(linear, 1.0, (x[12], x[13], x[14]))
        angular = (0.0, 0.0, 0.0)
    linear = so3.rotate(to_sensor, linear)
    for row in range(3):
        out[row], out[3 + row] = value[row] - linear[row], angular[row]
    for term in range(seen.terms):
        out[seen.term_row[term]] -= seen.term_weight[term] * x[seen.term_state[term]]
    if seen.kind == POSE and abs(out[5]) > math.pi:
        out[5] = wrap_angle(out[5])


@kernel
def jacobian(seen: Observation, x: FloatArray, attitude: Quaternion, H: FloatArray) -> None:
    """Write how the expected value depends on x, at x[3:6] = 0, into the zeroed H (6, n).

    For an orientation it is the slope at a residual of zero.
    """
    to_sensor = (-seen.axes[0], -seen.axes[1], -seen.axes[2], seen.axes[3])
    lever, rate = so3.vector_at(seen.lever, 0), (x[9], x[10], x[11])
    velocity, factor = (x[6], x[7], x[8]), speed_factor(x, seen.scale)
    for column in range(3):
        unit = so3.axis(column)
        direct = so3.rotate(to_sensor, unit)
        if seen.kind == POSE:
            swing = so3.rotate(to_sensor, so3.cross(unit, so3.rotate(attitude, lever)))
            for row in range(3):
                H[row, column], H[row, ROTATION + column] = direct[row], swing[row]
        elif seen.kind == TWIST:
            swing = so3.rotate(to_sensor, so3.cross(unit, lever))
            for row in range(3):
                H[row, VELOCITY + column] = factor * direct[row]
                H[row, TURN_RATE + column], H[3 + row, TURN_RATE + column] = swing[row], direct[row]
        else:
            tilt = so3.rotate(so3.inverse(attitude), so3.cross((0.0, 0.0, seen.gravity), unit))
            spin = so3.cross(unit, so3.cross(rate, lever))
            spin = so3.plus(spin, 1.0, so3.cross(rate, so3.cross(unit, lever)))
            tilt, spin = so3.rotate(to_sensor, tilt), so3.rotate(to_sensor, spin)
            for row in range(3):
                H[row, ROTATION + column], H[row, TURN_RATE + column] = tilt[row], spin[row]
                H[row, ACCELERATION + column] = direct[row]
    if seen.kind == POSE:
        H[3, 3], H[3, 4], H[5, 5] = seen.level[0], seen.level[1], 1.0
        H[4, 3], H[4, 4] = -seen.level[1], seen.level[0]
    elif seen.kind == TWIST and seen.scale >= 0:
        motion = so3.rotate(to_sensor, velocity)
        for row in range(3):
            H[row, seen.scale] = motion[row]
    for term in range(seen.terms):
        H[seen.term_row[term], seen.term_state[term]] += seen.term_weight[term]
