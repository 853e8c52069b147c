"""The standard motion models and the range-bearing sensor, with their Jacobians.

States hold all positions, then all velocities, then accelerations: (x, y, vx, vy) in a plane.
A `density` is the power spectral density of the white noise that drives the last derivative.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, wrap_angle


@kernel
def integrator_chain(
    order: int, axes: int, dt: float, density: float
) -> tuple[FloatArray, FloatArray]:
    """Exact F and Q of `order` states an axis: 2 for constant velocity, 3 for acceleration."""
    F, Q = np.zeros((order * axes, order * axes)), np.zeros((order * axes, order * axes))
    terms = np.ones(order)
    for power in range(1, order):
        terms[power] = terms[power - 1] * dt / power
    for row in range(order):
        for column in range(order):
            first, second = order - 1 - row, order - 1 - column
            noise = density * terms[first] * terms[second] * dt / (first + second + 1)
            for axis in range(axes):
                Q[row * axes + axis, column * axes + axis] = noise
                if column >= row:
                    F[row * axes + axis, column * axes + axis] = terms[column - row]
    return F, Q


@kernel
def turn(state: FloatArray, dt: float) -> tuple[FloatArray, FloatArray]:
    """The state (x, y, vx, vy, turn rate) after `dt` on a circle, and the Jacobian F (5, 5)."""
    vx, vy, angle = state[2], state[3], state[4] * dt
    sin, cos = math.sin(angle), math.cos(angle)
    if abs(angle) < 1e-2:  # The closed forms cancel on a nearly straight path.
        square = angle * angle
        along = 1.0 - square / 6.0 * (1.0 - square / 20.0)
        across = 0.5 * angle * (1.0 - square / 12.0 * (1.0 - square / 30.0))
        along_slope = -angle / 3.0 * (1.0 - square / 10.0)
        across_slope = 0.5 - square / 8.0 * (1.0 - square / 18.0)
    else:
        along, across = sin / angle, 2.0 * math.sin(0.5 * angle) ** 2 / angle
        along_slope, across_slope = (cos - along) / angle, (sin - across) / angle
    moved, F = state.copy(), np.zeros((5, 5))
    moved[0] += dt * (along * vx - across * vy)
    moved[1] += dt * (across * vx + along * vy)
    moved[2], moved[3] = cos * vx - sin * vy, sin * vx + cos * vy
    F[0, 0] = F[1, 1] = F[4, 4] = 1.0
    F[0, 2], F[0, 3], F[1, 2], F[1, 3] = dt * along, -dt * across, dt * across, dt * along
    F[2, 2], F[2, 3], F[3, 2], F[3, 3] = cos, -sin, sin, cos
    F[0, 4] = dt * dt * (along_slope * vx - across_slope * vy)
    F[1, 4] = dt * dt * (across_slope * vx + along_slope * vy)
    F[2, 4], F[3, 4] = -dt * moved[3], dt * moved[2]
    return moved, F


@kernel
def turn_noise(dt: float, density: float, turn_density: float) -> FloatArray:
    """Q (5, 5) of `turn`: white acceleration in the plane and a random walk of the turn rate."""
    Q, planar = np.zeros((5, 5)), integrator_chain(2, 2, dt, density)[1]
    for row in range(4):
        for column in range(4):
            Q[row, column] = planar[row, column]
    Q[4, 4] = turn_density * dt
    return Q


@kernel
def range_bearing(sensor: Pose2, x: float, y: float) -> tuple[float, float]:
    """Range and bearing of the point (x, y) from a sensor at (x, y, yaw)."""
    dx, dy = x - sensor[0], y - sensor[1]
    return math.sqrt(dx * dx + dy * dy), wrap_angle(math.atan2(dy, dx) - sensor[2])


@kernel
def range_bearing_jacobian(sensor: Pose2, x: float, y: float) -> tuple[float, float, float, float]:
    """(d range/dx, d range/dy, d bearing/dx, d bearing/dy) by the point; zeros at the sensor.

    By the sensor's position they are the negatives, and d bearing / d yaw is -1.
    """
    dx, dy = x - sensor[0], y - sensor[1]
    square = dx * dx + dy * dy
    if square == 0.0:
        return 0.0, 0.0, 0.0, 0.0
    distance = math.sqrt(square)
    return dx / distance, dy / distance, -dy / square, dx / square
