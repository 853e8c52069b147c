"""Exact ranges to walls and discs."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel

NOTHING = -2
WALL = -1


@kernel
def cast_rays(
    x: float, y: float, headings: FloatArray, reach: float, walls: FloatArray, discs: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Ranges (n,) from (x, y) along `headings` (n,), and what each ray met.

    `walls` (m, 4) are x0 y0 x1 y1 and `discs` (k, 3) are x y radius. `headings` rise, and span at
    most one turn. A ray meets the index of a disc, `WALL`, or `NOTHING` at an infinite range.
    """
    ranges = np.full(len(headings), np.inf)
    met = np.full(len(headings), NOTHING, dtype=np.int64)
    for index in range(len(walls)):
        ax, ay = walls[index, 0] - x, walls[index, 1] - y
        bx, by = walls[index, 2] - x, walls[index, 3] - y
        if min(ax, bx) > reach or max(ax, bx) < -reach:
            continue
        if min(ay, by) > reach or max(ay, by) < -reach:
            continue
        cross = ax * by - ay * bx
        start = math.atan2(ay, ax) if cross > 0.0 else math.atan2(by, bx)
        first, count = _rays_within(headings, start, math.atan2(abs(cross), ax * bx + ay * by))
        for offset in range(count):
            ray = (first + offset) % len(headings)
            slant = math.cos(headings[ray]) * (by - ay) - math.sin(headings[ray]) * (bx - ax)
            distance = cross / slant
            if 0.0 < distance < min(reach, ranges[ray]):
                ranges[ray], met[ray] = distance, WALL
    for index in range(len(discs)):
        cx, cy, radius = discs[index, 0] - x, discs[index, 1] - y, discs[index, 2]
        centre = math.hypot(cx, cy)
        if not radius < centre < reach + radius:
            continue
        half = math.asin(radius / centre)
        first, count = _rays_within(headings, math.atan2(cy, cx) - half, 2.0 * half)
        for offset in range(count):
            ray = (first + offset) % len(headings)
            along = cx * math.cos(headings[ray]) + cy * math.sin(headings[ray])
            distance = along - math.sqrt(max(0.0, along**2 + radius**2 - centre**2))
            if distance < min(reach, ranges[ray]):
                ranges[ray], met[ray] = distance, index
    return ranges, met


@kernel
def _rays_within(headings: FloatArray, start: float, width: float) -> tuple[int, int]:
    """The first ray at or after the angle `start`, and how many lie within `width` of it."""
    turn = 2.0 * math.pi
    # The slack keeps a ray from slipping between two walls that share a corner.
    start = headings[0] + (start - 1e-9 - headings[0]) % turn
    first, last = 0, len(headings)
    while first < last:
        middle = (first + last) // 2
        if headings[middle] < start:
            first = middle + 1
        else:
            last = middle
    count = 0
    while count < len(headings):
        if (headings[(first + count) % len(headings)] - start) % turn > width + 2e-9:
            break
        count += 1
    return first, count
