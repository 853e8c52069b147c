"""What stands still: walls, poles, and the routes between them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.geometry.se2 import transform_points
from estimation_nodes.readings import GridMap
from estimation_nodes.sim.route import Route

FREE, OCCUPIED, UNKNOWN = 0, 100, -1
POLE_RADIUS = 0.1


class Floor:
    """An occupancy grid, with each cell's distance in metres to the nearest that is not free."""

    def __init__(self, grid: GridMap) -> None:
        self.grid = grid
        free = np.pad(grid.cells == FREE, 1)
        self.clearances = ndimage.distance_transform_edt(free)[1:-1, 1:-1] * grid.resolution

    def clearance(self, x: float, y: float) -> float:
        """The room around a place; none outside the grid."""
        origin_x, origin_y, yaw = self.grid.origin
        cos, sin, dx, dy = math.cos(yaw), math.sin(yaw), x - origin_x, y - origin_y
        column = math.floor((cos * dx + sin * dy) / self.grid.resolution)
        row = math.floor((cos * dy - sin * dx) / self.grid.resolution)
        rows, columns = self.clearances.shape
        return (
            float(self.clearances[row, column])
            if 0 <= row < rows and 0 <= column < columns
            else 0.0
        )

    def centres(self, rows: AnyArray, columns: AnyArray) -> FloatArray:
        """(n, 2) places of these cells."""
        local = (np.column_stack([columns, rows]) + 0.5) * self.grid.resolution
        return transform_points(self.grid.origin, local)


@dataclass(frozen=True)
class World:
    """`walls` (n, 4) as x0 y0 x1 y1, and `landmarks` (m, 2), which are poles.

    The robot starts at the first corner of `route`. People walk along `walks`.
    """

    walls: FloatArray
    landmarks: FloatArray
    floor: Floor
    route: Route
    walks: tuple[Route, ...]

    @cached_property
    def poles(self) -> FloatArray:
        """The landmarks as discs (m, 3): x, y, radius."""
        return np.column_stack([self.landmarks, np.full(len(self.landmarks), POLE_RADIUS)])


def draw_grid(
    walls: FloatArray, landmarks: FloatArray, inside: tuple[float, float], resolution: float
) -> GridMap:
    """The map of a walled world. What cannot be reached from the place `inside` is unknown."""
    ends = walls.reshape(-1, 2)
    # Half a cell off round numbers, so that walls run through the centres of cells.
    origin = np.floor(ends.min(axis=0)) - 1.0 - resolution / 2.0
    columns, rows = np.ceil((ends.max(axis=0) + 1.0 - origin) / resolution).astype(int)

    def cells_at(points: FloatArray) -> tuple[AnyArray, AnyArray]:
        column, row = ((points - origin) / resolution).astype(int).T
        return row, column

    occupied = np.zeros((rows, columns), dtype=bool)
    for start, end in walls.reshape(-1, 2, 2):
        count = 2 + int(np.abs(end - start).max() / resolution * 1.05)
        occupied[cells_at(np.linspace(start, end, count))] = True
    angles = np.linspace(0.0, 2.0 * np.pi, 32)
    for centre in landmarks:
        rim = centre + POLE_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
        occupied[cells_at(rim)] = True
    regions, _ = ndimage.label(~occupied)
    cells = np.where(regions == regions[cells_at(np.array([inside]))], FREE, UNKNOWN)
    cells[occupied] = OCCUPIED
    corner = (float(origin[0]), float(origin[1]), 0.0)
    return GridMap(0, "map", resolution, corner, cells.astype(np.int8))
