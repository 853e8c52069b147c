"""A scan as the grid and the matcher use it: thinned points with the normals of their surfaces."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel

_FIT_RADIUS = 0.2
_MAX_ROUGHNESS = 0.02
# Neighbours further apart than this share of their range are taken to lie on different objects.
_MAX_GAP_SHARE = 0.25
_NO_RAYS = np.empty((0, 2))


@dataclass(frozen=True, slots=True)
class Outline:
    """All in the body frame, in metres. `origin` is the scanner's position.

    `normals` (n, 2) of `points` (n, 2) face the scanner, and are zero where the surface is not
    straight. `clear` (m, 2) are the ends of rays that crossed only free space.
    """

    points: FloatArray
    normals: FloatArray
    origin: tuple[float, float]
    clear: FloatArray


def make_outline(
    points: FloatArray,
    origin: tuple[float, float] = (0.0, 0.0),
    spacing: float = 0.025,
    clear: FloatArray | None = None,
) -> Outline:
    """From `points` (n, 2) in beam order. Runs of points within `spacing` become their mean."""
    origin = (float(origin[0]), float(origin[1]))
    thinned = _thin(np.ascontiguousarray(points, dtype=float), spacing)
    rays = _NO_RAYS if clear is None else _thin(np.ascontiguousarray(clear, dtype=float), spacing)
    return Outline(thinned, _fit_normals(thinned, origin), origin, rays)


@kernel
def _thin(points: FloatArray, spacing: float) -> FloatArray:
    thinned = np.empty((len(points), 2))
    count = first = 0
    while first < len(points):
        last, x, y = first + 1, points[first, 0], points[first, 1]
        while last < len(points) and _distance(points, first, last) < spacing:
            x, y, last = x + points[last, 0], y + points[last, 1], last + 1
        thinned[count, 0], thinned[count, 1] = x / (last - first), y / (last - first)
        count, first = count + 1, last
    return thinned[:count]


@kernel
def _fit_normals(points: FloatArray, origin: tuple[float, float]) -> FloatArray:
    normals = np.zeros((len(points), 2))
    for index in range(len(points)):
        to_x, to_y = origin[0] - points[index, 0], origin[1] - points[index, 1]
        gap = _FIT_RADIUS + _MAX_GAP_SHARE * math.sqrt(to_x * to_x + to_y * to_y)
        x, y = _line_normal(
            points, _extent(points, index, -1, 1, gap), _extent(points, index, 1, 1, gap)
        )
        if x == 0.0 and y == 0.0:  # At a corner or an edge, one side may still be straight.
            x, y = _line_normal(points, _extent(points, index, -1, 3, gap), index)
        if x == 0.0 and y == 0.0:
            x, y = _line_normal(points, index, _extent(points, index, 1, 3, gap))
        side = 1.0 if x * to_x + y * to_y >= 0.0 else -1.0
        normals[index, 0], normals[index, 1] = side * x, side * y
    return normals


@kernel
def _extent(points: FloatArray, index: int, step: int, least: int, gap: float) -> int:
    """The last neighbour on one side: those in the fit radius, or `least` if no gap is met."""
    end = index
    while 0 <= end + step < len(points) and _distance(points, end, end + step) < gap:
        if abs(end - index) >= least and _distance(points, index, end + step) > _FIT_RADIUS:
            break
        end += step
    return end


@kernel
def _line_normal(points: FloatArray, first: int, last: int) -> tuple[float, float]:
    """The normal of the line through points `first` to `last`, or zeros if they form none."""
    count = last - first + 1
    if count < 3:
        return 0.0, 0.0
    sum_x = sum_y = xx = xy = yy = 0.0
    for index in range(first, last + 1):
        x, y = points[index, 0] - points[first, 0], points[index, 1] - points[first, 1]
        sum_x, sum_y, xx, xy, yy = sum_x + x, sum_y + y, xx + x * x, xy + x * y, yy + y * y
    xx, yy = xx - sum_x * sum_x / count, yy - sum_y * sum_y / count
    xy -= sum_x * sum_y / count
    half_spread = math.sqrt(0.25 * (xx - yy) ** 2 + xy * xy)
    across, along = 0.5 * (xx + yy) - half_spread, 0.5 * (xx + yy) + half_spread
    if across > (count - 2) * _MAX_ROUGHNESS**2 or along <= 16.0 * across or along == 0.0:
        return 0.0, 0.0
    x, y = (xy, across - xx) if xx > yy else (across - yy, xy)
    length = math.sqrt(x * x + y * y)
    return x / length, y / length


@kernel
def _distance(points: FloatArray, first: int, second: int) -> float:
    x, y = points[first, 0] - points[second, 0], points[first, 1] - points[second, 1]
    return math.sqrt(x * x + y * y)
