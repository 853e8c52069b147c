"""Occupancy grids that grow as they are written, and share the tiles that they have in common."""

import math
from functools import partial

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel, run_in_slices
from estimation_nodes.errors import LimitError
from estimation_nodes.geometry.se2 import Pose2, transform_points
from estimation_nodes.lidar.map_checks import MAX_MAP_CELLS
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.lidar.tiles import (
    AREA,
    FACING_X,
    FACING_Y,
    HITS,
    MASK,
    MEAN_X,
    MEAN_Y,
    SHARED,
    SHIFT,
    SIDE,
    TILE_BYTES,
    VISITS,
    trace_rays,
)
from estimation_nodes.readings import GridMap

_MEBIBYTE = 1 << 20
_GROWTH_IN_TILES = 4


class OccupancyGrid:
    """`layers` versions of one map with cells of `resolution` metres, such as one per particle.

    Writing raises `LimitError` where the tiles would take more than `max_mebibytes`, or the
    rectangle around all that was seen more than `MAX_MAP_CELLS` cells. Keep no view of `tiles`: the
    array is resized in place.
    """

    def __init__(self, resolution: float, layers: int = 1, max_mebibytes: float = 4096.0) -> None:
        self.resolution = float(resolution)
        self.tiles = np.zeros((1, TILE_BYTES), dtype=np.uint8)
        self.tables = np.zeros((layers, 0, 0), dtype=np.int32)
        self._max_bytes = max_mebibytes * _MEBIBYTE
        self._first_tile = (0, 0)
        self._owners = np.full(1, SHARED, dtype=np.int32)
        self._free = np.empty(0, dtype=np.int32)
        self._spares = np.empty((layers, 0), dtype=np.int32)
        self._spare_counts = np.zeros(layers, dtype=np.int64)

    @classmethod
    def from_map(cls, source: GridMap) -> "OccupancyGrid":
        """The surfaces of a finished map, to match scans against. Free space is not kept."""
        cells = np.pad(source.cells, 1, constant_values=-1)
        rows, columns = np.nonzero(cells >= 65)
        facings, exposed = np.zeros((len(rows), 2)), np.zeros(len(rows), dtype=bool)
        for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            neighbours = cells[rows + y, columns + x]
            exposed |= neighbours < 65
            facings += np.outer((neighbours >= 0) & (neighbours < 65), (x, y))
        left, bottom, yaw = map(float, source.origin)
        centres = (np.column_stack([columns, rows])[exposed] - 0.5) * source.resolution
        grid = cls(source.resolution)
        if exposed.any():
            facings = transform_points((0.0, 0.0, yaw), 0.7 * facings[exposed])
            grid._set_surfaces(transform_points((left, bottom, yaw), centres), facings)
        return grid

    @property
    def corner(self) -> tuple[float, float]:
        """Where the tables start, in metres."""
        size = SIDE * self.resolution
        return self._first_tile[0] * size, self._first_tile[1] * size

    @property
    def mebibytes(self) -> float:
        """The memory held."""
        return (self.tiles.nbytes + self.tables.nbytes) / _MEBIBYTE

    def insert(self, poses: Pose2 | FloatArray, outline: Outline, threads: int = 1) -> None:
        """Enter a scan that was taken at the body's pose: one pose, or (layers, 3) of them."""
        rays, longest = _rays_of(outline.points, outline.normals, outline.clear, outline.origin)
        if not len(rays):
            return
        poses = np.array(poses, dtype=float).reshape(len(self.tables), 3)
        self._cover(*_bounds(poses, rays, outline.origin))
        poses[:, :2] = (poses[:, :2] - self.corner) / self.resolution
        rays[:, :2] /= self.resolution
        origin = (outline.origin[0] / self.resolution, outline.origin[1] / self.resolution)
        spares = 2 * int(longest / self.resolution / SIDE) + (16 if len(poses) == 1 else 96)
        done = np.zeros(len(poses), dtype=np.int64)
        while done.min() < len(rays):
            self._hand_out_spares(spares)
            stores = (self.tiles, self.tables, self._owners, self._spares, self._spare_counts)
            trace = partial(trace_rays, *stores, done, poses, rays, origin)
            run_in_slices(trace, len(poses), threads)

    def select(self, layers: IntArray) -> None:
        """Make layer k what layer `layers[k]` was. No tile is copied."""
        self.tables = self.tables[layers]
        self._collect()

    def clear(self) -> None:
        """Forget all cells, and keep the memory for new ones."""
        self.tables = np.zeros((len(self.tables), 0, 0), dtype=np.int32)
        self._collect()

    def to_map(self, occupied_threshold: float = 0.25, layer: int = 0) -> GridMap:
        """What a layer has seen. A cell is occupied if more than that share of its rays ended."""
        table = self.tables[layer]
        rows, columns = np.nonzero(table)
        if not len(rows):
            return GridMap(0, "map", self.resolution, (0.0, 0.0, 0.0), np.full((1, 1), -1, np.int8))
        table = table[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        cells = np.empty((len(table), SIDE, table.shape[1], SIDE), dtype=np.int8)
        for band, tiles in zip(cells, table, strict=True):
            visits = self.tiles[tiles, VISITS : VISITS + AREA]
            occupied = (
                self.tiles[tiles, HITS : HITS + AREA] > np.float32(occupied_threshold) * visits
            )
            values = occupied * np.int8(100) - (visits == 0)
            band[...] = values.reshape(-1, SIDE, SIDE).swapaxes(0, 1)
        image = cells.reshape(len(table) * SIDE, -1)
        size = SIDE * self.resolution
        x, y = self._first_tile[0] + int(columns.min()), self._first_tile[1] + int(rows.min())
        return GridMap(0, "map", self.resolution, (x * size, y * size, 0.0), image)

    def _set_surfaces(self, points: FloatArray, facings: FloatArray) -> None:
        self._cover(*points.min(axis=0), *points.max(axis=0))
        within, whole = np.modf((points - self.corner) / self.resolution)
        column, row = whole.astype(np.int64).T
        table = self.tables[0]
        table[row >> SHIFT, column >> SHIFT] = 1
        table[table > 0] = self._take(int(np.count_nonzero(table)))
        tile, cell = table[row >> SHIFT, column >> SHIFT], (row & MASK) * SIDE + (column & MASK)
        planes = (VISITS, HITS, MEAN_X, MEAN_Y, FACING_X, FACING_Y)
        values = (8, 8, *(255.0 * within.T), *(128.0 + 127.0 * facings.T))
        for plane, value in zip(planes, values, strict=True):
            self.tiles[tile, plane + cell] = np.round(value)

    def _cover(self, left: float, bottom: float, right: float, top: float) -> None:
        """Grow the tables to hold this rectangle, in metres, and a margin."""
        size, (layers, rows, columns) = SIDE * self.resolution, self.tables.shape
        (x, y), margin = self.corner, 0.25 * size
        inside = x + margin < left and right < x + columns * size - margin
        if inside and y + margin < bottom and top < y + rows * size - margin:
            return
        if not all(abs(edge) < 1e9 for edge in (left, bottom, right, top)):
            raise LimitError("a pose or a range is not finite, or lies more than 1e9 m away")
        first = np.floor(np.array([left, bottom]) / size - 0.5).astype(np.int64)
        end = np.floor(np.array([right, top]) / size + 1.5).astype(np.int64)
        old_first = np.array(self._first_tile) if rows else first
        old_end = old_first + np.array([columns, rows])
        first = np.where(first < old_first, first - _GROWTH_IN_TILES, old_first)
        end = np.where(end > old_end, end + _GROWTH_IN_TILES, old_end)
        width, height = (end - first).tolist()
        if width * height * AREA > MAX_MAP_CELLS:
            raise LimitError(
                f"the map would span {width * size:.0f} by {height * size:.0f} m, which is more "
                f"than {MAX_MAP_CELLS:,} cells of {self.resolution:g} m"
            )
        self._check_memory(self.tiles.nbytes + 4 * layers * width * height)
        tables = np.zeros((layers, height, width), dtype=np.int32)
        column, row = old_first - first
        tables[:, row : row + rows, column : column + columns] = self.tables
        self.tables, self._first_tile = tables, (int(first[0]), int(first[1]))

    def _hand_out_spares(self, count: int) -> None:
        """Give each layer its own unused tiles, so that threads need no lock to take one."""
        if count > self._spares.shape[1]:
            self._spares = np.pad(self._spares, ((0, 0), (0, count - self._spares.shape[1])))
        if (count - self._spare_counts).clip(0).sum() > len(self._free):
            self._collect()
        lacking = np.arange(count) >= self._spare_counts[:, None]
        self._spares[:, :count][lacking] = self._take(int(np.count_nonzero(lacking)))
        np.maximum(self._spare_counts, count, out=self._spare_counts)

    def _take(self, count: int) -> AnyArray:
        if count > len(self._free):
            old = len(self.tiles)
            needed = old + count - len(self._free)
            self._check_memory(needed * TILE_BYTES + self.tables.nbytes)
            new = max(needed, min(needed + old // 8, int(self._max_bytes / TILE_BYTES)))
            # In place, because a copy would double the peak memory.
            self.tiles.resize((new, TILE_BYTES), refcheck=False)
            self._owners = np.pad(self._owners, (0, new - old), constant_values=SHARED)
            self._free = np.concatenate([self._free, np.arange(old, new, dtype=np.int32)])
        taken, self._free = self._free[:count], self._free[count:]
        return taken

    def _collect(self) -> None:
        """Free the tiles that no table names. A tile that only one layer names is its own."""
        users = np.bincount(self.tables.ravel(), minlength=len(self.tiles))
        users[0] = 2
        self._owners[self.tables] = np.arange(len(self.tables), dtype=np.int32)[:, None, None]
        self._owners[users != 1] = SHARED
        self._free = np.flatnonzero(users == 0).astype(np.int32)
        self._spare_counts[:] = 0

    def _check_memory(self, size: float) -> None:
        if size > self._max_bytes:
            raise LimitError(f"the map needs more than {self._max_bytes / _MEBIBYTE:g} MiB")


@kernel
def _rays_of(
    points: FloatArray, normals: FloatArray, clear: FloatArray, origin: tuple[float, float]
) -> tuple[FloatArray, float]:
    """The rays (n, 4) that `trace_rays` takes, and the longest one's length."""
    rays, longest = np.zeros((len(points) + len(clear), 4)), 0.0
    for index in range(len(rays)):
        end = points[index] if index < len(points) else clear[index - len(points)]
        back_x, back_y = origin[0] - end[0], origin[1] - end[1]
        length = math.sqrt(back_x * back_x + back_y * back_y) + 1e-9
        rays[index, 0], rays[index, 1], longest = end[0], end[1], max(longest, length)
        if index < len(points):
            rays[index, 2], rays[index, 3] = normals[index, 0], normals[index, 1]
            if normals[index, 0] == 0.0 and normals[index, 1] == 0.0:
                rays[index, 2], rays[index, 3] = back_x / length, back_y / length
    return rays, longest


@kernel
def _bounds(
    poses: FloatArray, rays: FloatArray, origin: tuple[float, float]
) -> tuple[float, float, float, float]:
    """Left, bottom, right and top of `rays` from any of `poses`. NaN if a value is not finite."""
    left, bottom, right, top = math.inf, math.inf, -math.inf, -math.inf
    for pose in poses:
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
        for index in range(-1, len(rays)):
            ahead, aside = origin if index < 0 else (rays[index, 0], rays[index, 1])
            x, y = pose[0] + cos * ahead - sin * aside, pose[1] + sin * ahead + cos * aside
            if not math.isfinite(x + y):
                return math.nan, math.nan, math.nan, math.nan
            left, bottom, right, top = min(left, x), min(bottom, y), max(right, x), max(top, y)
    return left, bottom, right, top
