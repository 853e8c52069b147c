"""A view is one scan or cloud as a range image: it tells which places were empty at that time."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se3 import invert_matrix
from estimation_nodes.readings import Scan

# EMPTY was seen through. SILENT gave no echo, as free space does, but also what is dark and far.
UNSEEN, SHADOWED, OCCUPIED, EMPTY, SILENT = range(5)

_CLOUD_COLUMNS, _CLOUD_ROWS = 360, 90
_MAX_WINDOW = 24


@dataclass(frozen=True, slots=True)
class View:
    """`ranges` (rows, columns) is how far each direction is clear, or NaN where that is unknown.

    Column k looks along `first_angle + k * step`. Rows span the elevations from straight down to
    straight up. `pose` (4, 4) takes points from the sensor to the fixed frame.
    """

    stamp: int
    pose: FloatArray
    ranges: FloatArray
    first_angle: float
    step: float
    reach: float

    def look_at(self, points: FloatArray, margin: float, angle: float = 0.0) -> AnyArray:
        """What the view saw at `points` (n, 3), give or take `margin` metres and `angle` radians."""
        to_sensor = invert_matrix(self.pose)
        local = points @ to_sensor[:3, :3].T + to_sensor[:3, 3]
        return _look(local, self.ranges, self.first_angle, self.step, self.reach, margin, angle)

    def distances(self, points: FloatArray) -> FloatArray:
        """From the sensor to `points`, seen from above."""
        return np.hypot(points[:, 0] - self.pose[0, 3], points[:, 1] - self.pose[1, 3])


def view_scan(scan: Scan, pose: FloatArray, max_range: float) -> tuple[View, FloatArray]:
    """The view of a sound scan, and its returns (n, 3) in the fixed frame."""
    reach = float(min(max_range, scan.range_max))
    ranges = np.array(scan.ranges, dtype=float)
    ranges[~((ranges >= scan.range_min) & (ranges > 0.0))] = np.nan
    beams = np.flatnonzero(ranges < reach * (1.0 - 1e-6))
    angles = scan.angle_min + beams * scan.angle_increment
    local = ranges[beams, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    first, step = float(scan.angle_min), float(scan.angle_increment)
    view = View(scan.stamp, pose, np.minimum(ranges, reach)[None], first, step, reach)
    return view, local @ pose[:3, :2].T + pose[:3, 3]


def view_cloud(stamp: int, local: FloatArray, solid: AnyArray, pose: FloatArray) -> View:
    """The view of the points `local` (n, 3) in the sensor's frame, of which `solid` block it."""
    ranges = _project(local, solid)
    step = math.tau / _CLOUD_COLUMNS
    return View(stamp, pose, ranges, -math.pi + step / 2, step, math.inf)


@kernel
def _row(x: float, y: float, z: float, rows: int) -> int:
    if rows == 1:
        return 0
    return min(rows - 1, int((math.atan2(z, math.hypot(x, y)) / math.pi + 0.5) * rows))


@kernel
def _project(local: FloatArray, solid: AnyArray) -> FloatArray:
    ranges = np.full((_CLOUD_ROWS, _CLOUD_COLUMNS), np.nan)
    farthest = np.zeros(_CLOUD_COLUMNS)
    lowest, highest = _CLOUD_ROWS, -1
    for index in range(len(local)):
        x, y, z = local[index, 0], local[index, 1], local[index, 2]
        row, distance = _row(x, y, z, _CLOUD_ROWS), math.sqrt(x * x + y * y + z * z)
        column = int((math.atan2(y, x) / math.tau + 0.5) * _CLOUD_COLUMNS) % _CLOUD_COLUMNS
        farthest[column] = max(farthest[column], distance)
        lowest, highest = min(lowest, row), max(highest, row)
        if solid[index] and not ranges[row, column] < distance:
            ranges[row, column] = distance
    # Clouds leave out the rays without a return. Trust those as far as their column saw anything.
    for row in range(lowest, highest + 1):
        for column in range(_CLOUD_COLUMNS):
            if math.isnan(ranges[row, column]) and farthest[column] > 0.0:
                # Negative marks "clear so far, but nothing there".
                ranges[row, column] = -farthest[column]
    return ranges


@kernel
def _look(
    local: FloatArray,
    ranges: FloatArray,
    first_angle: float,
    step: float,
    reach: float,
    margin: float,
    angle: float,
) -> AnyArray:
    rows, columns = ranges.shape
    turn = round(math.tau / abs(step))
    verdicts = np.full(len(local), UNSEEN, np.int8)
    for index in range(len(local)):
        x, y, z = local[index, 0], local[index, 1], local[index, 2]
        distance = math.sqrt(x * x + y * y + (z * z if rows > 1 else 0.0))
        if not 0.0 < distance < reach:
            continue
        slack = margin + angle * distance
        centre = round((math.atan2(y, x) - first_angle) / step)
        window = min(int(slack / (distance * abs(step))) + 1, _MAX_WINDOW)
        row = _row(x, y, z, rows)
        clear = echoes = blocked = unknown = hit = 0
        for beam in range(centre - window, centre + window + 1):
            for near_row in range(max(row - 1, 0), min(row + 2, rows)):
                seen = ranges[near_row, beam % turn] if beam % turn < columns else np.nan
                if math.isnan(seen):
                    unknown += near_row == row
                elif abs(seen) > distance + slack:
                    clear += near_row == row
                    echoes += near_row == row and seen < reach
                elif seen < 0.0 or seen >= reach:
                    unknown += near_row == row
                elif seen < distance - slack:
                    blocked += 1
                else:
                    hit += 1
        if hit:
            verdicts[index] = OCCUPIED
        elif blocked:
            verdicts[index] = SHADOWED
        elif clear > 2 * unknown:
            verdicts[index] = EMPTY if echoes == clear else SILENT
    return verdicts
