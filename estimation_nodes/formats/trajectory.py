"""A path through time, as arrays."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.geometry.se3 import PLANAR_ENTRIES
from estimation_nodes.readings import Odometry, Pose

__all__ = ["Trajectory"]


@dataclass(frozen=True)
class Trajectory:
    """`stamps` (n,) in nanoseconds, and `poses` (n, 7) as x y z qx qy qz qw in `frame`.

    `covariances` (n, 3, 3) are over x, y and yaw, where they are known.
    """

    stamps: IntArray
    poses: FloatArray
    covariances: FloatArray | None = None
    frame: str = "map"

    @classmethod
    def from_planar(
        cls,
        stamps: Sequence[int] | IntArray,
        planar: Sequence[Sequence[float]] | FloatArray,
        covariances: FloatArray | None = None,
        frame: str = "map",
    ) -> "Trajectory":
        """From (n, 3) poses x, y, yaw."""
        x, y, yaw = np.asarray(planar, dtype=float).reshape(-1, 3).T
        zero = np.zeros_like(x)
        poses = np.column_stack([x, y, zero, zero, zero, np.sin(yaw / 2), np.cos(yaw / 2)])
        return cls(np.asarray(stamps, dtype=np.int64), poses, covariances, frame)

    @classmethod
    def from_estimates(cls, estimates: Iterable[Pose | Odometry]) -> "Trajectory":
        """From a stream of estimates, none of which is kept as an object."""
        stamps, poses, covariances = array("q"), array("d"), bytearray()
        frame = "map"
        for estimate in estimates:
            full = estimate.covariance if isinstance(estimate, Pose) else estimate.pose_covariance
            stamps.append(estimate.stamp)
            poses.extend(estimate.pose)
            covariances += full[PLANAR_ENTRIES].tobytes()
            frame = estimate.frame
        return cls(
            np.array(stamps, dtype=np.int64),
            np.array(poses, dtype=float).reshape(-1, 7),
            np.frombuffer(covariances).reshape(-1, 3, 3),
            frame,
        )

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def positions(self) -> FloatArray:
        """(n, 3) in metres."""
        return self.poses[:, :3]

    @property
    def yaws(self) -> FloatArray:
        """(n,) headings in radians."""
        x, y, z, w = self.poses[:, 3:].T
        return np.arctan2(2.0 * (w * z + x * y), w * w + x * x - y * y - z * z)

    def take(self, rows: AnyArray | slice) -> "Trajectory":
        """The poses at these indices, or where this mask is true."""
        covariances = None if self.covariances is None else self.covariances[rows]
        return Trajectory(self.stamps[rows], self.poses[rows], covariances, self.frame)
