"""Carry the state forward in time."""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.kalman import predict_covariance
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import (
    ACCELERATING,
    ANGLES,
    FORCE_GROUP,
    HELD_VARIANCE,
    NEVER,
    OUT_OF_PLANE,
    PLACE,
    RATE,
    SPEED,
    TILTING,
    TRAVELLING,
    TURNING,
    Record,
)
from estimation_nodes.fusion.sigma import unscented_motion
from estimation_nodes.geometry import so3
from estimation_nodes.models.rigid_body import (
    ACCELERATION,
    BODY_STATES,
    TURN_RATE,
    VELOCITY,
    YAW,
    add_turning,
    advance,
    pose_jacobian,
    turning_jacobian,
)

RATE_LAG = 0.05  # s
_COAST_TIME = 1.0  # s without a reading, after which a motion dies away as fast
_AVERAGING_TIME = 0.035  # s: up to this, a reading is the mean since the last one
_TOP_SPEED = 1e3  # m/s: bounds what a senseless gyro can make of the velocity
_JERK = 30.0  # (m/s²)² a second: enough to follow an accelerometer's every sample


@inner
def is_fresh(status: Record, group: int) -> bool:
    """Whether some input still measures this group."""
    return status.time - status.informed[group] < max(_COAST_TIME, 3.0 * status.interval[group])


@inner
def held_variables(model: Record, status: Record) -> int:
    """The mask of the variables that are zero for now, because of the plane or for lack of data."""
    held = OUT_OF_PLANE if model.planar else 0
    if model.own_noise:
        held |= TILTING if status.tilt_time == NEVER else 0
        held |= 0 if is_fresh(status, FORCE_GROUP) else ACCELERATING & ~(model.commanded << 12)
    if status.time < status.still_until:
        held |= TRAVELLING | ACCELERATING
    return held | (TURNING if status.time < status.unturned_until else 0)


@inner
def predict(
    model: Record,
    status: Record,
    x: FloatArray,
    P: FloatArray,
    dt: float,
    F: FloatArray,
    Q: FloatArray,
) -> None:
    """One step of the body's motion. F and Q, zero and (moving, moving), get its linear model."""
    attitude = so3.quaternion_at(status.attitude, 0)
    if model.commanded:
        _obey_command(model, status, x, dt)
    inertial, felt = (
        model.adaptive and is_fresh(status, FORCE_GROUP),
        so3.vector_at(x, ACCELERATION),
    )
    inertial = inertial and dt * so3.norm(so3.vector_at(x, TURN_RATE)) < 0.3  # Or steps diverge.
    if inertial:
        add_turning(x, -1.0)
    shift, turned = advance(x, attitude, model.scale, dt)
    if model.unscented:
        shift, turned = unscented_motion(model, x, P, attitude, dt, turned, F, Q)
    else:
        pose_jacobian(x, attitude, model.scale, dt, F)
    for index in range(VELOCITY, len(F)):
        F[index, index] = 1.0
    for index in range(3):
        F[VELOCITY + index, ACCELERATION + index] = dt
    if inertial:
        turning_jacobian(x, F)
    for index in range(3):
        x[VELOCITY + index] += dt * x[ACCELERATION + index]
        if inertial:
            x[ACCELERATION + index] = felt[index]
    if model.own_noise:
        _add_motion_noise(model, status, x, dt, so3.norm(shift), F, Q)
    else:
        _add_given_noise(model, status, x, dt, Q)
    _move(status, x, dt, shift, turned)
    if status.held:
        _hold(status.held, x, F, Q)
    predict_covariance(P, F, Q)


@inner
def _move(
    status: Record, x: FloatArray, dt: float, shift: so3.Vector, turned: so3.Quaternion
) -> None:
    in_odom = so3.rotate(so3.exp((0.0, 0.0, -status.odom_turn)), shift)
    accelerating, turning = is_fresh(status, FORCE_GROUP), is_fresh(status, RATE)
    travelling = accelerating or is_fresh(status, SPEED) or is_fresh(status, PLACE)
    turning = turning or is_fresh(status, ANGLES)
    # Only the mean dies away: nothing has been learned, so the covariance grows as before.
    fade = 1.0 / (1.0 + dt / _COAST_TIME)
    for index in range(3):
        x[index] += shift[index]
        status.odom[index] += in_odom[index]
        lag = x[TURN_RATE + index] - status.slow_rate[index]
        status.slow_rate[index] += min(1.0, dt / RATE_LAG) * lag
        x[VELOCITY + index] = min(_TOP_SPEED, max(-_TOP_SPEED, x[VELOCITY + index]))
        if not travelling:
            x[VELOCITY + index] *= fade
        if not accelerating and (status.informed[FORCE_GROUP] > NEVER or not travelling):
            x[ACCELERATION + index] *= fade
        if not turning:
            x[TURN_RATE + index] *= fade
    for index in range(4):
        status.attitude[index] = turned[index]
    status.travelled += so3.norm(shift)
    status.time += dt
    status.last_step = dt


@inner
def _hold(held: int, x: FloatArray, F: FloatArray, Q: FloatArray) -> None:
    for index in range(BODY_STATES):
        if held >> index & 1:
            x[index] = 0.0
            for other in range(len(F)):
                F[index, other] = F[other, index] = Q[index, other] = Q[other, index] = 0.0
            Q[index, index] = HELD_VARIANCE


@inner
def _add_given_noise(
    model: Record, status: Record, x: FloatArray, dt: float, Q: FloatArray
) -> None:
    """robot_localization's rule: a matrix times dt."""
    of_pose = 0.0 if status.time < status.unturned_until else 1.0
    if model.dynamic_noise:
        of_pose = 0.0
        for index in range(VELOCITY, ACCELERATION):
            of_pose += x[index] * x[index]
    root = math.sqrt(of_pose)
    for row in range(BODY_STATES):
        factor = dt * (root if row < VELOCITY else 1.0)
        for column in range(VELOCITY):
            Q[row, column] += factor * root * model.process_noise[row, column]
        for column in range(VELOCITY, BODY_STATES):
            Q[row, column] += factor * model.process_noise[row, column]


@inner
def _add_motion_noise(
    model: Record,
    status: Record,
    x: FloatArray,
    dt: float,
    distance: float,
    F: FloatArray,
    Q: FloatArray,
) -> None:
    """White noise drives the rates, and reaches the pose through them. Slip grows with travel."""
    speeding = model.speed_change**2 * (1.0 if model.has_wheels else 4.0)
    sideways = 0.04 * speeding if is_constrained(model, status) else speeding
    if is_fresh(status, FORCE_GROUP):
        lost = not (status.aligned or model.has_wheels)
        # In a plane slopes pass for acceleration; with no heading, so does any direction.
        speeding = sideways = 1.0 if lost else 0.05 if model.planar else 1e-3
    for state in range(VELOCITY, BODY_STATES):
        if status.held >> state & 1:
            continue
        if state < TURN_RATE:
            density = speeding if state == VELOCITY else sideways
        else:
            density = model.turn_rate_change**2 if state < ACCELERATION else _JERK
        variance = model.noise_scale * density * dt
        # Encoders and gyros report the mean since their last reading, so a change came before it.
        early = 0.5 if state >= ACCELERATION else 0.5 + 0.5 * min(1.0, _AVERAGING_TIME / dt) ** 2
        Q[state, state] += variance
        reached = TURN_RATE if state >= TURN_RATE else VELOCITY
        for row in range(reached):
            effect = variance * F[row, state]
            if effect != 0.0:
                Q[row, state] += early * effect
                Q[state, row] += early * effect
                for column in range(reached):
                    Q[row, column] += effect * F[column, state] * (early * early + 1.0 / 12.0)
    for index in range(3):
        Q[index, index] += model.wheel_slip**2 * distance
    turned = dt * abs(x[TURN_RATE + 2])
    by_gyro = status.time - status.gyro_time < max(_COAST_TIME, 3.0 * status.interval[RATE])
    Q[YAW, YAW] += 1e-4 * turned if by_gyro else 5e-3 * turned + 1e-4 * distance
    if status.held >> 3 & 1:  # Nothing tells the slope.
        Q[2, 2] += 0.03 * distance


@inner
def is_constrained(model: Record, status: Record) -> bool:
    """Whether the body is taken not to move sideways: always (1), or until it is seen to (2)."""
    if model.nonholonomic == 2:
        return status.sideways_time == NEVER and (model.has_wheels or status.alignments) > 0
    return model.nonholonomic == 1


@inner
def _obey_command(model: Record, status: Record, x: FloatArray, dt: float) -> None:
    expired = status.time - status.command_time >= model.command_timeout
    for index in range(6):
        if not model.commanded >> index & 1 or status.held >> (VELOCITY + index) & 1:
            continue
        present, target = x[VELOCITY + index], 0.0 if expired else status.command[index]
        if target * present < 0.0 and abs(present) > 0.01:
            target = 0.0
        row = 2 if abs(target) < abs(present) else 0
        limit, gain = model.control[row, index], model.control[row + 1, index]
        change = min(limit, max(-limit, min(gain, 1.0 / dt) * (target - present)))
        if index < 3:
            x[ACCELERATION + index] = change
        else:
            x[VELOCITY + index] += change * dt
