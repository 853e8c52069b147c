"""Fuse one group of a reading: gate it, weigh it, and keep its statistics."""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.kalman import FAILED, GATED
from estimation_nodes.filters.kernels.noise import student_t_weight
from estimation_nodes.fusion import outliers
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.correction import Linear, correct, linear_model, spread_of, widen
from estimation_nodes.fusion.layout import (
    ANGLES,
    BROKE_DOWN,
    FORCE_GROUP,
    IMU,
    NEVER,
    OUTLIER,
    PLACE,
    RATE,
    SPEED,
    USED,
    Record,
)
from estimation_nodes.fusion.prediction import is_fresh
from estimation_nodes.fusion.sensor_errors import PASSING, follow_roughness
from estimation_nodes.models.rigid_body import TURN_RATE, VELOCITY, YAW

# Squared distances beyond which a reading is suspect, and beyond which it is refused: the
# chi-square quantiles of 0.995 and 0.999999, by the number of rows.
SUSPECT = (0.0, 7.9, 10.6, 12.8, 14.9, 16.7, 18.5)
WILD = (0.0, 23.9, 27.6, 30.7, 33.4, 35.9, 38.3)
_STUDENT_DEGREES = 4.0
_MOST_PASSING_ERROR = 32.0  # stated standard deviations


@inner
def gate_of(sensor: Record, group: int, count: int) -> float:
    """The user's gate on the squared distance; infinite if there is none."""
    threshold = sensor.thresholds[group // 2]
    return threshold if threshold < math.inf else sensor.gates[count]


@inner
def weigh(
    model: Record,
    sensor: Record,
    status: Record,
    track: Record,
    seen: Record,
    group: int,
    rows: int,
    leads: bool,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
) -> tuple[int, float, bool]:
    """Returns the outcome, the NIS a row, and whether the filter should start over from `seen`.

    The input that `leads` a rate is its best witness: a surprise there is the robot's doing, unless
    it is impossible. Surprises in other inputs are taken for the sensor's.
    """
    linear = linear_model(model, status, seen, rows, x, P)
    count, absolute = len(linear[0]), group <= ANGLES and sensor.kind != IMU
    has_errors = group == PLACE and sensor.gps_error >= 0 and rows & 3 == 3
    if model.learns_noise:
        outliers.learn_noise(status, track, group, rows, linear, P)
    gate, east, north = gate_of(sensor, group, count), 1.0, 1.0
    if group == PLACE:
        east, north = spread_of(P, linear, 0), spread_of(P, linear, min(1, count - 1))
        widest = gate if gate < math.inf or not model.robust else WILD[count]
        track.gate_metres = math.sqrt(widest * max(east, north))
    first_gate = min(gate, SUSPECT[count]) if model.robust else gate
    result, nis, likelihood = correct(status, x, P, linear, first_gate, absolute)
    if result == FAILED:
        _repair(P)
        return BROKE_DOWN, math.nan, False
    _keep_statistics(track, seen, group, rows, linear[0], nis, likelihood)
    if result == GATED:
        wild = nis > gate if gate < math.inf else nis > WILD[count]
        if gate == math.inf and leads:
            wild &= outliers.is_impossible(group, min(1.0, status.time - track.time), linear[0])
        elif gate == math.inf and group == PLACE and model.recovers:
            wild |= outliers.has_drifted(status, track, linear[0])
        verdict = outliers.ACCEPT
        if wild:
            sigma = track.sigma if group == PLACE else math.sqrt(linear[2][0, 0])
            verdict = outliers.judge_refusal(
                model, sensor, status, track, group, leads, sigma, linear[0]
            )
        if verdict == outliers.REFUSE or verdict == outliers.START_OVER:
            track.refused[group] += verdict == outliers.REFUSE
            return OUTLIER, nis / count, verdict == outliers.START_OVER
        if has_errors or verdict == outliers.AS_SENSOR_ERROR:
            _blame_sensor(sensor, status, group, linear, P, widened)
        elif leads:
            _blame_robot(status, group, linear, P, widened)
        else:
            _discount(linear, P)
        if correct(status, x, P, linear, math.inf, absolute)[0] == FAILED:
            return BROKE_DOWN, math.nan, False
    if has_errors and model.robust and status.aligned:
        east, north = linear[0][0] / math.sqrt(east), linear[0][1] / math.sqrt(north)
        follow_roughness(track, status.time - track.time, east, north)
    return USED, nis / count, has_errors and model.recovers != 0 and _has_strayed(sensor, x)


@inner
def _has_strayed(sensor: Record, x: FloatArray) -> bool:
    """No receiver is so wrong so smoothly: dead reckoning has failed, and the error is taken back."""
    passing = sensor.gps_error + PASSING
    if math.hypot(x[passing], x[passing + 1]) < _MOST_PASSING_ERROR:
        return False
    x[passing] = x[passing + 1] = 0.0
    return True


@inner
def _repair(P: FloatArray) -> None:
    """Readings are checked before they get here, so rounding has spoiled P. Keep its variances."""
    for row in range(len(P)):
        for column in range(len(P)):
            P[row, column] = min(1e12, abs(P[row, row]) + 1e-9) if row == column else 0.0


@inner
def _blame_sensor(
    sensor: Record, status: Record, group: int, linear: Linear, P: FloatArray, widened: FloatArray
) -> None:
    """The sensor's passing error has jumped. Only a quick gyro can convict a compass of that."""
    innovation, H, R = linear
    turned = sensor.wander if is_fresh(status, RATE) and status.interval[RATE] < 0.25 else YAW
    for row in range(len(innovation)):
        excess = max(0.0, 0.5 * innovation[row] ** 2 - spread_of(P, linear, row))
        state = turned if group == ANGLES else sensor.gps_error + PASSING + min(row, 1)
        if H[row, state] != 0.0:
            widen(P, widened, state, excess / H[row, state] ** 2)
        else:
            R[row, row] += excess


@inner
def _blame_robot(
    status: Record, group: int, linear: Linear, P: FloatArray, widened: FloatArray
) -> None:
    """The motion has changed abruptly. Make room for it, lest it pass for a tilt or a bias."""
    size = outliers.largest(linear[0])
    if group == SPEED and is_fresh(status, FORCE_GROUP):
        widen(P, widened, VELOCITY, 0.25 * size * size)
    elif group == RATE and status.time < status.unturned_until and size > 0.02:
        status.unturned_until, status.disturbed_time = NEVER, status.time
        status.held &= ~(4 << TURN_RATE)
        widen(P, widened, TURN_RATE + 2, size * size)


@inner
def _discount(linear: Linear, P: FloatArray) -> None:
    innovation, H, R = linear
    weight = student_t_weight(P, innovation, H, R, _STUDENT_DEGREES)
    for row in range(len(R)):
        for column in range(len(R)):
            R[row, column] /= weight


@inner
def _keep_statistics(
    track: Record,
    seen: Record,
    group: int,
    rows: int,
    innovation: FloatArray,
    nis: float,
    likelihood: float,
) -> None:
    # A wild reading counts as one at the edge of the gate, or it would decide every sum.
    count = len(innovation)
    bounded = min(nis, WILD[count])
    track.tested[group] += 1.0
    track.rows[group] += count
    track.nis[group] += bounded
    track.log_likelihood[group] += likelihood + 0.5 * (nis - bounded) - math.log1p(nis - bounded)
    weight = max(0.02, 1.0 / track.tested[group])
    track.recent_nis[group] += weight * (bounded / count - track.recent_nis[group])
    row = 0
    for index in range(6 if group <= ANGLES else 0):
        if rows >> index & 1:
            sigmas = innovation[row] / math.sqrt(
                seen.noise[index, index] / track.noise_factor[index]
            )
            sigmas = min(10.0, max(-10.0, sigmas))
            track.mean_residual[index] += 0.05 * (sigmas - track.mean_residual[index])
            row += 1
