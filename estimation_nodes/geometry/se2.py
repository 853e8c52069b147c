"""Angles and planar poses (x, y, yaw). These kernels can be called from Python or other kernels."""

import math
from typing import Any

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel

Pose2 = tuple[float, float, float]


@kernel
def wrap_angle(angle: Any) -> Any:
    """An angle, or an array of them, brought into [-pi, pi). Angles inside are returned exactly."""
    return angle - 2.0 * np.pi * np.floor((angle + np.pi) / (2.0 * np.pi))


@kernel
def compose(first: Pose2, second: Pose2) -> Pose2:
    """The pose `second`, given relative to `first`, in the frame of `first`."""
    cos, sin = math.cos(first[2]), math.sin(first[2])
    return (
        first[0] + cos * second[0] - sin * second[1],
        first[1] + sin * second[0] + cos * second[1],
        wrap_angle(first[2] + second[2]),
    )


@kernel
def between(first: Pose2, second: Pose2) -> Pose2:
    """The pose `second` as seen from `first`."""
    cos, sin = math.cos(first[2]), math.sin(first[2])
    dx, dy = second[0] - first[0], second[1] - first[1]
    return cos * dx + sin * dy, cos * dy - sin * dx, wrap_angle(second[2] - first[2])


@kernel
def invert(pose: Pose2) -> Pose2:
    """The origin as seen from `pose`."""
    return between(pose, (0.0, 0.0, 0.0))


@kernel
def transform_points(pose: Pose2, points: FloatArray) -> FloatArray:
    """`points` (n, 2), given relative to `pose`, in the frame of `pose`."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    moved = np.empty((len(points), 2))
    for index in range(len(points)):
        moved[index, 0] = pose[0] + cos * points[index, 0] - sin * points[index, 1]
        moved[index, 1] = pose[1] + sin * points[index, 0] + cos * points[index, 1]
    return moved
