"""One step of every particle of FastSLAM 2.0."""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, compose, wrap_angle
from estimation_nodes.slam.landmarks.jacobians import (
    swing,
    turn_covariance,
)
from estimation_nodes.slam.landmarks.particle import Seen, Work, draw, propose, update_leaf
from estimation_nodes.slam.landmarks.records import (
    CAUTION,
    KEEP_OUT,
    LABEL,
    OUTLIER,
    Rules,
    is_false,
    is_missed,
    lean,
    note_miss,
)
from estimation_nodes.slam.landmarks.shared_maps import MEAN, Store, find_leaf, own_leaf


@kernel
def move(poses: FloatArray, spreads: FloatArray, step: Pose2, noise: FloatArray) -> None:
    """Move each pose, and widen its spread (3, 3): no sample is drawn until something is seen."""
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
def scatter(poses: FloatArray, weights: FloatArray, best: int) -> FloatArray:
    """The second moments (3, 3) of the poses about the best one."""
    moments = np.zeros((3, 3))
    for particle in range(len(poses)):
        x, y = poses[particle, 0] - poses[best, 0], poses[particle, 1] - poses[best, 1]
        offset = (x, y, wrap_angle(poses[particle, 2] - poses[best, 2]))
        for entry in range(9):
            moments[entry // 3, entry % 3] += (
                weights[particle] * offset[entry // 3] * offset[entry % 3]
            )
    return moments


@kernel
def slots_near(
    anchors: FloatArray, sensor: Pose2, doubt: FloatArray, seen: Seen, zone: float, gate: float
) -> IntArray:
    """The slots within `zone` of the sensor, or that a pose within `doubt` (3, 3) might match."""
    polar, variances = seen[0], seen[1]
    discs, reach = np.empty((len(polar), 3)), zone
    for index in range(len(polar)):
        distance, direction = polar[index, 0], sensor[2] + polar[index, 1]
        blur = doubt[0, 0] + doubt[1, 1] + variances[index, 0]
        blur += (doubt[2, 2] + variances[index, 1]) * distance**2
        discs[index, 0], discs[index, 1] = (
            distance * math.cos(direction),
            distance * math.sin(direction),
        )
        # Four times, for a landmark that was first seen from farther away.
        discs[index, 2] = 4.0 * CAUTION * KEEP_OUT**2 * gate * blur
        reach = max(reach, distance + math.sqrt(discs[index, 2]))
    slots, count = np.empty(len(anchors), np.int64), 0
    for slot in range(len(anchors)):
        x, y = anchors[slot, 0] - sensor[0], anchors[slot, 1] - sensor[1]
        if x * x + y * y < reach**2:
            near = x * x + y * y < zone**2
            for index in range(len(discs)):
                near |= (x - discs[index, 0]) ** 2 + (y - discs[index, 1]) ** 2 < discs[index, 2]
            slots[count], count = slot, count + near
    return slots[:count]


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
    count = len(seen[0])
    outcomes, labels = np.empty((len(poses), count), np.int64), np.full((len(poses), count), -1)
    held, taken = np.zeros(len(near), np.bool_), np.zeros(len(near), np.bool_)
    rows, slots, root = np.empty(len(near), np.int64), np.empty(count, np.int64), np.empty((3, 3))
    work = (
        np.empty(2),
        np.empty((2, 3)),
        np.empty((2, 2)),
        np.empty((2, 2)),
        np.empty((2, 2)),
        np.empty((2, 3)),
    )
    for particle in range(len(poses)):
        pose, spread, fates = poses[particle], spreads[particle], outcomes[particle]
        _gather(store, particle, near, time, rules, rows, taken, held)
        log_weights[particle] += propose(
            pose, spread, store[1], near, rows, taken, mount, seen, rules, work, fates, slots
        )
        draw(pose, spread, normals[particle], root)
        sensor = compose((pose[0], pose[1], pose[2]), mount)
        _write(
            store,
            particle,
            sensor,
            time,
            seen,
            rules,
            work,
            fates,
            slots,
            labels[particle],
            anchors,
        )
        if rules.mapping:
            _note_misses(store, particle, sensor, zone, near, rows, taken)
    return outcomes, labels, held


@lean
def _gather(
    store: Store,
    particle: int,
    near: IntArray,
    time: float,
    rules: Rules,
    rows: IntArray,
    taken: BoolArray,
    held: BoolArray,
) -> None:
    """Write the rows of the particle's living leaves in the slots `near`, and 0 for the others."""
    nodes, leaves, _, roots, _ = store
    for index in range(len(near)):
        row = find_leaf(nodes, roots[particle], near[index])
        rows[index], taken[index] = 0 if is_false(leaves[row], time, rules) else row, False
        held[index] |= rows[index] > 0


@lean
def _write(
    store: Store,
    particle: int,
    sensor: Pose2,
    time: float,
    seen: Seen,
    rules: Rules,
    work: Work,
    outcomes: IntArray,
    slots: IntArray,
    labels: IntArray,
    anchors: FloatArray,
) -> None:
    nodes, leaves, _, roots, _ = store
    for index in range(len(slots)):
        slot = slots[index]
        if slot < 0:
            continue
        if rules.mapping:
            leaf = leaves[own_leaf(store, particle, slot)]
            update_leaf(leaf, outcomes[index], sensor, seen, index, time, rules, work)
            anchors[slot, 0], anchors[slot, 1] = leaf[MEAN], leaf[MEAN + 1]
        else:
            leaf = leaves[find_leaf(nodes, roots[particle], slot)]
        if outcomes[index] != OUTLIER:
            labels[index] = int(leaf[LABEL])


@lean
def _note_misses(
    store: Store,
    particle: int,
    sensor: Pose2,
    zone: tuple[float, float, float],
    near: IntArray,
    rows: IntArray,
    taken: BoolArray,
) -> None:
    leaves = store[1]
    for index in range(len(near)):
        leaf = leaves[rows[index]]
        if not taken[index] and is_missed(leaf, sensor, zone, leaf[MEAN], leaf[MEAN + 1]):
            note_miss(leaves[own_leaf(store, particle, near[index])])
