"""How likely a scan is from each of many poses (Probabilistic Robotics, 6.3 and 6.4)."""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel, kernel_with, run_in_slices
from estimation_nodes.filters.kernels.resampling import systematic
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.localization.field import FAR, LEVEL, Field, cast_ray, level_at, to_cells
from estimation_nodes.localization.settings import LaserSettings

# Random returns are spread over a room's size, not over the scanner's range: a scanner that
# reaches further is no surer of what it sees nearby.
_CLUTTER_RANGE = 10.0
_LEAST_DENSITY = 1e-6
_FULL_WEIGHT_RANGE = 4.0
_BEAMS_WORTH_THREADS = 1_000_000


class SensorModel:
    """The likelihood field or the beam model, on one map.

    The errors of neighbouring beams are far from independent, so the sum of their log likelihoods
    is scaled down to `independent_beams`.
    """

    def __init__(self, field: Field, settings: LaserSettings, threads: int = 1) -> None:
        self.field, self._settings, self._threads = field, settings, threads
        self._clutter = max(settings.z_rand / _CLUTTER_RANGE, _LEAST_DENSITY)
        # A wall's place is known no better than to its cell.
        self._sigma = max(settings.sigma_hit, 0.5 * field.resolution)
        self._peak = settings.z_hit / (self._sigma * math.sqrt(2.0 * math.pi))
        distances = np.minimum(np.arange(FAR + 1) * LEVEL, settings.laser_likelihood_max_dist)
        hit = self._peak * np.exp(-0.5 * (distances / self._sigma) ** 2)
        self._table = np.log(hit + self._clutter)

    def log_likelihoods(self, poses: FloatArray, scan: BodyScan) -> FloatArray:
        """(n,) for `poses` (n, 3) of the body in the map, up to a common constant."""
        settings, sums = self._settings, np.zeros(len(poses))
        if settings.laser_model_type == "beam":
            beams = spread_evenly(_beams_of(scan), settings.max_beams)
            mixture = (self._peak, self._sigma, settings.z_short, settings.lambda_short)
            floors = (self._clutter, max(settings.z_max, _LEAST_DENSITY))

            def work(start: int, stop: int) -> None:
                part, out = poses[start:stop], sums[start:stop]
                _sum_beams(self.field, part, scan.origin, beams, mixture, floors, out)
        else:
            beams = self._unskipped(poses, telling_points(scan, settings.max_beams))

            def work(start: int, stop: int) -> None:
                sum_field(self.field, poses[start:stop], beams, self._table, sums[start:stop])

        if len(poses) * len(beams) < _BEAMS_WORTH_THREADS:
            work(0, len(poses))
        else:
            run_in_slices(work, len(poses), self._threads)
        return sums * min(1.0, settings.independent_beams / max(1, len(beams)))

    def _unskipped(self, poses: FloatArray, points: FloatArray) -> FloatArray:
        settings = self._settings
        if not (settings.do_beamskip and settings.laser_model_type == "likelihood_field_prob"):
            return points
        near = _count_near(self.field, poses, points, settings.beam_skip_distance / LEVEL)
        kept = near > settings.beam_skip_threshold * len(poses)
        if len(points) - kept.sum() >= settings.beam_skip_error_threshold * len(points):
            return points
        return points[kept]


def spread_evenly(rows: AnyArray, count: int) -> AnyArray:
    """At most `count` of `rows`, evenly spaced."""
    if len(rows) <= count:
        return rows
    return rows[np.arange(len(rows) // 2, count * len(rows), len(rows)) // count]


def telling_points(scan: BodyScan, count: int) -> FloatArray:
    """At most `count` returns, spread along the walls: the many on a near object say little."""
    if len(scan.points) <= count:
        return scan.points
    return scan.points.take(systematic(range_weights(scan.points, scan.origin), 0.5, count), axis=0)


@kernel
def range_weights(points: FloatArray, origin: tuple[float, float]) -> FloatArray:
    """How much of the scene each of `points` (n, 2) stands for: its range, up to a limit."""
    weights = np.empty(len(points))
    for beam in range(len(points)):
        x, y = points[beam, 0] - origin[0], points[beam, 1] - origin[1]
        weights[beam] = min(math.sqrt(x * x + y * y), _FULL_WEIGHT_RANGE) + 1e-9
    return weights


def _beams_of(scan: BodyScan) -> FloatArray:
    """(n, 4): direction x and y, range, and 1 for a return or 0 for none."""
    rays = scan.points - scan.origin
    ranges = np.maximum(np.hypot(rays[:, 0], rays[:, 1]), 1e-9)[:, None]
    returns = np.hstack([rays / ranges, ranges, np.ones_like(ranges)])
    misses = np.hstack([scan.misses, np.tile((scan.max_range, 0.0), (len(scan.misses), 1))])
    return np.vstack([returns, misses])


@kernel_with(fastmath={"reassoc", "contract"})
def sum_field(
    field: Field, poses: FloatArray, points: FloatArray, table: FloatArray, sums: FloatArray
) -> None:
    """For each pose, the sum of `table` at the levels under `points` (m, 2) of the body frame.

    This is the filter's hot loop. Cells are found first, in single precision and without branches,
    so that the compiler does eight beams at once.
    """
    levels, count = field.levels.reshape(-1), len(points)
    height, width = np.float32(field.levels.shape[0]), np.float32(field.levels.shape[1])
    stride, zero = np.int32(field.levels.shape[1]), np.float32(0.0)
    xs, ys = np.empty(count, np.float32), np.empty(count, np.float32)
    cells, outside = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for beam in range(count):
        xs[beam], ys[beam] = points[beam, 0], points[beam, 1]
    for index in range(len(poses)):
        at = to_cells(field, poses[index, 0], poses[index, 1], poses[index, 2])
        column, row = np.float32(at[0]), np.float32(at[1])
        cos, sin = np.float32(at[2]), np.float32(at[3])
        for beam in range(count):
            x, y = column + cos * xs[beam] - sin * ys[beam], row + sin * xs[beam] + cos * ys[beam]
            inside = (x >= zero) & (x < width) & (y >= zero) & (y < height)
            cells[beam] = np.int32(y if inside else zero) * stride + np.int32(x if inside else zero)
            outside[beam] = 0 if inside else FAR
        total = 0.0
        for beam in range(count):
            total += table[np.uint8(levels[cells[beam]] | outside[beam])]
        sums[index] = total


@kernel
def _count_near(field: Field, poses: FloatArray, points: FloatArray, limit: float) -> FloatArray:
    counts = np.zeros(len(points))
    for index in range(len(poses)):
        column, row, cos, sin = to_cells(field, poses[index, 0], poses[index, 1], poses[index, 2])
        for beam in range(len(points)):
            x, y = points[beam, 0], points[beam, 1]
            level = level_at(field.levels, column + cos * x - sin * y, row + sin * x + cos * y)
            counts[beam] += level < limit
    return counts


@kernel
def _sum_beams(
    field: Field,
    poses: FloatArray,
    origin: tuple[float, float],
    beams: FloatArray,
    mixture: tuple[float, float, float, float],
    floors: tuple[float, float],
    sums: FloatArray,
) -> None:
    peak, sigma, z_short, decay = mixture
    clutter, lost_return = floors
    for index in range(len(poses)):
        column, row, cos, sin = to_cells(field, poses[index, 0], poses[index, 1], poses[index, 2])
        column += cos * origin[0] - sin * origin[1]
        row += sin * origin[0] + cos * origin[1]
        total = 0.0
        for beam in range(len(beams)):
            x, y, measured = beams[beam, 0], beams[beam, 1], beams[beam, 2]
            returned = beams[beam, 3] > 0.0
            # Beyond four sigma, the distance to the obstacle no longer matters.
            limit = measured + 4.0 * sigma if returned else measured
            expected = cast_ray(field, column, row, cos * x - sin * y, sin * x + cos * y, limit)
            density = peak * math.exp(-0.5 * ((measured - expected) / sigma) ** 2)
            if returned and measured < expected:
                density += z_short * decay * math.exp(-decay * measured)
            total += math.log(density + (clutter if returned else lost_return))
        sums[index] = total
