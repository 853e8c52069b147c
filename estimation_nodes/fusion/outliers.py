"""What to do about readings that do not fit: learn their noise, refuse them, or give in."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.noise import learn_measurement_noise
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.correction import Linear, spread_of
from estimation_nodes.fusion.layout import ANGLES, GPS, PLACE, RATE, SPEED, Record
from estimation_nodes.geometry import so3

REFUSE, ACCEPT, AS_SENSOR_ERROR, START_OVER = range(4)

_LESSON_INTERVAL = 0.095  # s
_MOST_LESSONS = 60.0
_OUTAGE = 5.0  # s
_LARGEST_REFLECTION = 28.0  # stated standard deviations


@inner
def largest(innovation: FloatArray) -> float:
    """The largest size of any element."""
    size = 0.0
    for row in range(len(innovation)):
        size = max(size, abs(innovation[row]))
    return size


@inner
def is_impossible(group: int, interval: float, innovation: FloatArray) -> bool:
    """Whether no ground robot changes its speed, turn rate or acceleration so fast."""
    limit = 0.5 + 20.0 * interval if group == SPEED else 1.0 + 20.0 * interval
    return largest(innovation) > (limit if group <= RATE else 40.0)


@inner
def has_drifted(status: Record, track: Record, innovation: FloatArray) -> bool:
    """Whether positions return from an outage too far off to blame them, or to learn from."""
    outage = status.time - track.accepted_time[PLACE]
    return outage > _OUTAGE and largest(innovation) > _LARGEST_REFLECTION * track.sigma


@inner
def is_frozen(status: Record, track: Record, seen: Record) -> bool:
    """Whether a position is exactly the previous one, though the robot has moved."""
    same = True
    for index in range(3):
        same &= seen.value[index] == track.repeated[index] or index == 2
        track.repeated[index] = seen.value[index]
    if not same:
        track.frozen_travelled, track.frozen_since = status.travelled, status.time
        return False
    if status.travelled - track.frozen_travelled < 0.3:
        return False
    track.frozen_for = max(track.frozen_for, status.time - track.frozen_since)
    return True


@inner
def learn_noise(
    status: Record, track: Record, group: int, rows: int, linear: Linear, P: FloatArray
) -> None:
    """Refine the factors on the stated variances by a variational step, ten times a second.

    That step hardly moves a noise that is far below the process noise. But then innovations
    zigzag, which no motion makes them do, and that hurries it along.
    """
    innovation, H, R = linear
    due = status.time - track.learned_time[group] >= _LESSON_INTERVAL and track.refusals[group] < 2
    clipped, spreads, learned = np.empty(len(R)), np.empty(len(R)), R
    if due:
        for row in range(len(R)):
            spreads[row] = spread_of(P, linear, row)
            limit = 3.0 * math.sqrt(spreads[row])
            clipped[row] = min(limit, max(-limit, innovation[row]))
        track.learned_time[group], learned = status.time, R.copy()
        track.lessons[group] = min(_MOST_LESSONS, track.lessons[group] + 1.0)
        learn_measurement_noise(P, clipped, H, learned, 5.0 + track.lessons[group])
    row = 0
    for index in range(6):
        if not rows >> index & 1:
            continue
        variable = group // 2 * 6 + index
        if due:
            lean = min(3.0, max(-3.0, clipped[row] * track.innovation[variable] / spreads[row]))
            track.lean[variable] += 0.05 * (lean - track.lean[variable])
            zigzag = max(0.0, -0.4 - track.lean[variable]) * spreads[row]
            growth = min(2.0, (learned[row, row] + 0.3 * zigzag) / R[row, row])
            factor = max(track.least_factor[variable], growth * track.noise_factor[variable])
            track.noise_factor[variable] = min(1e5, factor)
        track.innovation[variable] = innovation[row]
        row += 1


@inner
def judge_refusal(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    group: int,
    leads: bool,
    sigma: float,
    innovation: FloatArray,
) -> int:
    """A reading lies outside the gate. Is it wrong, or is the filter? `sigma` is as stated."""
    count, size = min(3, len(innovation)), largest(innovation)
    change = way_back = 0.0
    for row in range(count):
        change = max(change, abs(innovation[row] - track.refused_residual[3 * group + row]))
        way_back = max(way_back, abs(innovation[row] - track.abandoned[row]))
        track.refused_residual[3 * group + row] = innovation[row]
    moved = status.travelled - track.refused_travelled if group == PLACE else 0.0
    if group == PLACE:
        track.refused_travelled = status.travelled
    if not track.refusals[group] or change > min(
        0.5 * size, 5.0 * sigma + 2.0 * moved + 0.1 * size
    ):
        track.refused_since[group], track.refusals[group] = status.time, 0.0
    track.refusals[group] += 1.0
    since = track.refused_since[group]
    if track.refusals[group] < 2.0:
        return REFUSE
    if group >= SPEED and leads and model.robust:
        return ACCEPT
    if not model.recovers:
        return REFUSE
    if group == ANGLES and sensor.wander >= 0:
        return AS_SENSOR_ERROR if status.time - since >= 2.0 else REFUSE
    outage = since - track.accepted_time[group]
    # After an outage the filter is suspect too, so only a poor receiver is blamed for much.
    sigmas = _LARGEST_REFLECTION if outage < _OUTAGE else min(_LARGEST_REFLECTION, 6.0 * sigma)
    if group == PLACE and sensor.gps_error >= 0 and size < sigmas * sigma:
        return AS_SENSOR_ERROR
    # While another input vouches for the estimate, this one is the odd one out.
    if status.informed[group] > since:
        return REFUSE
    patience = 1.0 if group >= SPEED else 3.0
    if group == PLACE:
        if way_back < 0.2 * so3.norm(so3.vector_at(track.abandoned, 0)):
            return START_OVER
        drift = max(outage, status.travelled - track.accepted_travelled)  # At 1 m/s or more.
        if sensor.kind == GPS and (outage < _OUTAGE or size > drift):
            trusted_for = track.accepted_time[group] - track.anchored_time
            patience = min(25.0, max(patience, 0.4 * trusted_for))
    return START_OVER if status.time - since >= patience and track.refusals[group] > 2.0 else REFUSE
