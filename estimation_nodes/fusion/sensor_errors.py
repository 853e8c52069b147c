"""The errors of sensors that are states of the filter: how they show, and how they change.

A GPS error has a lasting part (orbits, the air) and a passing one (reflections). Both are kept in
stated standard deviations, so they follow the receiver's own judgement. The passing part is
`roughness` times as strong as usual where fixes wander against the other sensors.
"""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import NEVER, PLACE, Record
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import add_term
from estimation_nodes.models.rigid_body import TURN_RATE, VELOCITY

# Where each error lies among an input's states.
TURN_SCALE, VEER = 1, 2
PASSING, DELAY = 3, 5
# In a fix's row, which has no velocity: the least roughness, where the smoother knows better.
HINDSIGHT = 7

# Shares of a fix's stated variance. They add up to more than one, since receivers flatter.
LASTING_SHARE, PASSING_SHARE = 0.4, 0.7
_ROUGHNESS_TIME = 30.0  # s
_ROUGHNESS_AFTER_OUTAGE, _MOST_ROUGHNESS = 16.0, 300.0
_DOUBT_OF_RECKONING = 0.01  # The share of a rough stretch that dead reckoning is blamed for.


@inner
def add_compass_errors(sensor: Record, status: Record, x: FloatArray, seen: Record) -> None:
    """A passing disturbance, a constant offset, and the robot's magnetism, which turns with it."""
    if sensor.wander >= 0:
        add_term(seen, 5, sensor.wander, 1.0)
    if sensor.offset >= 0:
        # Not the reading's own heading, or the magnetism would be fitted to the reading's noise.
        yaw = so3.heading(so3.quaternion_at(status.attitude, 0)) + x[sensor.offset]
        for index in range(3):
            weight = 1.0 if index == 0 else math.cos(yaw) if index == 1 else math.sin(yaw)
            add_term(seen, 5, sensor.offset + index, weight)


@inner
def add_wheel_errors(
    model: Record, status: Record, by_gyro: bool, x: FloatArray, seen: Record
) -> None:
    """Wheels veer as they roll, and misjudge turns. Alone they would only fool themselves."""
    rate, factor = x[TURN_RATE + 2], 1.0 + x[model.scale + TURN_SCALE]
    if by_gyro or (status.aligned and status.informed[PLACE] > NEVER):
        add_term(seen, 5, model.scale + VEER, x[VELOCITY])
    if by_gyro:
        seen.noise[5, 5] += (0.1 * rate) ** 2
        if abs(rate) > 0.05:  # Below that the rate is mostly noise, which would shrink the factor.
            add_term(seen, 5, model.scale + TURN_SCALE, rate)
    elif factor > 0.3:
        seen.value[5] /= factor


@inner
def add_gps_errors(sensor: Record, status: Record, x: FloatArray, seen: Record) -> None:
    """The lasting and the passing error, and the delay."""
    velocity = so3.rotate(so3.quaternion_at(status.attitude, 0), so3.vector_at(x, VELOCITY))
    for index in range(3):
        sigma = math.sqrt(seen.noise[index, index])
        add_term(seen, index, sensor.gps_error + index, sigma)
        if index < 2:
            add_term(seen, index, sensor.gps_error + PASSING + index, sigma)
            if status.aligned:
                add_term(seen, index, sensor.gps_error + DELAY, -velocity[index])


@inner
def follow_roughness(track: Record, dt: float, east: float, north: float) -> None:
    """Take a fix's innovation, in its standard deviations. Large or one-sided ones mean rough."""
    lean = 0.5 * (east * track.whitened[0] + north * track.whitened[1])
    square = 0.5 * (east * east + north * north)
    lean, excess = lean - 0.15 * min(square, 3.0), square - 3.0
    track.whitened[0], track.whitened[1] = min(3.0, max(-3.0, east)), min(3.0, max(-3.0, north))
    evidence = min(10.0, max(-2.0, lean)) + 0.5 * min(30.0, max(0.0, excess))
    growth = max(0.5, 1.0 + 0.3 * math.sqrt(min(dt, 1.0)) * evidence)
    track.roughness = min(_MOST_ROUGHNESS, max(_usual_roughness(track), track.roughness * growth))


@inner
def _usual_roughness(track: Record) -> float:
    """What of the stated variance is seen to be white noise cannot be a passing error too."""
    return max(0.1, 1.0 - 0.5 * (track.noise_factor[0] + track.noise_factor[1]))


@inner
def drift_errors(
    model: Record,
    sensors: Record,
    status: Record,
    tracks: Record,
    dt: float,
    distance: float,
    kept: FloatArray,
    added: FloatArray,
) -> None:
    """Write each error's factor and added variance for one step into `kept` and `added` (n,)."""
    added[0] = added[1] = 0.0
    for index in range(len(sensors)):
        sensor, track = sensors[index], tracks[index]
        for part in range(3):
            if sensor.gyro_bias >= 0:
                added[sensor.gyro_bias + part] = 1e-9 * dt
            if sensor.force_bias >= 0:
                added[sensor.force_bias + part] = 1e-6 * dt
        if sensor.wheels and model.scale >= 0:
            added[model.scale + TURN_SCALE] = 1e-5 * distance
            added[model.scale], added[model.scale + VEER] = 1e-7 * distance, 1e-7 * distance
        if sensor.offset >= 0:
            added[sensor.offset] = 1e-6 * dt
        if sensor.wander >= 0:
            kept[sensor.wander] = math.exp(-distance / model.heading_wander_distance - dt / 3600.0)
            added[sensor.wander] = model.heading_wander**2 * (1.0 - kept[sensor.wander] ** 2)
        if sensor.gps_error < 0:
            continue
        lasting = math.exp(-dt / (10.0 * model.gps_error_time))
        # Reflections change with the place, so they last longer while the robot stands.
        lived = min(dt, 0.2 * dt + 2.0 * distance) if model.has_wheels else dt
        passing = math.exp(-lived / model.gps_error_time)
        usual = _usual_roughness(track)
        track.roughness = usual + (track.roughness - usual) * math.exp(-lived / _ROUGHNESS_TIME)
        if track.time > NEVER and status.time - track.time > max(5.0, 3.0 * track.interval):
            # Where fixes stop the sky is hidden, and the first ones to return are poor.
            track.roughness = max(track.roughness, _ROUGHNESS_AFTER_OUTAGE * usual)
        else:  # When fixes and dead reckoning part, it may be the latter that errs.
            doubt = _DOUBT_OF_RECKONING * max(0.0, track.roughness - usual) * track.sigma**2
            added[0] = added[1] = added[0] + doubt * (1.0 - passing * passing)
        for part in range(DELAY):
            factor = lasting if part < PASSING else passing
            size = LASTING_SHARE if part < PASSING else PASSING_SHARE * track.roughness
            kept[sensor.gps_error + part] = factor
            added[sensor.gps_error + part] = size * (1.0 - factor * factor)
