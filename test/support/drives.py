"""Short drives among straight walls, with known truth, for the lidar mapping tests."""

import math
from itertools import pairwise

import numpy as np

from estimation_nodes.geometry.se2 import between, compose, wrap_angle
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose, pose_to_matrix
from estimation_nodes.lidar.outline import make_outline
from estimation_nodes.readings import SECOND, Scan, Transform, Transforms
from estimation_nodes.slam.estimator import LidarSlam
from estimation_nodes.slam.settings import SlamSettings

START = 100 * SECOND
PERIOD = SECOND // 10


def walls_along(*corners):
    return np.array(list(pairwise(corners)), dtype=float)


ROOM = np.vstack(
    [
        walls_along(
            (-3.02, -2.01), (7.03, -2.01), (7.03, 3.02), (5.5, 5.01), (-3.02, 5.01), (-3.02, -2.01)
        ),
        walls_along((1.5, 1.2), (2.6, 1.2), (2.6, 2.0), (1.5, 2.0), (1.5, 1.2)),
    ]
)
CORRIDOR = np.vstack([walls_along((-200, y), (200, y)) for y in (-1.02, 1.23)])


def cast(walls, origin, directions):
    """The distance along each of `directions` (n, 2) to the nearest wall."""
    start, along = walls[:, 0] - origin, walls[:, 1] - walls[:, 0]
    dx, dy = directions[:, :1], directions[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        cross = dx * along[:, 1] - dy * along[:, 0]
        distance = (start[:, 0] * along[:, 1] - start[:, 1] * along[:, 0]) / cross
        share = (start[:, 0] * dy - start[:, 1] * dx) / cross
    hit = (distance > 0) & (share >= 0) & (share <= 1)
    return np.where(hit, distance, np.inf).min(axis=1, initial=np.inf)


def outline_at(pose, walls=ROOM, beams=360):
    """A noise-free full turn from the body's origin."""
    angles = np.linspace(-math.pi, math.pi, beams, endpoint=False)
    seen = np.column_stack([np.cos(angles + pose[2]), np.sin(angles + pose[2])])
    ranges = cast(walls, pose[:2], seen)
    angles, ranges = angles[ranges < 20], ranges[ranges < 20]
    return make_outline(np.column_stack([np.cos(angles), np.sin(angles)]) * ranges[:, None])


def poses_of(*legs):
    """From (count, travel, turn) legs, each step of which is one scan."""
    poses = [(0.0, 0.0, 0.0)]
    for count, travel, turn in legs:
        for _ in range(count):
            poses.append(compose(poses[-1], (travel, 0.0, turn)))
    return poses


TOUR = poses_of((40, 0.1, 0.0), (16, 0.05, 0.1), (24, 0.1, 0.0), (16, 0.05, 0.1), (30, 0.1, 0.0))


def drifting(step):
    return 1.05 * step[0], step[1], 1.05 * step[2] + 0.03 * step[0]


def wheels_of(poses, error=drifting):
    wheels = [poses[0]]
    for first, second in pairwise(poses):
        wheels.append(compose(wheels[-1], error(between(first, second))))
    return wheels


def records_of(
    poses=TOUR,
    walls=ROOM,
    wheels=None,
    mount=(0.1, 0.0, 0.2, 0.0, 0.0, 0.0),
    angles=(-2.0, 2.0),
    beams=240,
    range_max=12.0,
    noise=0.01,
):
    """Records of /tf_static, /tf and /scan. `beams` may be a function of the scan's number."""
    random, on_body = np.random.default_rng(1), euler_to_pose(*mount)
    link = Transform(START, "base_link", "laser", on_body)
    records = [("/tf_static", START, Transforms(START, [link], static=True))]
    for index, (pose, wheel) in enumerate(zip(poses, wheels or wheels_of(poses), strict=True)):
        stamp = START + index * PERIOD
        scanner = pose_to_matrix(planar_to_pose(pose)) @ pose_to_matrix(on_body)
        fan, step = np.linspace(*angles, beams(index) if callable(beams) else beams, retstep=True)
        directions = np.column_stack([np.cos(fan), np.sin(fan)]) @ scanner[:2, :2].T
        ranges = cast(walls, scanner[:2, 3], directions) + random.normal(0, noise, len(fan))
        ranges = np.where(ranges < range_max, ranges, np.inf).astype(np.float32)
        body = Transform(stamp, "odom", "base_link", planar_to_pose(wheel))
        records.append(("/tf", stamp, Transforms(stamp, [body])))
        records.append(
            ("/scan", stamp, Scan(stamp, "laser", angles[0], step, 0.05, range_max, ranges))
        )
    return records


def scans_in(records):
    return [reading for topic, _, reading in records if topic == "/scan"]


def mapped(records, overlap=False, **parameters):
    """A finished `LidarSlam`."""
    defaults = {"method": "fastslam", "scan_topic": "/scan", "particles": 8, "threads": 1}
    slam = LidarSlam(SlamSettings.from_parameters(defaults | parameters), overlap)
    for topic, _, reading in records:
        slam.add(topic, reading)
    slam.finish()
    return slam


def worst_errors(poses, truth):
    """The largest error in position and in heading."""
    offsets = np.asarray(poses) - truth
    return np.hypot(*offsets[:, :2].T).max(), np.abs(wrap_angle(offsets[:, 2])).max()


def occupied_points(grid):
    rows, columns = np.nonzero(grid.cells == 100)
    return (np.column_stack([columns, rows]) + 0.5) * grid.resolution + grid.origin[:2]


def cell_at(grid, x, y):
    column, row = (
        math.floor((at - low) / grid.resolution)
        for at, low in zip((x, y), grid.origin, strict=False)
    )
    inside = 0 <= row < grid.cells.shape[0] and 0 <= column < grid.cells.shape[1]
    return grid.cells[row, column] if inside else -1


def distances_to(walls, points):
    along, offsets = walls[:, 1] - walls[:, 0], points[:, None] - walls[:, 0]
    share = ((offsets * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
    return np.linalg.norm(offsets - share[..., None] * along, axis=2).min(axis=1)
