"""Conversions between the forms of a rigid motion, outside kernels.

A pose is (x, y, z, qx, qy, qz, qw), a matrix is homogeneous (4, 4), and a planar pose is (x, y, yaw).
"""

import math
from collections.abc import Sequence

import numpy as np
from transforms3d import euler, quaternions

from estimation_nodes.arrays import FloatArray

IDENTITY_POSE = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
# Where the covariance over x, y and yaw lies in a pose's flat (36,) covariance.
PLANAR_ENTRIES = np.array([0, 1, 5, 6, 7, 11, 30, 31, 35])


def pose_to_matrix(pose: Sequence[float]) -> FloatArray:
    """The quaternion need not have unit length; a zero one counts as no rotation."""
    matrix = np.eye(4)
    matrix[:3, :3] = quaternions.quat2mat((pose[6], pose[3], pose[4], pose[5]))
    matrix[:3, 3] = pose[:3]
    return matrix


def matrix_to_pose(matrix: FloatArray) -> tuple[float, ...]:
    """The inverse of `pose_to_matrix`."""
    w, x, y, z = quaternions.mat2quat(matrix[:3, :3]).tolist()
    return (*matrix[:3, 3].tolist(), x, y, z, w)


def invert_matrix(matrix: FloatArray) -> FloatArray:
    """The opposite motion."""
    inverse = np.eye(4)
    inverse[:3, :3] = matrix[:3, :3].T
    inverse[:3, 3] = -matrix[:3, :3].T @ matrix[:3, 3]
    return inverse


def euler_to_pose(
    x: float, y: float, z: float, roll: float, pitch: float, yaw: float
) -> tuple[float, ...]:
    """Roll, pitch and yaw turn about the fixed x, y and z axes, in that order (REP 103)."""
    qw, qx, qy, qz = euler.euler2quat(roll, pitch, yaw).tolist()
    return float(x), float(y), float(z), qx, qy, qz, qw


def planar_to_pose(planar: Sequence[float] | FloatArray) -> tuple[float, ...]:
    """A planar pose as a level pose at height zero."""
    half = 0.5 * planar[2]
    return float(planar[0]), float(planar[1]), 0.0, 0.0, 0.0, math.sin(half), math.cos(half)


def pose_to_planar(pose: Sequence[float]) -> tuple[float, float, float]:
    """Position and heading, seen from above."""
    x, y, _, qx, qy, qz, qw = pose
    return x, y, math.atan2(2.0 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz)


def matrix_to_planar(matrix: FloatArray) -> tuple[float, float, float]:
    """Position and heading, seen from above."""
    return float(matrix[0, 3]), float(matrix[1, 3]), math.atan2(matrix[1, 0], matrix[0, 0])


def planar_to_pose_covariance(covariance: FloatArray) -> FloatArray:
    """A (3, 3) covariance over x, y and yaw as the flat (36,) of a pose."""
    full = np.zeros(36)
    full[PLANAR_ENTRIES] = np.ravel(covariance)
    return full


def pose_to_planar_covariance(covariance: FloatArray) -> FloatArray:
    """The (3, 3) block over x, y and yaw of a pose's flat (36,) covariance."""
    return np.ravel(covariance)[PLANAR_ENTRIES].reshape(3, 3)


def interpolate_pose(
    first: Sequence[float], second: Sequence[float], share: float
) -> tuple[float, ...]:
    """The pose `share` of the way from `first` to `second`, which have unit quaternions."""
    cosine = sum(a * b for a, b in zip(first[3:], second[3:], strict=True))
    angle = math.acos(min(1.0, abs(cosine)))
    near, far = 1.0 - share, share
    if angle > 1e-6:
        near, far = (math.sin(weight * angle) / math.sin(angle) for weight in (near, far))
    far = math.copysign(far, cosine)
    return (
        *(a + share * (b - a) for a, b in zip(first[:3], second[:3], strict=True)),
        *(near * a + far * b for a, b in zip(first[3:], second[3:], strict=True)),
    )
