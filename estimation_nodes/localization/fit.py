"""How a scan lies on the map at one pose."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, between, transform_points
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.localization.field import LEVEL, Field, cast_ray, level_at, to_cells
from estimation_nodes.localization.sensor import range_weights, spread_evenly
from estimation_nodes.localization.settings import RecoverySettings

# Fewer returns than this say nothing for or against a pose.
FEWEST_RETURNS = 10
_JUDGED_BEAMS = 120
# How far, in metres, a return must lie before or beyond the mapped obstacle to count as such.
_MARGIN = 0.3
# People explain a beam that ends early. Only a change of the building explains one through a wall.
_CONFLICT_COST = 3.0
_FITS, _CONFLICTS, _EARLY, _UNCLEAR = range(4)


class ScanFit(NamedTuple):
    """`fit` is the share of a scan's returns that lie on an obstacle.

    `support` is the same, and `conflict` the share that lie on none and passed through one, with
    each return weighted by its range: a leg at the scanner fills many beams and says little.
    """

    fit: float
    support: float
    conflict: float

    @property
    def quality(self) -> float:
        """One number to compare poses by, 1 at best."""
        return self.support - _CONFLICT_COST * self.conflict

    def agrees(self, settings: RecoverySettings) -> bool:
        """Whether the pose is plausible at all."""
        return self.support >= settings.lost_fit and self.conflict <= settings.lost_conflict


def scan_fit(field: Field, pose: Pose2, scan: BodyScan, fit_distance: float) -> ScanFit:
    """How `scan`, which has returns, lies on the map from the body's `pose`."""
    points = spread_evenly(scan.points, _JUDGED_BEAMS)
    kinds = _classify(field, pose, scan.origin, points, fit_distance)
    weights = np.bincount(kinds, range_weights(points, scan.origin), minlength=4).tolist()
    fit = np.count_nonzero(kinds == _FITS) / len(kinds)
    return ScanFit(float(fit), weights[_FITS] / sum(weights), weights[_CONFLICTS] / sum(weights))


def unmapped_share(
    field: Field, cells: AnyArray, pose: Pose2, scan: BodyScan, fit_distance: float
) -> float:
    """The share of returns, weighted as `support`, that reach unknown `cells` through no wall."""
    points = spread_evenly(scan.points, _JUDGED_BEAMS)
    in_grid = transform_points(between(field.origin, pose), points) / field.resolution
    inside = ((in_grid >= 0.0) & (in_grid < cells.shape[::-1])).all(axis=1)
    columns, rows = in_grid[inside].astype(np.int64).T
    unknown: AnyArray = np.logical_not(inside)
    unknown[inside] = cells[rows, columns] < 0
    unknown &= _classify(field, pose, scan.origin, points, fit_distance) == _EARLY
    return float(np.average(unknown, weights=range_weights(points, scan.origin)))


def without_early_returns(
    field: Field, pose: Pose2, scan: BodyScan, fit_distance: float
) -> BodyScan:
    """`scan` less the returns that, seen from a trusted `pose`, come from things not in the map.

    They would draw the particles to wherever they happen to lie on a wall (Fox et al., 1999).
    """
    kept = _classify(field, pose, scan.origin, scan.points, fit_distance) != _EARLY
    return scan if kept.all() else replace(scan, points=scan.points.compress(kept, axis=0))


@kernel
def _classify(
    field: Field, pose: Pose2, origin: tuple[float, float], points: FloatArray, fit_distance: float
) -> IntArray:
    column, row, cos, sin = to_cells(field, pose[0], pose[1], pose[2])
    column += cos * origin[0] - sin * origin[1]
    row += sin * origin[0] + cos * origin[1]
    limit = max(fit_distance, field.resolution) / LEVEL
    kinds = np.empty(len(points), np.int64)
    for beam in range(len(points)):
        x, y = points[beam, 0] - origin[0], points[beam, 1] - origin[1]
        dx, dy, length = cos * x - sin * y, sin * x + cos * y, math.sqrt(x * x + y * y)
        kinds[beam] = _FITS
        if level_at(field.levels, column + dx, row + dy) > limit:
            expected = cast_ray(field, column, row, dx / length, dy / length, length + _MARGIN)
            kinds[beam] = _CONFLICTS if expected < length - _MARGIN else _UNCLEAR
            if expected >= length + _MARGIN:
                kinds[beam] = _EARLY
    return kinds
