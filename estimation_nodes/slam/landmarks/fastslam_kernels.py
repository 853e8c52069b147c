"""One step of every particle of FastSLAM 2.0."""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import square_root
from estimation_nodes.filters.kernels.kalman import update
from estimation_nodes.filters.kernels.kinematics import range_bearing, range_bearing_jacobian
from estimation_nodes.geometry.se2 import Pose2, compose, wrap_angle
from estimation_nodes.slam.landmarks.association import squared_distance
from estimation_nodes.slam.landmarks.ekf_kernels import (
    SOFT_GATE,
    add_projected,
    pose_jacobian,
    turn_covariance,
)
from estimation_nodes.slam.landmarks.odometry import swing
from estimation_nodes.slam.landmarks.records import (
    CAUTION,
    KEEP_OUT,
    LABEL,
    MATCHED,
    MISSING_HITS,
    NEW,
    OUTLIER,
    SCORE,
    TENTATIVE,
    UNMAPPED,
    Rules,
    height_fits,
    in_zone,
    is_false,
    note_contradiction,
    note_hit,
    note_miss,
    open_record,
)
from estimation_nodes.slam.landmarks.shared_maps import COVARIANCE, MEAN, Store, find_leaf, own_leaf

# Corrected ranges and bearings (m, 2), their variances (m, 2), heights (m,), and of each sighting
# the slot and label (m, 2) of its identity, or those that a new landmark would get.
Seen = tuple[FloatArray, FloatArray, FloatArray, IntArray]
# Scratch for the Kalman updates: innovation, H by the pose, H by the landmark, and noise.
Work = tuple[FloatArray, FloatArray, FloatArray, FloatArray]


@kernel
def move(poses: FloatArray, spreads: FloatArray, step: Pose2, noise: FloatArray) -> None:
    """Move each pose, and widen its `spreads` (3, 3): no sample is drawn until something is seen."""
    turned = np.empty((3, 3))
    for particle in range(len(poses)):
        x, y, yaw = poses[particle, 0], poses[particle, 1], poses[particle, 2]
        moved = compose((x, y, yaw), step)
        poses[particle, 0], poses[particle, 1], poses[particle, 2] = moved
        swing(spreads[particle], moved[0] - x, moved[1] - y)
        for entry in range(9):
            turned[entry // 3, entry % 3] = noise[entry // 3, entry % 3]
        turn_covariance(turned, math.cos(yaw), math.sin(yaw))
        for entry in range(9):
            spreads[particle, entry // 3, entry % 3] += turned[entry // 3, entry % 3]


@kernel
def slots_near(
    anchors: FloatArray, poses: FloatArray, spreads: FloatArray, reach: float
) -> IntArray:
    """The slots whose landmark may be within `reach` of some particle."""
    x, y, scatter = poses[0, 0], poses[0, 1], 0.0
    for particle in range(len(poses)):
        scatter = max(scatter, math.hypot(poses[particle, 0] - x, poses[particle, 1] - y))
    reach += scatter + 5.0 * math.sqrt(spreads[0, 0, 0] + spreads[0, 1, 1])
    return np.array(
        [
            s
            for s in range(len(anchors))
            if (anchors[s, 0] - x) ** 2 + (anchors[s, 1] - y) ** 2 < reach**2
        ]
    )


@kernel
def look(
    poses: FloatArray,
    spreads: FloatArray,
    log_weights: FloatArray,
    store: Store,
    anchors: FloatArray,
    near: IntArray,
    time: float,
    mount: Pose2,
    zone: tuple[float, float, float],
    seen: Seen,
    normals: FloatArray,
    rules: Rules,
) -> tuple[IntArray, IntArray, BoolArray]:
    """Let each particle associate, draw its pose, and update its map from the slots `near`.

    Returns each particle's outcome and label for each sighting, and which of `near` anyone holds.
    """
    nodes, leaves, _, roots, _ = store
    count = len(seen[0])
    outcomes, labels = np.empty((len(poses), count), np.int64), np.full((len(poses), count), -1)
    held, taken = np.zeros(len(near), np.bool_), np.zeros(len(near), np.bool_)
    rows, slots, root = np.empty(len(near), np.int64), np.empty(count, np.int64), np.empty((3, 3))
    work = (np.empty(2), np.empty((2, 3)), np.empty((2, 2)), np.empty((2, 2)))
    for particle in range(len(poses)):
        pose, spread = poses[particle], spreads[particle]
        for index in range(len(near)):
            rows[index], taken[index] = find_leaf(nodes, roots[particle], near[index]), False
            if leaves[rows[index], SCORE] <= 0.0 or (
                leaves[rows[index], MISSING_HITS] > 0 and is_false(leaves[rows[index]], time, rules)
            ):
                rows[index] = 0
            held[index] |= rows[index] > 0
        log_weights[particle] += _propose(
            pose,
            spread,
            leaves,
            near,
            rows,
            taken,
            mount,
            seen,
            rules,
            work,
            outcomes[particle],
            slots,
        )
        _draw(pose, spread, normals[particle], root)
        sensor = compose((pose[0], pose[1], pose[2]), mount)
        for index in range(count):
            outcome, slot = outcomes[particle, index], slots[index]
            if slot < 0:
                continue
            if rules.mapping:
                leaf = leaves[own_leaf(store, particle, slot)]
                _update_leaf(leaf, outcome, sensor, seen, index, time, rules, work)
                anchors[slot, 0], anchors[slot, 1] = leaf[MEAN], leaf[MEAN + 1]
            else:
                leaf = leaves[find_leaf(nodes, roots[particle], slot)]
            if outcome != OUTLIER:
                labels[particle, index] = int(leaf[LABEL])
        for index in range(len(near) if rules.mapping else 0):
            row = rows[index]
            x, y = leaves[row, MEAN], leaves[row, MEAN + 1]
            close = (x - sensor[0]) ** 2 + (y - sensor[1]) ** 2 < zone[0] ** 2
            if close and leaves[row, LABEL] < 0 and not taken[index]:
                distance, bearing = range_bearing(sensor, x, y)
                if in_zone(zone, distance, bearing):
                    note_miss(leaves[own_leaf(store, particle, near[index])])
    return outcomes, labels, held


@kernel
def _propose(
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
    innovation, H, _, noise = work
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
            update(pose, spread, innovation, H, noise, math.inf)
    return log_weight


@kernel
def _innovate(
    sensor: Pose2, leaf: FloatArray, seen: Seen, index: int, work: Work
) -> tuple[float, float, float, float]:
    """Write the innovation and the sensor's noise into `work`. Returns the slope by the landmark."""
    innovation, _, _, noise = work
    distance, bearing = range_bearing(sensor, leaf[MEAN], leaf[MEAN + 1])
    innovation[0] = seen[0][index, 0] - distance
    innovation[1] = wrap_angle(seen[0][index, 1] - bearing)
    noise[0, 0], noise[1, 1] = seen[1][index, 0], seen[1][index, 1]
    noise[0, 1] = noise[1, 0] = 0.0
    return range_bearing_jacobian(sensor, leaf[MEAN], leaf[MEAN + 1])


@kernel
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
    innovation, H, _, noise = work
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


@kernel
def _draw(pose: FloatArray, spread: FloatArray, normals: FloatArray, root: FloatArray) -> None:
    usable = square_root(spread, root) >= 0
    for row in range(3):
        for column in range(3):
            pose[row] += root[row, column] * normals[column] if usable else 0.0
            spread[row, column] = 0.0
    pose[2] = wrap_angle(pose[2])


@kernel
def _update_leaf(
    leaf: FloatArray,
    outcome: int,
    sensor: Pose2,
    seen: Seen,
    index: int,
    time: float,
    rules: Rules,
    work: Work,
) -> None:
    polar, variances, heights, offers = seen
    innovation, _, H, noise = work
    if outcome == OUTLIER:
        note_contradiction(leaf)
        return
    if outcome == NEW:
        open_record(leaf, float(offers[index, 1]), rules)
        distance, direction = polar[index, 0], sensor[2] + polar[index, 1]
        cos, sin = math.cos(direction), math.sin(direction)
        along, across = variances[index, 0], variances[index, 1] * distance**2
        leaf[MEAN], leaf[MEAN + 1] = sensor[0] + distance * cos, sensor[1] + distance * sin
        leaf[COVARIANCE] = along * cos * cos + across * sin * sin
        leaf[COVARIANCE + 1] = leaf[COVARIANCE + 2] = (along - across) * cos * sin
        leaf[COVARIANCE + 3] = along * sin * sin + across * cos * cos
    else:
        H[0, 0], H[0, 1], H[1, 0], H[1, 1] = _innovate(sensor, leaf, seen, index, work)
        covariance = leaf[COVARIANCE : COVARIANCE + 4].reshape(2, 2)
        update(leaf[MEAN : MEAN + 2], covariance, innovation, H, noise, math.inf)
    note_hit(leaf, time, heights[index], variances[index, 0])
