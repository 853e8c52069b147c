"""How an occupancy grid's cells are stored, and the kernels that write them.

A tile is 32 by 32 cells of six one-byte planes: how often a ray entered the cell, how often one
ended there, the mean position of those ends within the cell, and the mean direction that the
surface faces. A table names the tile at each place. Tile 0 is empty and never written.
"""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel, kernel_with

SHIFT = 5
SIDE = 1 << SHIFT
MASK = SIDE - 1
AREA = SIDE * SIDE
VISITS, HITS, MEAN_X, MEAN_Y, FACING_X, FACING_Y = (plane * AREA for plane in range(6))
TILE_BYTES = 6 * AREA
SHARED = -1

inlined = kernel_with(inline="always")


@inlined
def place_in_tile(column: int, row: int) -> int:
    """The index of a cell within each plane of its tile."""
    return ((row & MASK) << SHIFT) | (column & MASK)


@kernel
def trace_rays(
    tiles: AnyArray,
    tables: AnyArray,
    owners: AnyArray,
    spares: AnyArray,
    spare_counts: IntArray,
    done: IntArray,
    poses: FloatArray,
    rays: FloatArray,
    origin: tuple[float, float],
    start: int,
    stop: int,
) -> None:
    """Enter `rays` into layers `start` to `stop`, each from its own pose. Lengths are in cells.

    A row of `rays` is the end and the direction that it faces, which is zero if nothing was hit.
    A layer copies a tile that it does not own into one of its `spares` before writing. It stops
    when those run low, and `done` tells at which ray to go on.
    """
    cells = tiles.reshape(-1)
    for layer in range(start, stop):
        x, y, cos, sin = (
            poses[layer, 0],
            poses[layer, 1],
            math.cos(poses[layer, 2]),
            math.sin(poses[layer, 2]),
        )
        from_x, from_y = (
            x + cos * origin[0] - sin * origin[1],
            y + sin * origin[0] + cos * origin[1],
        )
        ray, spare = done[layer], spare_counts[layer]
        while ray < len(rays):
            to_x = x + cos * rays[ray, 0] - sin * rays[ray, 1]
            to_y = y + sin * rays[ray, 0] + cos * rays[ray, 1]
            steps = max(int(max(abs(to_x - from_x), abs(to_y - from_y))), 1)
            if spare < 2 * (steps >> SHIFT) + 6:
                break
            # Fixed-point steps of about one cell along the longer axis.
            at_x, at_y = int(from_x * 65536.0), int(from_y * 65536.0)
            step_x, step_y = (
                int((to_x - from_x) * 65536.0 / steps),
                int((to_y - from_y) * 65536.0 / steps),
            )
            tile_column = tile_row = base = cell = -1
            for step in range(steps + 1):
                column, row = (at_x >> 16, at_y >> 16) if step < steps else (int(to_x), int(to_y))
                at_x, at_y = at_x + step_x, at_y + step_y
                if column >> SHIFT != tile_column or row >> SHIFT != tile_row:
                    tile_column, tile_row = column >> SHIFT, row >> SHIFT
                    tile = tables[layer, tile_row, tile_column]
                    if owners[tile] != layer:
                        spare -= 1
                        _copy_tile(tiles, tile, spares[layer, spare])
                        tile = tables[layer, tile_row, tile_column] = spares[layer, spare]
                        owners[tile] = layer
                    base = tile * TILE_BYTES
                cell = base + place_in_tile(column, row)
                visits = cells[np.uint64(cell + VISITS)]
                if visits == 255:  # Halving both counts keeps their ratio, and slowly forgets.
                    visits = 127
                    cells[cell + HITS] >>= 1
                cells[np.uint64(cell + VISITS)] = visits + 1
            if rays[ray, 2] != 0.0 or rays[ray, 3] != 0.0:
                facing_x = cos * rays[ray, 2] - sin * rays[ray, 3]
                facing_y = sin * rays[ray, 2] + cos * rays[ray, 3]
                _add_hit(cells, cell, to_x % 1.0, to_y % 1.0, facing_x, facing_y)
            ray += 1
        done[layer], spare_counts[layer] = ray, spare


@kernel
def _copy_tile(tiles: AnyArray, source: int, target: int) -> None:
    old, new = tiles[source], tiles[target]
    for index in range(TILE_BYTES):
        new[index] = old[index]


@inlined
def _add_hit(
    cells: AnyArray, cell: int, x: float, y: float, facing_x: float, facing_y: float
) -> None:
    hits = cells[cell + HITS] + 1
    cells[cell + HITS] = hits
    share = 1.0 / hits
    for plane, value in (
        (MEAN_X, 255.0 * x),
        (MEAN_Y, 255.0 * y),
        (FACING_X, 128.0 + 127.0 * facing_x),
        (FACING_Y, 128.0 + 127.0 * facing_y),
    ):
        mean = float(cells[cell + plane])
        cells[cell + plane] = int(mean + share * (value - mean) + 0.5)
