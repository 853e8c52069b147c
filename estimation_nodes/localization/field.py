"""The map as the filter sees it: each cell's distance to the nearest obstacle, and free space."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel, kernel_with
from estimation_nodes.geometry.se2 import Pose2, transform_points
from estimation_nodes.readings import GridMap

# Distances are bytes, in steps of this many metres: a large map still fits the processor's cache.
LEVEL = 0.01
FAR = 255
# The thresholds of Nav2's map saver, for grids with values between free and occupied.
OCCUPIED, FREE = 65, 25
PLACE_SPACING = 0.25
_TILE = 1024


class Field(NamedTuple):
    """`levels` (rows, columns), uint8, is the distance to an obstacle in steps of `LEVEL`."""

    levels: AnyArray
    resolution: float
    origin: Pose2


def distance_field(grid: GridMap) -> Field:
    """Computed in tiles, so that it needs little more memory than the result."""
    levels: AnyArray = np.full(grid.cells.shape, FAR, np.uint8)
    margin = math.ceil(FAR * LEVEL / grid.resolution)
    tile = max(_TILE, margin)
    for row in range(0, levels.shape[0], tile):
        for column in range(0, levels.shape[1], tile):
            low, left = max(0, row - margin), max(0, column - margin)
            empty = grid.cells[low : row + tile + margin, left : column + tile + margin] < OCCUPIED
            if not empty.all():
                cells = distance_transform_edt(empty)[row - low :, column - left :][:tile, :tile]
                steps = np.minimum(np.ceil(cells * (grid.resolution / LEVEL) - 1e-6), FAR)
                levels[row : row + tile, column : column + tile] = steps
    x, y, yaw = map(float, grid.origin)
    return Field(levels, float(grid.resolution), (x, y, yaw))


def free_places(grid: GridMap, field: Field) -> FloatArray:
    """(n, 2) positions in the map frame, about `PLACE_SPACING` apart, where the robot may be."""
    stride = max(1, round(PLACE_SPACING / grid.resolution))
    cells = grid.cells[::stride, ::stride]
    free = (cells >= 0) & (cells <= FREE)
    if not free.any():  # A map of walls alone.
        free = cells < OCCUPIED
    if not free.any():
        free = ~free
    rows, columns = np.nonzero(free)
    local = (np.column_stack([columns, rows]) * stride + 0.5) * grid.resolution
    return transform_points(field.origin, local)


@kernel_with(inline="always")
def to_cells(field: Field, x: float, y: float, yaw: float) -> tuple[float, float, float, float]:
    """A pose of the map as (column, row, cos, sin), with cos and sin scaled to cells a metre."""
    dx, dy, scale = x - field.origin[0], y - field.origin[1], 1.0 / field.resolution
    cos, sin = math.cos(field.origin[2]), math.sin(field.origin[2])
    turn = yaw - field.origin[2]
    return (
        (cos * dx + sin * dy) * scale,
        (cos * dy - sin * dx) * scale,
        math.cos(turn) * scale,
        math.sin(turn) * scale,
    )


@kernel
def level_at(levels: AnyArray, column: float, row: float) -> int:
    """The level at a position in cells. All outside the map is `FAR`."""
    if column >= 0.0 and row >= 0.0 and column < levels.shape[1] and row < levels.shape[0]:
        return levels[np.uint32(row), np.uint32(column)]
    return np.uint8(FAR)  # type: ignore[return-value]


@kernel
def cast_ray(field: Field, column: float, row: float, dx: float, dy: float, limit: float) -> float:
    """Metres to the first obstacle, or `limit`. (`dx`, `dy`) is one metre of the ray in cells."""
    travelled = 0.0
    while travelled < limit:
        level = level_at(field.levels, column + travelled * dx, row + travelled * dy)
        if level == 0:
            return travelled
        # Nothing is nearer than the field says, less the size of a cell.
        travelled += max(level * LEVEL - field.resolution, 0.5 * field.resolution)
    return limit
