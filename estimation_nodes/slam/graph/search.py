"""The wide search for a scan's place in a submap, by branch and bound as in Hess et al. 2016."""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.readings import GridMap

CELL = 0.2
_LEVELS = 5
# What a point earns on a wall, beside one, where nothing was seen, and in free space.
_WALL, _BESIDE, _UNSEEN, _FREE = 100, 70, 20, 0
_LEAST_SCORE = 0.6 * _WALL
# A place is ambiguous if another, this many cells or turns away, scores this share of it.
_APART, _RIVAL_SHARE = 4, 0.93


class SearchRaster:
    """A submap in coarse cells. Level k holds the best score within squares of 2^k cells."""

    def __init__(self, submap: GridMap) -> None:
        factor = max(1, round(CELL / submap.resolution))
        self._cell = factor * submap.resolution
        rows, columns = (-(-size // factor) for size in submap.cells.shape)
        fine = np.full((rows * factor, columns * factor), -1, dtype=np.int8)
        fine[: len(submap.cells), : submap.cells.shape[1]] = submap.cells
        coarse = fine.reshape(rows, factor, -1).max(axis=1).reshape(rows, columns, -1).max(axis=2)
        margin = 1 << _LEVELS
        coarse = np.pad(coarse, margin, constant_values=-1)
        self._corner = np.array(submap.origin[:2]) - margin * self._cell

        walls = coarse > 50
        beside = np.roll(_widened(_widened(walls, 1), 1), (1, 1), axis=(0, 1))
        scores = np.select([walls, beside, coarse < 0], [_WALL, _BESIDE, _UNSEEN], _FREE)
        levels = [scores.astype(np.uint8)]
        for level in range(_LEVELS - 1):
            levels.append(_widened(levels[-1], 1 << level))
        self._levels = np.array(levels)

    def search(
        self, points: FloatArray, low: FloatArray, high: FloatArray, yaw: float, turn: float
    ) -> Pose2 | None:
        """The one pose at which `points` (n, 2) fit, or None if there is none or more than one.

        Its position lies between `low` and `high` (2,), and its heading within `turn` of `yaw`.
        """
        step = self._cell / max(float(np.percentile(np.hypot(*points.T), 80)), 2.0)
        half = math.ceil(min(turn, math.pi) / step)
        angles = yaw + step * np.arange(-half, half + 1)
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        x, y = points.T
        placed = np.stack([cos * x - sin * y, sin * x + cos * y], axis=2) + (low - self._corner)
        cells = np.floor(placed / self._cell).astype(np.int64)
        columns, rows = (np.ceil((high - low) / self._cell).astype(int) + 1).tolist()

        allowed = np.ones(len(angles), dtype=np.bool_)
        least = int(_LEAST_SCORE * len(points))
        score, index, column, row = _best(self._levels, cells, columns, rows, least, allowed, 0, 0)
        if index < 0:
            return None
        elsewhere = np.cos(angles - angles[index]) < math.cos(_APART * step)
        least = int(_RIVAL_SHARE * score)
        if _best(self._levels, cells, columns, rows, least, elsewhere, column, row)[1] >= 0:
            return None
        return low[0] + column * self._cell, low[1] + row * self._cell, float(angles[index])


def _widened(image: AnyArray, shift: int) -> AnyArray:
    """Each cell becomes the largest of itself and those `shift` further along either axis."""
    image = np.maximum(image, np.roll(image, -shift, axis=0))
    return np.maximum(image, np.roll(image, -shift, axis=1))


@kernel
def _best(
    levels: AnyArray,
    cells: AnyArray,
    columns: int,
    rows: int,
    least: int,
    allowed: AnyArray,
    taken_column: int,
    taken_row: int,
) -> tuple[int, int, int, int]:
    """The score, turn, column and row of the best shift of `cells` (turns, n, 2) above `least`.

    The turn is -1 if there is none. Turns that are not `allowed` keep away from the taken shift.
    """
    best = (least, -1, 0, 0)
    stack = np.empty((4 * _LEVELS, 3), dtype=np.int64)
    side = 1 << (_LEVELS - 1)
    for count in range(len(cells)):
        # From the middle outwards, because a good score found early prunes the rest.
        turn = len(cells) // 2 + ((count + 1) // 2 if count % 2 else -(count // 2))
        for top in range(((columns + side - 1) // side) * ((rows + side - 1) // side)):
            top_row, top_column = divmod(top, (columns + side - 1) // side)
            stack[0, 0], stack[0, 1], stack[0, 2] = _LEVELS - 1, top_column * side, top_row * side
            size = 1
            while size:
                size -= 1
                level, column, row = stack[size, 0], stack[size, 1], stack[size, 2]
                if column >= columns or row >= rows:
                    continue
                score = _score(levels[level], cells[turn], column, row, best[0])
                if score <= best[0]:
                    continue
                if level:
                    for child in range(4):
                        stack[size, 0] = level - 1
                        stack[size, 1] = column + ((child & 1) << (level - 1))
                        stack[size, 2] = row + ((child >> 1) << (level - 1))
                        size += 1
                elif (
                    allowed[turn] or max(abs(column - taken_column), abs(row - taken_row)) > _APART
                ):
                    best = (score, turn, column, row)
    return best


@kernel
def _score(image: AnyArray, cells: AnyArray, column: int, row: int, least: int) -> int:
    """The sum of `image` at the shifted `cells`. Stops once it cannot exceed `least`."""
    possible = _WALL * len(cells)
    for index in range(len(cells)):
        x, y = cells[index, 0] + column, cells[index, 1] + row
        if 0 <= y < image.shape[0] and 0 <= x < image.shape[1]:
            possible -= _WALL - np.int64(image[np.uint64(y), np.uint64(x)])  # type: ignore[assignment]
        else:
            possible -= _WALL - _UNSEEN
        if possible <= least:
            break
    return possible
