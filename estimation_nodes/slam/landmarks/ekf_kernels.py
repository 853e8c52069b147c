"""The loops of EKF-SLAM. The state is the pose, the calibration's terms, then x, y per landmark.

A sighting depends on the pose, the sensor's terms and one landmark: its Jacobian holds only those.
Of the covariance P, only the upper triangle and the rows before the landmarks are kept valid.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import cholesky, invert_positive, solve_lower
from estimation_nodes.filters.kernels.kinematics import range_bearing, range_bearing_jacobian
from estimation_nodes.geometry.se2 import Pose2, compose, wrap_angle
from estimation_nodes.slam.landmarks.association import choose_pairs, squared_distance
from estimation_nodes.slam.landmarks.calibration import ODOMETRY_TERMS, SENSOR_TERMS, TERMS
from estimation_nodes.slam.landmarks.jacobians import (
    add_projected,
    pose_jacobian,
    swing,
    turn_covariance,
    turn_rows,
)
from estimation_nodes.slam.landmarks.records import (
    CAUTION,
    KEEP_OUT,
    LABEL,
    MATCHED,
    MISSING_HITS,
    NEW,
    OUTLIER,
    SEEN,
    SOFT_GATE,
    TENTATIVE,
    UNMAPPED,
    Rules,
    height_fits,
    is_false,
    is_missed,
    lean,
    note_contradiction,
    note_hit,
    note_miss,
)

SENSOR = 3 + ODOMETRY_TERMS
HEAD = 3 + len(TERMS)
_POINT, _WIDTH = 3 + SENSOR_TERMS, 5 + SENSOR_TERMS
_MAX_PAIRS = 200


@kernel
def predict(
    state: FloatArray, P: FloatArray, step: Pose2, slopes: FloatArray, noises: FloatArray
) -> None:
    """Move the pose, in O(n). `slopes` and `noises` are turned into the map's axes, in place."""
    cos, sin = math.cos(state[2]), math.sin(state[2])
    turn_rows(slopes, cos, sin)
    for noise in noises:
        turn_covariance(noise, cos, sin)
    moved = compose((state[0], state[1], state[2]), step)
    swing(P[:HEAD], moved[0] - state[0], moved[1] - state[1])
    state[0], state[1], state[2] = moved
    for row in range(3):
        for term in range(ODOMETRY_TERMS):
            for column in range(len(P)):
                P[row, column] += slopes[row, term] * P[3 + term, column]
    for row in range(3):
        for column in range(3):
            for term in range(ODOMETRY_TERMS):
                P[row, column] += P[row, 3 + term] * slopes[column, term]
            P[row, column] += (
                noises[0, row, column] + noises[1, row, column] + noises[2, row, column]
            )
    for row in range(3):
        for column in range(row + 1, HEAD):
            P[column, row] = P[row, column]


@lean
def complete_rows(P: FloatArray, start: int, stop: int) -> None:
    """Make these rows of P valid from end to end."""
    for column in range(stop):
        for row in range(max(start, column + 1), stop):
            P[row, column] = P[column, row]


@kernel
def _column(first: int, entry: int) -> int:
    """The state of a Jacobian's entry, for the landmark whose x is state `first`."""
    return entry if entry < 3 else SENSOR + entry - 3 if entry < _POINT else first + entry - _POINT


@lean
def _project(
    P: FloatArray, H: FloatArray, firsts: IntArray, a: int, b: int, block: FloatArray
) -> None:
    """`block` (2, 2) = H[a] P H[b]'."""
    block[0, 0] = block[0, 1] = block[1, 0] = block[1, 1] = 0.0
    for left in range(_WIDTH):
        row, by_range, by_bearing = _column(firsts[a], left), 0.0, 0.0
        for right in range(_WIDTH):
            column = _column(firsts[b], right)
            value = P[min(row, column), max(row, column)]
            by_range += value * H[b, 0, right]
            by_bearing += value * H[b, 1, right]
        for axis in range(2):
            block[axis, 0] += H[a, axis, left] * by_range
            block[axis, 1] += H[a, axis, left] * by_bearing


@kernel
def find_pairs(
    state: FloatArray,
    P: FloatArray,
    positions: FloatArray,
    fixed: FloatArray,
    records: FloatArray,
    mount: Pose2,
    sightings: tuple[FloatArray, FloatArray, FloatArray],
    heights: FloatArray,
    ids: IntArray,
    rules: Rules,
) -> tuple[IntArray, IntArray, IntArray, FloatArray, FloatArray, FloatArray]:
    """Associate `sightings`, as `Calibration.correct` returns them, with the landmarks.

    `fixed` holds the covariances of a known map, whose landmarks are not in the state. Returns
    each sighting's outcome and landmark (or -1), then of those matched: the landmark's first
    state, the Jacobians, the innovations and their joint covariance.
    """
    polar, variances, slopes = sightings
    sensor = compose((state[0], state[1], state[2]), mount)
    outcomes = np.full(len(polar), NEW if rules.mapping else UNMAPPED)
    rows = np.full(len(polar), -1)
    room = _MAX_PAIRS + len(polar)
    pairs, firsts = np.empty((room, 2), np.int64), np.zeros(room, np.int64)
    H, noise, innovations = np.zeros((room, 2, _WIDTH)), np.zeros((room, 2, 2)), np.empty(2 * room)
    block, count, wide = np.empty((2, 2)), 0, CAUTION * rules.gate * KEEP_OUT**2
    for seen in range(len(polar)):
        distance, bearing = polar[seen, 0], polar[seen, 1]
        x, y, _ = compose(sensor, (distance * math.cos(bearing), distance * math.sin(bearing), 0.0))
        blur = P[0, 0] + P[1, 1] + variances[seen, 0] + slopes[seen, 0, 0] ** 2 * P[SENSOR, SENSOR]
        blur += (P[2, 2] + variances[seen, 1]) * distance**2
        limit = count + _MAX_PAIRS // len(polar) + 1
        for row in range(len(records)):
            first = HEAD + 2 * row if rules.mapping else 0
            if ids[seen] >= 0:
                if records[row, LABEL] != ids[seen]:
                    continue
                outcomes[seen], rows[seen] = OUTLIER, row
            else:
                own = P[first, first] + P[first + 1, first + 1]
                own = own if rules.mapping else fixed[row, 0, 0] + fixed[row, 1, 1]
                if (positions[row, 0] - x) ** 2 + (positions[row, 1] - y) ** 2 > wide * (
                    blur + own
                ):
                    continue
            if count == limit or not height_fits(
                records[row], heights[seen], variances[seen, 0], rules
            ):
                continue
            expected = range_bearing(sensor, positions[row, 0], positions[row, 1])
            slope = range_bearing_jacobian(sensor, positions[row, 0], positions[row, 1])
            pose_jacobian(slope, sensor[0] - state[0], sensor[1] - state[1], H[count])
            for axis in range(2):
                for term in range(SENSOR_TERMS):
                    H[count, axis, 3 + term] = -slopes[seen, axis, term]
                noise[count, axis, axis], noise[count, axis, 1 - axis] = variances[seen, axis], 0.0
            if rules.mapping:
                H[count, 0, -2], H[count, 0, -1], H[count, 1, -2], H[count, 1, -1] = slope
            else:
                add_projected(
                    slope, fixed[row, 0, 0], fixed[row, 0, 1], fixed[row, 1, 1], noise[count]
                )
            firsts[count], pairs[count, 0], pairs[count, 1] = first, seen, row
            errors = distance - expected[0], wrap_angle(bearing - expected[1])
            innovations[2 * count], innovations[2 * count + 1] = errors
            _project(P, H, firsts, count, count, block)
            xx, yy = block[0, 0] + noise[count, 0, 0], block[1, 1] + noise[count, 1, 1]
            square = squared_distance(
                errors[0], errors[1], xx, block[0, 1] + noise[count, 0, 1], yy
            )
            if square < wide:
                count += 1

    spread = np.empty((2 * count, 2 * count))
    for a in range(count):
        for b in range(a + 1):
            _project(P, H, firsts, a, b, block)
            for i in range(2):
                for j in range(2):
                    value = block[i, j] + (noise[a, i, j] if a == b else 0.0)
                    spread[2 * a + i, 2 * b + j] = spread[2 * b + j, 2 * a + i] = value
    chosen = choose_pairs(pairs[:count], innovations[: 2 * count], spread, rules.gate)

    # A landmark that has its own sighting cannot be what another one is a poor sighting of.
    taken = np.zeros(len(records), np.bool_)
    for pair in range(count):
        taken[pairs[pair, 1]] |= chosen[pair]
    kept, used = np.empty(count, np.int64), 0
    for pair in range(count):
        seen, row = pairs[pair, 0], pairs[pair, 1]
        if chosen[pair]:
            rows[seen] = row
            outcomes[seen] = MATCHED if records[row, MISSING_HITS] <= 1 else TENTATIVE
            if outcomes[seen] == MATCHED:
                kept[used], used = pair, used + 1
        elif rows[seen] < 0 and not taken[row] and records[row, MISSING_HITS] == 0:
            outcomes[seen] = OUTLIER
    joint = np.empty((2 * used, 2 * used))
    for a in range(used):
        firsts[a] = firsts[kept[a]]
        for i in range(2):
            innovations[2 * a + i] = innovations[2 * kept[a] + i]
            for entry in range(_WIDTH):
                H[a, i, entry] = H[kept[a], i, entry]
            for b in range(2 * used):
                joint[2 * a + i, b] = spread[2 * kept[a] + i, 2 * kept[b // 2] + b % 2]
    return outcomes, rows, firsts[:used], H[:used], innovations[: 2 * used], joint


@kernel
def weigh(
    H: FloatArray,
    innovations: FloatArray,
    spread: FloatArray,
    variances: FloatArray,
    noises: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Widen `spread` for the sightings that disagree with the rest, as Huber's loss would.

    Returns the evidence on the noise levels that `Calibration.learn_noise` takes.
    """
    size = len(spread)
    inverse, pulls = np.zeros((size, size)), np.zeros(size)
    squares, freedom = np.zeros(5), np.zeros(5)
    invert_positive(spread, inverse)
    for row in range(size):
        for column in range(size):
            pulls[row] += inverse[row, column] * innovations[column]
    for pair in range(len(H)):
        at = 2 * pair
        # With the inverse's block as its covariance, this is the distance given all the others.
        xx, xy, yy = inverse[at, at], inverse[at, at + 1], inverse[at + 1, at + 1]
        excess = math.sqrt(squared_distance(pulls[at], pulls[at + 1], xx, xy, yy) / SOFT_GATE)
        for axis in range(2):
            squares[axis] += variances[pair, axis] * pulls[at + axis] ** 2
            freedom[axis] += variances[pair, axis] * inverse[at + axis, at + axis]
            if excess > 1.0:
                spread[at + axis, at + axis] += (excess**2 - 1.0) * variances[pair, axis]
    for i in range(3):
        for j in range(3):
            square = information = 0.0
            for a in range(size):
                for b in range(size):
                    both = H[a // 2, a % 2, i] * H[b // 2, b % 2, j]
                    square += both * pulls[a] * pulls[b]
                    information += both * inverse[a, b]
            for part in range(3):
                squares[2 + part] += noises[part, i, j] * square
                freedom[2 + part] += noises[part, i, j] * information
    return squares, freedom


@kernel
def correct(
    state: FloatArray,
    P: FloatArray,
    firsts: IntArray,
    H: FloatArray,
    innovations: FloatArray,
    spread: FloatArray,
) -> FloatArray:
    """Update `state` as the invariant EKF does. Returns rows [U; a; b]: P gains a b' + b a' - U' U.

    The invariant error is the plain one less a turn of the whole map about the origin. Holding its
    covariance fixed while the estimate moves shears the plain covariance, by a and b.
    """
    count, size = len(spread), len(P)
    right = np.zeros((count + 2, size))
    if not cholesky(spread, spread):
        return right
    for first in firsts:
        complete_rows(P, first, first + 2)
    for row in range(count):
        for entry in range(_WIDTH):
            source, slope = P[_column(firsts[row // 2], entry)], H[row // 2, row % 2, entry]
            for column in range(size):
                right[row, column] += slope * source[column]
    solve_lower(spread, right[:count])
    solve_lower(spread, innovations.reshape(-1, 1))
    change, shear, with_yaw = np.zeros(size), right[count], P[2].copy()
    for row in range(count):
        for column in range(size):
            change[column] += right[row, column] * innovations[row]
            with_yaw[column] -= right[row, column] * right[row, 2]
    half = 0.5 * change[2]
    chord = math.sin(half) / half if half else 1.0
    cos, sin = chord * math.cos(half), chord * math.sin(half)
    for point in range(-1, (size - HEAD) // 2):
        at = 0 if point < 0 else HEAD + 2 * point
        x, y = change[at], change[at + 1]
        change[at], change[at + 1] = cos * x - sin * y, sin * x + cos * y
        shear[at], shear[at + 1] = -change[at + 1], change[at]
    for column in range(size):
        state[column] += change[column]
        right[count + 1, column] = with_yaw[column] + 0.5 * with_yaw[2] * shear[column]
    state[2] = wrap_angle(state[2])
    return right


@kernel
def augment(
    state: FloatArray,
    P: FloatArray,
    first: int,
    mount: Pose2,
    polar: FloatArray,
    variances: FloatArray,
    slopes: FloatArray,
) -> None:
    """Make the states `first` and `first` + 1 the landmark of one sighting, in O(n)."""
    sensor = compose((state[0], state[1], state[2]), mount)
    cos, sin = math.cos(sensor[2] + polar[1]), math.sin(sensor[2] + polar[1])
    state[first], state[first + 1] = sensor[0] + polar[0] * cos, sensor[1] + polar[0] * sin
    by_range, by_bearing = (cos, sin), (-polar[0] * sin, polar[0] * cos)
    G = np.zeros((2, _POINT))
    G[0, 0] = G[1, 1] = 1.0
    G[0, 2], G[1, 2] = state[1] - state[first + 1], state[first] - state[0]
    for axis in range(2):
        for term in range(SENSOR_TERMS):
            G[axis, 3 + term] = (
                by_range[axis] * slopes[0, term] + by_bearing[axis] * slopes[1, term]
            )
        for column in range(len(P)):
            value = 0.0
            for entry in range(_POINT):
                value += G[axis, entry] * P[_column(0, entry), column]
            P[first + axis, column] = P[column, first + axis] = value
    for i in range(2):
        for j in range(2):
            value = by_range[i] * by_range[j] * variances[0]
            value += by_bearing[i] * by_bearing[j] * variances[1]
            for entry in range(_POINT):
                value += P[first + i, _column(0, entry)] * G[j, entry]
            P[first + i, first + j] = value


@kernel
def review(
    records: FloatArray,
    positions: FloatArray,
    sensor: Pose2,
    time: float,
    zone: tuple[float, float, float],
    outcomes: IntArray,
    rows: IntArray,
    heights: FloatArray,
    variances: FloatArray,
    rules: Rules,
) -> list[int]:
    """Note hits and misses. Returns the rows of false landmarks, from the last to the first."""
    for seen in range(len(rows)):
        if rows[seen] >= 0 and outcomes[seen] == OUTLIER:
            note_contradiction(records[rows[seen]])
        elif rows[seen] >= 0:
            note_hit(records[rows[seen]], time, heights[seen], variances[seen, 0])
    false = []
    for row in range(len(records) - 1, -1, -1):
        record, x, y = records[row], positions[row, 0], positions[row, 1]
        if record[SEEN] < time and is_missed(record, sensor, zone, x, y):
            note_miss(record)
        if is_false(record, time, rules):
            false.append(row)
    return false
