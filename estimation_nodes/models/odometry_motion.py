"""Sampled odometry motion of planar poses (Thrun, Burgard and Fox, Probabilistic Robotics, 5.4).

A `step` is the motion that odometry measured, (x, y, yaw) in the body frame at its start. `alphas`
are variances per squared motion, as AMCL has them: turn from turn, turn from travel, travel from
travel, travel from turn, and sideways from travel. `normals` (n, 3) are standard normal draws, so
that the caller owns the randomness. With zero noise each model reproduces any step exactly.
"""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, compose, wrap_angle

Alphas = tuple[float, float, float, float, float]

# Below this travel, in metres, its direction is mostly rounding and tells of no turn.
_SHORT_TRAVEL = 0.01


@kernel
def sample_differential(
    poses: FloatArray, step: Pose2, alphas: Alphas, normals: FloatArray
) -> None:
    """Move `poses` (n, 3) in place by a turn, a straight travel and a turn, each with noise."""
    travel_squared = step[0] ** 2 + step[1] ** 2
    first_turn = 0.0
    if travel_squared >= _SHORT_TRAVEL**2:
        # Reversing is negative travel, not two half turns.
        first_turn = math.atan2(math.copysign(1.0, step[0]) * step[1], abs(step[0]))
    second_turn = wrap_angle(step[2] - first_turn)
    first_spread = math.sqrt(alphas[0] * first_turn**2 + alphas[1] * travel_squared)
    second_spread = math.sqrt(alphas[0] * second_turn**2 + alphas[1] * travel_squared)
    travel_spread = math.sqrt(
        alphas[2] * travel_squared + alphas[3] * (first_turn**2 + second_turn**2)
    )
    along_x, along_y = math.cos(first_turn), math.sin(first_turn)
    for index in range(len(poses)):
        heading = poses[index, 2] + first_spread * normals[index, 0]
        slip = travel_spread * normals[index, 1]
        poses[index, 0], poses[index, 1], poses[index, 2] = compose(
            (poses[index, 0], poses[index, 1], heading),
            (
                step[0] + slip * along_x,
                step[1] + slip * along_y,
                step[2] + second_spread * normals[index, 2],
            ),
        )


@kernel
def sample_omnidirectional(
    poses: FloatArray, step: Pose2, alphas: Alphas, normals: FloatArray
) -> None:
    """Move `poses` (n, 3) in place, with noise along the travel, across it, and in the turn."""
    travel_squared, turn_squared = step[0] ** 2 + step[1] ** 2, step[2] ** 2
    along_spread = math.sqrt(alphas[2] * travel_squared + alphas[3] * turn_squared)
    across_spread = math.sqrt(alphas[4] * travel_squared + alphas[3] * turn_squared)
    turn_spread = math.sqrt(alphas[0] * turn_squared + alphas[1] * travel_squared)
    bearing = math.atan2(step[1], step[0])
    cos, sin = math.cos(bearing), math.sin(bearing)
    for index in range(len(poses)):
        along, across = along_spread * normals[index, 0], across_spread * normals[index, 1]
        poses[index, 0], poses[index, 1], poses[index, 2] = compose(
            (poses[index, 0], poses[index, 1], poses[index, 2]),
            (
                step[0] + along * cos - across * sin,
                step[1] + along * sin + across * cos,
                step[2] + turn_spread * normals[index, 2],
            ),
        )
