"""A small flat with exact scans, for tests of localisation."""

import math
from itertools import pairwise

import numpy as np

from estimation_nodes.geometry.se2 import between, compose, transform_points
from estimation_nodes.geometry.se3 import (
    euler_to_pose,
    planar_to_pose,
    pose_to_matrix,
    pose_to_planar,
)
from estimation_nodes.localization import Localizer, LocalizerSettings
from estimation_nodes.readings import SECOND, GridMap, Scan, Transform, Transforms

_OUTLINES = [
    [(0, 0), (12, 0), (12, 5), (9, 8), (3, 8), (3, 6), (0, 6), (0, 0)],
    [(5, 3), (7, 3), (7, 4), (5, 4.8), (5, 3)],
    [(2, 0), (2, 0.7)],
    [(12, 2), (11, 2)],
    [(6, 8), (6, 7.2), (7, 7.2)],
]
# Off the cells' edges, so that a wall lies in the middle of its cells.
WALLS = np.array([pair for each in _OUTLINES for pair in pairwise(each)]) + 0.025
UPRIGHT = (0.1, 0.0, 0.2, 0.0, 0.0, 0.0)
START = 100 * SECOND


def flat_map(yaw=0.0):
    """Walls in free space. The grid is turned by `yaw`; the walls stay where they are."""
    origin = compose((6.0, 4.0, yaw), (-8.0, -8.0, 0.0))
    cells = np.zeros((320, 320), np.int8)
    points = np.vstack([np.linspace(first, last, 1500) for first, last in WALLS])
    columns, rows = (
        (transform_points(between(origin, (0.0, 0.0, 0.0)), points) / 0.05).astype(int).T
    )
    cells[rows, columns] = 100
    return GridMap(0, "map", 0.05, origin, cells)


def scan_at(pose, stamp, mount=UPRIGHT, first=-2.0, last=2.0, beams=180, frame="laser"):
    matrix = pose_to_matrix(planar_to_pose(pose)) @ pose_to_matrix(euler_to_pose(*mount))
    angles = np.linspace(first, last, beams)
    dx, dy = (matrix[:2, :2] @ [np.cos(angles), np.sin(angles)])[:, :, None]
    (ax, ay), (ex, ey) = (WALLS[:, 0] - matrix[:2, 3]).T, (WALLS[:, 1] - WALLS[:, 0]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        ranges = (ax * ey - ay * ex) / (dx * ey - dy * ex)
        along = (ax * dy - ay * dx) / (dx * ey - dy * ex)
    ranges = np.where((ranges > 0) & (along >= 0) & (along <= 1), ranges, np.inf).min(axis=1)
    return Scan(stamp, frame, first, angles[1] - first, 0.05, 20.0, ranges.astype(np.float32))


def lap(count, phase=0.0):
    """Poses about 6 cm apart, around the block in the middle."""
    return [
        (
            6 + 3.2 * math.cos(t),
            3.8 + 2.2 * math.sin(t),
            math.atan2(2.2 * math.cos(t), -3.2 * math.sin(t)),
        )
        for t in phase + 0.022 * np.arange(count)
    ]


def link(stamp, pose):
    return Transforms(stamp, [Transform(stamp, "odom", "base_link", planar_to_pose(pose))])


def mounted(mount=UPRIGHT, frame="laser"):
    return Transforms(START, [Transform(0, "base_link", frame, euler_to_pose(*mount))], True)


def drifting(step):
    return 1.05 * step[0], step[1], 0.95 * step[2] + 0.03 * abs(step[0])


def records(path, wheels=drifting, mount=UPRIGHT, **scanner):
    """(topic, arrival, reading) at 10 Hz. Odometry misses steps over a metre: those are kidnaps."""
    odometry, made = (3.0, -2.0, 1.0), [("/tf_static", START, mounted(mount))]
    for index, pose in enumerate(path):
        step, stamp = between(path[max(0, index - 1)], pose), START + index * SECOND // 10
        if any(step) and math.hypot(*step[:2]) < 1.0:
            odometry = compose(odometry, wheels(step))
        made.append(("/tf", stamp, link(stamp, odometry)))
        made.append(("/scan", stamp, scan_at(pose, stamp, mount, **scanner)))
    return made


def parameters(start=None, **others):
    chosen = {"base_frame_id": "base_link", "scan_topic": "/scan", **others}
    if start is not None:
        names = ("initial_pose.x", "initial_pose.y", "initial_pose.yaw")
        chosen |= dict(zip(names, map(float, start), strict=True), set_initial_pose=True)
    return chosen


def localizer(start=None, grid=None, **others):
    settings = LocalizerSettings.from_parameters(parameters(start, **others))
    return Localizer(settings, grid or flat_map())


def feed(estimator, made):
    return [each for topic, _, reading in made for each in estimator.add(topic, reading)]


def errors(estimates, path):
    """Each estimate's distance from the truth."""
    pairs = zip(estimates, path, strict=True)
    return np.array([math.dist(pose_to_planar(each.pose)[:2], pose[:2]) for each, pose in pairs])
