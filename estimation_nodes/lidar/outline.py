"""A scan as the grid and the matcher use it: thinned points with the normals of their surfaces."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel

# These suit ranges with up to `_USUAL_NOISE`, and grow with the noise of a worse scanner.
_FIT_RADIUS, _MAX_ROUGHNESS = 0.2, 0.02
_USUAL_NOISE, _MAX_COARSENESS = 0.01, 4.0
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
    points = np.ascontiguousarray(points, dtype=float)
    thinned = _thin(points, spacing)
    coarseness = min(max(1.0, _range_noise(points, origin) / _USUAL_NOISE), _MAX_COARSENESS)
    rays = _NO_RAYS if clear is None else _thin(np.ascontiguousarray(clear, dtype=float), spacing)
    return Outline(thinned, _fit_normals(thinned, origin, coarseness), origin, rays)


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
def _range_noise(points: FloatArray, origin: tuple[float, float]) -> float:
    """The ranges' standard deviation, from their second differences without those at edges."""
    bends, last, before_last = np.empty(len(points)), math.inf, math.inf
    for index in range(len(points)):
        now = math.sqrt((points[index, 0] - origin[0]) ** 2 + (points[index, 1] - origin[1]) ** 2)
        bends[index], last, before_last = abs(now - 2.0 * last + before_last), now, last
    typical = 0.1
    for _ in range(4):
        total, count = 0.0, 0
        for bend in bends:
            if bend < 2.5 * typical:
                total, count = total + bend, count + 1
        typical = total / max(count, 1)
    return typical / 1.66  # That trimmed mean, for Gaussian noise of unit spread.


@kernel
def _fit_normals(points: FloatArray, origin: tuple[float, float], coarseness: float) -> FloatArray:
    normals = np.zeros((len(points), 2))
    radius, roughness = coarseness * _FIT_RADIUS, coarseness * _MAX_ROUGHNESS
    for index in range(len(points)):
        to_x, to_y = origin[0] - points[index, 0], origin[1] - points[index, 1]
        gap = radius + _MAX_GAP_SHARE * math.sqrt(to_x * to_x + to_y * to_y)
        # Both sides first. At a corner or an edge, one side alone may still be straight.
        for before, after in ((1, 1), (3, 0), (0, 3)):
            first = _extent(points, index, -1, before, radius, gap) if before else index
            last = _extent(points, index, 1, after, radius, gap) if after else index
            x, y = _line_normal(points, first, last, roughness)
            if x != 0.0 or y != 0.0:
                break
        side = 1.0 if x * to_x + y * to_y >= 0.0 else -1.0
        normals[index, 0], normals[index, 1] = side * x, side * y
    return normals


@kernel
def _extent(
    points: FloatArray, index: int, step: int, least: int, radius: float, gap: float
) -> int:
    """The last neighbour on one side: those within `radius`, or `least` if no gap is met."""
    end = index
    while 0 <= end + step < len(points) and _distance(points, end, end + step) < gap:
        if abs(end - index) >= least and _distance(points, index, end + step) > radius:
            break
        end += step
    return end


@kernel
def _line_normal(
    points: FloatArray, first: int, last: int, roughness: float
) -> tuple[float, float]:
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
    if across > (count - 2) * roughness**2 or along <= 16.0 * across or along == 0.0:
        return 0.0, 0.0
    x, y = (xy, across - xx) if xx > yy else (across - yy, xy)
    length = math.sqrt(x * x + y * y)
    return x / length, y / length


@kernel
def _distance(points: FloatArray, first: int, second: int) -> float:
    x, y = points[first, 0] - points[second, 0], points[first, 1] - points[second, 1]
    return math.sqrt(x * x + y * y)
