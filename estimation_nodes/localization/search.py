"""Global search: the poses in the whole map from which one scan could have been taken.

Particles thrown at random almost never land on the true pose. Scoring a lattice of poses with a
blurred likelihood, and climbing from the best, finds it in one scan.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, wrap_angle
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.localization.field import (
    FAR,
    LEVEL,
    PLACE_SPACING,
    Field,
    level_at,
    to_cells,
)
from estimation_nodes.localization.fit import ScanFit, scan_fit
from estimation_nodes.localization.sensor import sum_field, telling_points
from estimation_nodes.localization.settings import RecoverySettings

_HEADINGS = 72
_LATTICE_BEAMS, _CLIMB_BEAMS = 24, 60
_LATTICE_BLUR, _CLIMB_BLUR = 0.25, 0.12
_CLIMBED, _KEPT = 400, 20
# A candidate must explain most of the scan, or a robot in a crowd would be moved somewhere else.
_LEAST_FIT = 0.6
_SAME_PLACE, _SAME_HEADING = 0.4, 0.2


def search_map(
    field: Field,
    places: FloatArray,
    scan: BodyScan,
    settings: RecoverySettings,
    rng: np.random.Generator,
) -> list[tuple[Pose2, ScanFit]]:
    """Distinct poses at which `scan` agrees with the map, the best first. There may be none.

    `places` (n, 2) are where to look. Each call tries other offsets, and of many places others.
    """
    if len(places) > settings.search_positions:
        places = places[np.sort(rng.choice(len(places), settings.search_positions, replace=False))]
    places = places + PLACE_SPACING * rng.uniform(-0.5, 0.5, 2)
    headings = (np.arange(_HEADINGS) + rng.random()) * (2.0 * np.pi / _HEADINGS) - np.pi
    coarse = telling_points(scan, _LATTICE_BEAMS)
    scores, best_headings = _score_lattice(field, places, headings, coarse, _blur(_LATTICE_BLUR))
    best = np.argsort(-scores, kind="stable")[:_CLIMBED]
    poses = np.column_stack([places[best], best_headings[best]])
    scores = _climb(field, poses, telling_points(scan, _CLIMB_BEAMS), _blur(_CLIMB_BLUR))

    found = []
    for index in _distinct(poses, np.argsort(-scores, kind="stable"), 4 * _KEPT):
        x, y, yaw = poses[index].tolist()
        fit = scan_fit(field, (x, y, yaw), scan, settings.fit_distance)
        if fit.support >= _LEAST_FIT and fit.agrees(settings):
            found.append(((x, y, yaw), fit))
    return sorted(found, key=lambda candidate: -candidate[1].quality)[:_KEPT]


def _blur(sigma: float) -> FloatArray:
    return np.exp(-0.5 * (np.arange(FAR + 1) * LEVEL / sigma) ** 2)


def _distinct(poses: FloatArray, order: IntArray, count: int) -> list[int]:
    chosen: list[int] = []
    while len(order) and len(chosen) < count:
        chosen.append(int(order[0]))
        offsets = poses[order] - poses[chosen[-1]]
        apart = np.hypot(offsets[:, 0], offsets[:, 1]) > _SAME_PLACE
        order = order[apart | (np.cos(offsets[:, 2]) < math.cos(_SAME_HEADING))]
    return chosen


@kernel
def _score_lattice(
    field: Field, places: FloatArray, headings: FloatArray, points: FloatArray, table: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each place's best score, and the heading that has it."""
    offsets = np.empty((len(headings), len(points), 2))
    for turn in range(len(headings)):
        _, _, cos, sin = to_cells(field, 0.0, 0.0, headings[turn])
        for beam in range(len(points)):
            offsets[turn, beam, 0] = cos * points[beam, 0] - sin * points[beam, 1]
            offsets[turn, beam, 1] = sin * points[beam, 0] + cos * points[beam, 1]
    scores, best_headings, levels = np.zeros(len(places)), np.zeros(len(places)), field.levels
    for index in range(len(places)):
        column, row, _, _ = to_cells(field, places[index, 0], places[index, 1], 0.0)
        for turn in range(len(headings)):
            total = 0.0
            for beam in range(len(points)):
                x, y = column + offsets[turn, beam, 0], row + offsets[turn, beam, 1]
                total += table[level_at(levels, x, y)]
            if total > scores[index]:
                scores[index], best_headings[index] = total, headings[turn]
    return scores, best_headings


@kernel
def _climb(field: Field, poses: FloatArray, points: FloatArray, table: FloatArray) -> FloatArray:
    """Move `poses` in place to their best neighbours, in shrinking steps. Returns mean scores."""
    scores, trials, sums = np.zeros(len(poses)), np.empty((6, 3)), np.empty(6)
    sum_field(field, poses, points, table, scores)
    for index in range(len(poses)):
        step = 0.5 * PLACE_SPACING
        for _ in range(20):
            for trial in range(6):
                for axis in range(3):
                    trials[trial, axis] = poses[index, axis]
                trials[trial, trial // 2] += (trial % 2 - 0.5) * step * (2.0 if trial < 4 else 0.5)
            sum_field(field, trials, points, table, sums)
            before = scores[index]
            for trial in range(6):
                if sums[trial] > scores[index]:
                    scores[index] = sums[trial]
                    for axis in range(3):
                        poses[index, axis] = trials[trial, axis]
            if scores[index] == before:
                step *= 0.5
                if step < 0.02:
                    break
        poses[index, 2] = wrap_angle(poses[index, 2])
        scores[index] /= max(1, len(points))
    return scores
