"""What one particle of FastSLAM 2.0 does with the sightings of a view."""

import math

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.filters.kernels.algebra import square_root
from estimation_nodes.filters.kernels.kinematics import range_bearing, range_bearing_jacobian
from estimation_nodes.geometry.se2 import Pose2, compose, wrap_angle
from estimation_nodes.slam.landmarks.association import squared_distance
from estimation_nodes.slam.landmarks.jacobians import (
    add_projected,
    pose_jacobian,
)
from estimation_nodes.slam.landmarks.records import (
    CAUTION,
    KEEP_OUT,
    LABEL,
    MATCHED,
    MISSING_HITS,
    NEW,
    OUTLIER,
    SOFT_GATE,
    TENTATIVE,
    UNMAPPED,
    Rules,
    height_fits,
    lean,
    note_contradiction,
    note_hit,
    open_record,
)
from estimation_nodes.slam.landmarks.shared_maps import COVARIANCE, MEAN

# A particle cannot revise its past, so old sightings fade and later ones mend its map. Only where
# an identity keeps a landmark from wandering onto another.
_FADING = 1.05

# Corrected ranges and bearings (m, 2), their variances (m, 2), heights (m,), and of each sighting
# the slot and label (m, 2) of its identity, or those that a new landmark would get.
Seen = tuple[FloatArray, FloatArray, FloatArray, IntArray]
# Scratch for the Kalman updates: innovation, H by the pose, H by the landmark, R, P and H P.
Work = tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]


@lean
def propose(
    pose: FloatArray,
    spread: FloatArray,
    leaves: FloatArray,
    near: IntArray,
    rows: IntArray,
    taken: BoolArray,
    mount: Pose2,
    seen: Seen,
    rules: Rules,
    work: Work,
    outcomes: IntArray,
    slots: IntArray,
) -> float:
    """Match the sightings one by one, and narrow the pose by each. Returns the log of the weight.

    Writes each sighting's outcome, and the slot that it concerns or -1.
    """
    polar, variances, heights, offers = seen
    innovation, H, _, noise, _ = work[:5]
    log_weight, wide = 0.0, CAUTION * rules.gate * KEEP_OUT**2
    for index in range(len(polar)):
        sensor = compose((pose[0], pose[1], pose[2]), mount)
        distance, direction = polar[index, 0], sensor[2] + polar[index, 1]
        x, y = (
            sensor[0] + distance * math.cos(direction),
            sensor[1] + distance * math.sin(direction),
        )
        blur = spread[0, 0] + spread[1, 1] + variances[index, 0]
        blur += (spread[2, 2] + variances[index, 1]) * distance**2
        named = offers[index, 1] >= 0
        outcomes[index], slots[index] = (NEW, offers[index, 0]) if rules.mapping else (UNMAPPED, -1)
        best, best_gain, best_square, last = -1, -math.inf, 0.0, -1
        for other in range(len(near)):
            row = rows[other]
            if row == 0 or taken[other] or (named and near[other] != offers[index, 0]):
                continue
            apart = (leaves[row, MEAN] - x) ** 2 + (leaves[row, MEAN + 1] - y) ** 2
            own = leaves[row, COVARIANCE] + leaves[row, COVARIANCE + 3]
            if named:
                outcomes[index] = OUTLIER
            elif apart > wide * (blur + own):
                continue
            if not height_fits(leaves[row], heights[index], variances[index, 0], rules):
                continue
            square, volume = _compare(pose, spread, sensor, leaves[row], seen, index, work)
            gain, last = 0.5 * (rules.gate - square / CAUTION - volume), other
            if square < (wide if named else CAUTION * rules.gate) and gain > best_gain:
                best, best_gain, best_square = other, gain, square
            elif not named and square < wide and leaves[row, MISSING_HITS] == 0:
                outcomes[index], slots[index] = OUTLIER, -1
        if best < 0:
            continue
        taken[best], slots[index] = True, near[best]
        log_weight += max(best_gain, 0.0)
        outcomes[index] = MATCHED if leaves[rows[best], MISSING_HITS] <= 1 else TENTATIVE
        if outcomes[index] == MATCHED:
            if last != best:
                _compare(pose, spread, sensor, leaves[rows[best]], seen, index, work)
            for axis in range(2):
                noise[axis, axis] += (
                    max(best_square / SOFT_GATE - 1.0, 0.0) * variances[index, axis]
                )
            _update(pose, spread, innovation, H, noise, work[5])
    return log_weight


@lean
def _innovate(
    sensor: Pose2, leaf: FloatArray, seen: Seen, index: int, work: Work
) -> tuple[float, float, float, float]:
    """Write the innovation and the sensor's noise into `work`. Returns the slope by the landmark."""
    innovation, _, _, noise, _ = work[:5]
    distance, bearing = range_bearing(sensor, leaf[MEAN], leaf[MEAN + 1])
    innovation[0] = seen[0][index, 0] - distance
    innovation[1] = wrap_angle(seen[0][index, 1] - bearing)
    noise[0, 0], noise[1, 1] = seen[1][index, 0], seen[1][index, 1]
    noise[0, 1] = noise[1, 0] = 0.0
    return range_bearing_jacobian(sensor, leaf[MEAN], leaf[MEAN + 1])


@lean
def _compare(
    pose: FloatArray,
    spread: FloatArray,
    sensor: Pose2,
    leaf: FloatArray,
    seen: Seen,
    index: int,
    work: Work,
) -> tuple[float, float]:
    """A pair's squared distance, and the log of its variance over the sensor's own.

    Leaves in `work` what an update of the pose needs.
    """
    innovation, H, _, noise, _ = work[:5]
    slope = _innovate(sensor, leaf, seen, index, work)
    alone = noise[0, 0] * noise[1, 1]
    add_projected(slope, leaf[COVARIANCE], leaf[COVARIANCE + 1], leaf[COVARIANCE + 3], noise)
    pose_jacobian(slope, sensor[0] - pose[0], sensor[1] - pose[1], H)
    xx, xy, yy = noise[0, 0], noise[0, 1], noise[1, 1]
    for a in range(3):
        for b in range(3):
            xx += H[0, a] * spread[a, b] * H[0, b]
            xy += H[0, a] * spread[a, b] * H[1, b]
            yy += H[1, a] * spread[a, b] * H[1, b]
    square = squared_distance(innovation[0], innovation[1], xx, xy, yy)
    return square, math.log((xx * yy - xy * xy) / alone)


@lean
def _update(
    mean: FloatArray,
    P: FloatArray,
    innovation: FloatArray,
    H: FloatArray,
    R: FloatArray,
    HP: FloatArray,
) -> None:
    """The Kalman update for two measurements. The general one allocates, and is far slower here."""
    xx, xy, yy = R[0, 0], R[0, 1], R[1, 1]
    for a in range(len(P)):
        first = second = 0.0
        for b in range(len(P)):
            first, second = first + H[0, b] * P[a, b], second + H[1, b] * P[a, b]
        HP[0, a], HP[1, a] = first, second
        xx, xy, yy = xx + first * H[0, a], xy + first * H[1, a], yy + second * H[1, a]
    scale = 1.0 / (xx * yy - xy * xy)
    for a in range(len(P)):
        first, second = (
            scale * (yy * HP[0, a] - xy * HP[1, a]),
            scale * (xx * HP[1, a] - xy * HP[0, a]),
        )
        mean[a] += first * innovation[0] + second * innovation[1]
        for b in range(a + 1):
            P[a, b] = P[b, a] = P[a, b] - first * HP[0, b] - second * HP[1, b]


@lean
def draw(pose: FloatArray, spread: FloatArray, normals: FloatArray, root: FloatArray) -> None:
    """Sample the pose, which leaves it no spread. `root` (3, 3) is scratch."""
    usable = square_root(spread, root) >= 0
    for row in range(3):
        for column in range(3):
            pose[row] += root[row, column] * normals[column] if usable else 0.0
            spread[row, column] = 0.0
    pose[2] = wrap_angle(pose[2])


@lean
def update_leaf(
    leaf: FloatArray,
    outcome: int,
    sensor: Pose2,
    seen: Seen,
    index: int,
    time: float,
    rules: Rules,
    work: Work,
) -> None:
    """Start, correct or doubt a landmark, by one sighting from a drawn pose."""
    polar, variances, heights, offers = seen
    innovation, _, H, noise, covariance = work[:5]
    if outcome == OUTLIER:
        note_contradiction(leaf)
        return
    if outcome == NEW:
        open_record(leaf, float(offers[index, 1]), time, rules)
        distance, direction = polar[index, 0], sensor[2] + polar[index, 1]
        cos, sin = math.cos(direction), math.sin(direction)
        along, across = variances[index, 0], variances[index, 1] * distance**2
        leaf[MEAN], leaf[MEAN + 1] = sensor[0] + distance * cos, sensor[1] + distance * sin
        leaf[COVARIANCE] = along * cos * cos + across * sin * sin
        leaf[COVARIANCE + 1] = leaf[COVARIANCE + 2] = (along - across) * cos * sin
        leaf[COVARIANCE + 3] = along * sin * sin + across * cos * cos
    elif outcome == MATCHED:  # A tentative one stays where it was, so that a walker leaves it.
        H[0, 0], H[0, 1], H[1, 0], H[1, 1] = _innovate(sensor, leaf, seen, index, work)
        fading = _FADING if leaf[LABEL] >= 0 else 1.0
        for entry in range(4):
            covariance[entry // 2, entry % 2] = fading * leaf[COVARIANCE + entry]
        _update(leaf[MEAN : MEAN + 2], covariance, innovation, H, noise, work[5])
        for entry in range(4):
            leaf[COVARIANCE + entry] = covariance[entry // 2, entry % 2]
    note_hit(leaf, time, heights[index], variances[index, 0])
