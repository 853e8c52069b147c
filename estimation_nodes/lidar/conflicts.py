"""Evidence against a pose. A poor fit is none by itself: the scan may show what is not yet mapped."""

import math

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.lidar.tiles import HITS, SHIFT, VISITS, place_in_tile

# A beam is checked for walls over this many cells, from where it is this many off its own surface.
_CHECKED_CELLS, _CLEARANCE = 20, 2.0


def count_conflicts(grid: OccupancyGrid, outline: Outline, pose: Pose2) -> int:
    """How many points lie on no surface, and in space seen to be free or just behind a wall."""
    place = (pose[0] - grid.corner[0], pose[1] - grid.corner[1], pose[2])
    scan = (outline.points, outline.normals, outline.origin)
    return _count(grid.tiles, grid.tables[0], grid.resolution, place, *scan)


@kernel
def _count(
    tiles: AnyArray,
    table: AnyArray,
    resolution: float,
    pose: Pose2,
    points: FloatArray,
    normals: FloatArray,
    origin: tuple[float, float],
) -> int:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    conflicts = 0
    for index in range(len(points)):
        x = (pose[0] + cos * points[index, 0] - sin * points[index, 1]) / resolution
        y = (pose[1] + sin * points[index, 0] + cos * points[index, 1]) / resolution
        hits = 0
        for neighbour in range(9):
            hits += _counts(tiles, table, x + neighbour % 3 - 1, y + neighbour // 3 - 1)[1]
        if hits:
            continue
        if _counts(tiles, table, x, y)[0]:
            conflicts += 1
            continue
        back_x, back_y = origin[0] - points[index, 0], origin[1] - points[index, 1]
        length = math.sqrt(back_x * back_x + back_y * back_y) + 1e-9
        steepness = (back_x * normals[index, 0] + back_y * normals[index, 1]) / length
        step_x, step_y = (
            (cos * back_x - sin * back_y) / length,
            (sin * back_x + cos * back_y) / length,
        )
        start = int(_CLEARANCE / max(steepness, 0.1))
        for step in range(start, min(start + _CHECKED_CELLS, int(length / resolution))):
            visits, hits = _counts(tiles, table, x + step * step_x, y + step * step_y)
            if 2 * hits > visits:
                conflicts += 1
                break
    return conflicts


@kernel
def _counts(tiles: AnyArray, table: AnyArray, x: float, y: float) -> tuple[int, int]:
    """Visits and hits of the cell at `x`, `y`, in cells from the table's corner."""
    if not (0.0 <= x < table.shape[1] << SHIFT and 0.0 <= y < table.shape[0] << SHIFT):
        return 0, 0
    tile, cell = table[int(y) >> SHIFT, int(x) >> SHIFT], place_in_tile(int(x), int(y))
    return int(tiles[tile, VISITS + cell]), int(tiles[tile, HITS + cell])
