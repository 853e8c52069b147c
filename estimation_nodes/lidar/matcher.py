"""The scan matcher: robust point-to-line Gauss-Newton against the surfaces of a grid.

Each point is paired with the weighted mean of the nearest occupied cells that face its way, so the
result is finer than a cell. A prior holds the directions that the scan leaves open.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel, run_in_slices
from estimation_nodes.geometry.se2 import Pose2, wrap_angle
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.lidar.tiles import (
    FACING_X,
    FACING_Y,
    HITS,
    MEAN_X,
    MEAN_Y,
    SHIFT,
    TILE_BYTES,
    VISITS,
    inlined,
    place_in_tile,
)

SIGMA = 0.04
_MAX_PAIRINGS = 12
_STEPS_PER_PAIRING = 3
# In cells.
_MAX_RADIUS, _SHIFT_TO_PAIR_AGAIN = 32, 0.1
# A typical range in metres, to compare a turn with a shift.
_LEVER = 4.0
# A point with no normal also claims to know its place along the surface, which it barely does.
_LOOSE_POINT_WEIGHT = 0.2
# A cell counts as a surface if one in this many rays ended there. Grazing rays wear walls down.
_VISITS_PER_HIT = 10
_UNPAIRED_COST = 0.5 * math.log(1.0 + 3.0**2)


@dataclass(frozen=True, slots=True)
class Match:
    """`information` (3, 3), over the map's x, y and yaw, is that of the scan alone.

    It takes the points' errors as independent, so it is optimistic. `fit` is the share of points
    that lie on a surface. `cost` is the negative log of likelihood times prior, without constants.
    """

    pose: Pose2
    information: FloatArray
    fit: float
    cost: float


@dataclass(frozen=True, slots=True)
class Matches:
    """The fields of `Match`, with one row for each layer of a grid."""

    poses: FloatArray
    information: FloatArray
    fits: FloatArray
    costs: FloatArray


def match_scan(
    grid: OccupancyGrid,
    outline: Outline,
    guess: Pose2,
    prior_information: FloatArray,
    reach: float = 0.2,
    sigma: float = SIGMA,
) -> Match:
    """The body's pose at which `outline` best fits `grid`, under a Gaussian prior about `guess`.

    `prior_information` (3, 3) must be positive definite. Points are paired with surfaces up to
    `reach` metres away, and `sigma` is the spread of a well-placed point about its surface.
    """
    found = match_layers(
        grid, outline, np.array([guess], float), prior_information[None], reach, sigma
    )
    x, y, yaw = found.poses[0].tolist()
    return Match((x, y, yaw), found.information[0], float(found.fits[0]), float(found.costs[0]))


def match_layers(
    grid: OccupancyGrid,
    outline: Outline,
    guesses: FloatArray,
    prior_information: FloatArray,
    reach: float = 0.2,
    sigma: float = SIGMA,
    threads: int = 1,
) -> Matches:
    """`match_scan` in every layer, from `guesses` (layers, 3) with priors (layers, 3, 3)."""
    count = len(guesses)
    poses, information, scores = np.empty((count, 3)), np.empty((count, 3, 3)), np.empty((count, 2))
    priors = np.ascontiguousarray(prior_information, dtype=float)
    scale = (*grid.corner, grid.resolution, float(reach), float(sigma))
    inputs = (grid.tiles, grid.tables, scale, outline.points, outline.normals, guesses, priors)

    def work(start: int, stop: int) -> None:
        _match_layers(*inputs, poses, information, scores, start, stop)

    if count == 1:
        work(0, 1)
    else:
        run_in_slices(work, count, threads)
    return Matches(poses, information, scores[:, 0], scores[:, 1])


@kernel
def _match_layers(
    tiles: AnyArray,
    tables: AnyArray,
    scale: tuple[float, float, float, float, float],
    points: FloatArray,
    normals: FloatArray,
    guesses: FloatArray,
    priors: FloatArray,
    poses: FloatArray,
    information: FloatArray,
    scores: FloatArray,
    start: int,
    stop: int,
) -> None:
    reach, sigma = scale[3:]
    cells, targets, gradient = tiles.reshape(-1), np.empty((len(points), 4)), np.empty(3)
    for layer in range(start, stop):
        guess, prior, hessian = guesses[layer], priors[layer], information[layer]
        pose = (guess[0], guess[1], guess[2])
        targets[:] = math.nan
        # The tolerance starts wide, to draw the scan in, and narrows against clutter.
        tolerance = max(sigma, 0.5 * reach)
        for _ in range(_MAX_PAIRINGS):
            _pair(cells, tables[layer], scale, points, normals, pose, targets)
            x, y, yaw = pose
            for _ in range(_STEPS_PER_PAIRING):
                _linearise(points, normals, targets, pose, sigma, tolerance, hessian, gradient)
                pose = _step(pose, guess, prior, hessian, gradient)
            moved = abs(pose[0] - x) + abs(pose[1] - y) + _LEVER * abs(pose[2] - yaw)
            if tolerance == sigma and moved < 0.1 * sigma:
                break
            tolerance = max(sigma, min(0.7 * tolerance, 2.0 * moved))
        fit, cost = _score(points, normals, targets, pose, sigma)
        for row in range(3):
            for column in range(3):
                pull = prior[row, column] * (pose[column] - guess[column])
                cost += 0.5 * (pose[row] - guess[row]) * pull
        poses[layer, 0], poses[layer, 1], poses[layer, 2] = pose[0], pose[1], wrap_angle(pose[2])
        scores[layer, 0], scores[layer, 1] = fit, cost


@kernel
def _pair(
    cells: AnyArray,
    table: AnyArray,
    scale: tuple[float, float, float, float, float],
    points: FloatArray,
    normals: FloatArray,
    pose: Pose2,
    targets: FloatArray,
) -> None:
    """Update each row of `targets`: its point's surface, or NaN, and where it was sought."""
    corner_x, corner_y, resolution, reach, _ = scale
    radius = max(1, min(round(reach / resolution), _MAX_RADIUS))
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for index in range(len(points)):
        x = (pose[0] - corner_x + cos * points[index, 0] - sin * points[index, 1]) / resolution
        y = (pose[1] - corner_y + sin * points[index, 0] + cos * points[index, 1]) / resolution
        shift = abs(x - targets[index, 2]) + abs(y - targets[index, 3])
        if shift < (1.0 if math.isnan(targets[index, 0]) else _SHIFT_TO_PAIR_AGAIN):
            continue
        normal_x = cos * normals[index, 0] - sin * normals[index, 1]
        normal_y = sin * normals[index, 0] + cos * normals[index, 1]
        # Most points find their surface among the nine nearest cells.
        for window in (1, radius):
            to_x, to_y = _towards_surface(cells, table, x, y, normal_x, normal_y, window)
            if not math.isnan(to_x):
                break
        targets[index, 0] = corner_x + (x + to_x) * resolution
        targets[index, 1] = corner_y + (y + to_y) * resolution
        targets[index, 2], targets[index, 3] = x, y


@inlined
def _towards_surface(
    cells: AnyArray,
    table: AnyArray,
    x: float,
    y: float,
    normal_x: float,
    normal_y: float,
    window: int,
) -> tuple[float, float]:
    """The way, in cells, from (x, y) to the mean of the surfaces within `window` cells, or NaN."""
    total = sum_x = sum_y = 0.0
    if abs(x) + abs(y) < 1e9:
        left, bottom = math.floor(x) - window, math.floor(y) - window
        right = min(left + 2 * window + 1, table.shape[1] << SHIFT)
        for row in range(max(bottom, 0), min(bottom + 2 * window + 1, table.shape[0] << SHIFT)):
            for column in range(max(left, 0), right):
                tile = table[np.uint64(row >> SHIFT), np.uint64(column >> SHIFT)]
                cell = tile * TILE_BYTES + place_in_tile(column, row)
                hits = _byte(cells, cell + HITS)
                if hits == 0 or hits * _VISITS_PER_HIT < _byte(cells, cell + VISITS):
                    continue
                facing = normal_x * (_byte(cells, cell + FACING_X) - 128)
                if facing + normal_y * (_byte(cells, cell + FACING_Y) - 128) < 0.0:
                    continue  # The far side of a thin wall.
                to_x = column + _byte(cells, cell + MEAN_X) * (1.0 / 255.0) - x
                to_y = row + _byte(cells, cell + MEAN_Y) * (1.0 / 255.0) - y
                weight = hits / (1.0 + to_x * to_x + to_y * to_y) ** 2
                total += weight
                sum_x, sum_y = sum_x + weight * to_x, sum_y + weight * to_y
    return sum_x / total, sum_y / total


@inlined
def _byte(cells: AnyArray, index: int) -> int:
    # An unsigned index spares numba's check for negative ones.
    return np.int64(cells[np.uint64(index)])  # type: ignore[return-value]


@kernel
def _linearise(
    points: FloatArray,
    normals: FloatArray,
    targets: FloatArray,
    pose: Pose2,
    sigma: float,
    tolerance: float,
    hessian: FloatArray,
    gradient: FloatArray,
) -> None:
    """The normal equations of the paired points, with Cauchy weights of width `tolerance`."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    xx = xy = yy = xt = yt = tt = pull_x = pull_y = pull_t = 0.0
    for index in range(len(points)):
        if math.isnan(targets[index, 0]):
            continue
        arm_x = cos * points[index, 0] - sin * points[index, 1]
        arm_y = sin * points[index, 0] + cos * points[index, 1]
        error_x, error_y = pose[0] + arm_x - targets[index, 0], pose[1] + arm_y - targets[index, 1]
        normal_x = cos * normals[index, 0] - sin * normals[index, 1]
        normal_y = sin * normals[index, 0] + cos * normals[index, 1]
        # (a b; b c) projects an error onto the directions in which it counts.
        a, b, c, trust = normal_x * normal_x, normal_x * normal_y, normal_y * normal_y, 1.0
        if a + c == 0.0:
            a, c, trust = 1.0, 1.0, _LOOSE_POINT_WEIGHT
        force_x, force_y = a * error_x + b * error_y, b * error_x + c * error_y
        squared = force_x * error_x + force_y * error_y
        weight = trust * tolerance**2 / (sigma**2 * (tolerance**2 + squared))
        turn_x, turn_y = b * arm_x - a * arm_y, c * arm_x - b * arm_y
        xx, xy, yy = xx + weight * a, xy + weight * b, yy + weight * c
        xt, yt = xt + weight * turn_x, yt + weight * turn_y
        tt += weight * (arm_x * turn_y - arm_y * turn_x)
        pull_x, pull_y = pull_x + weight * force_x, pull_y + weight * force_y
        pull_t += weight * (arm_x * force_y - arm_y * force_x)
    hessian[0, 0], hessian[1, 1], hessian[2, 2] = xx, yy, tt
    hessian[0, 1] = hessian[1, 0] = xy
    hessian[0, 2] = hessian[2, 0] = xt
    hessian[1, 2] = hessian[2, 1] = yt
    gradient[0], gradient[1], gradient[2] = pull_x, pull_y, pull_t


@kernel
def _step(
    pose: Pose2, guess: FloatArray, prior: FloatArray, hessian: FloatArray, gradient: FloatArray
) -> Pose2:
    """One Gauss-Newton step of scan and prior together, by elimination."""
    for row in range(3):
        for column in range(3):
            gradient[row] += prior[row, column] * (pose[column] - guess[column])
    xx, xy, xt = (
        hessian[0, 0] + prior[0, 0],
        hessian[0, 1] + prior[0, 1],
        hessian[0, 2] + prior[0, 2],
    )
    yy = hessian[1, 1] + prior[1, 1] - xy * xy / xx
    yt = hessian[1, 2] + prior[1, 2] - xy * xt / xx
    tt = hessian[2, 2] + prior[2, 2] - xt * xt / xx - yt * yt / yy
    pull_y = gradient[1] - xy / xx * gradient[0]
    turn = (gradient[2] - xt / xx * gradient[0] - yt / yy * pull_y) / tt
    y = (pull_y - yt * turn) / yy
    x = (gradient[0] - xy * y - xt * turn) / xx
    return (pose[0] - x, pose[1] - y, pose[2] - turn) if math.isfinite(x) else pose


@kernel
def _score(
    points: FloatArray, normals: FloatArray, targets: FloatArray, pose: Pose2, sigma: float
) -> tuple[float, float]:
    """The share of points within two `sigma` of their surface, and the robust cost of all."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    fitting, cost = 0, 0.0
    for index in range(len(points)):
        if math.isnan(targets[index, 0]):
            cost += _UNPAIRED_COST
            continue
        to_x, to_y = targets[index, 0] - pose[0], targets[index, 1] - pose[1]
        error_x = cos * to_x + sin * to_y - points[index, 0]
        error_y = cos * to_y - sin * to_x - points[index, 1]
        squared = (normals[index, 0] * error_x + normals[index, 1] * error_y) ** 2
        if normals[index, 0] == 0.0 and normals[index, 1] == 0.0:
            squared = error_x * error_x + error_y * error_y
        fitting += squared < 4.0 * sigma * sigma
        cost += min(0.5 * math.log(1.0 + squared / sigma**2), _UNPAIRED_COST)
    return fitting / max(len(points), 1), cost
