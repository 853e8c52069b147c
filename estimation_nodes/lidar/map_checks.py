"""What an occupancy grid must meet before it is used, from a file or from a topic."""

import math

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.readings import GridMap

# 600 m square at 5 cm.
MAX_MAP_CELLS = 144_000_000
MIN_RESOLUTION, MAX_RESOLUTION = 1e-3, 100.0


def check_map_size(rows: int, columns: int, name: str) -> None:
    """Raise `LimitError` for a grid that is too large. `name` starts the message."""
    if rows * columns > MAX_MAP_CELLS:
        raise LimitError(f"{name} has {columns} x {rows} cells; the limit is {MAX_MAP_CELLS:,}")


def check_map(grid: GridMap, name: str) -> None:
    """Raise `InputError` for a grid that cannot be placed. `name` starts the message."""
    if grid.cells.ndim != 2 or not grid.cells.size:
        raise InputError(f"{name} has no cells")
    check_map_size(grid.cells.shape[0], grid.cells.shape[1], name)
    if not MIN_RESOLUTION <= grid.resolution <= MAX_RESOLUTION:
        raise InputError(
            f"{name} has the resolution {grid.resolution:g}; "
            f"it must be from {MIN_RESOLUTION:g} to {MAX_RESOLUTION:g} metres a cell"
        )
    if not math.hypot(*grid.origin) < 1e9:
        raise InputError(f"{name} has the origin {list(grid.origin)}, which is no place on earth")
