"""The pose of every scan, kept relative to keyframes so that it follows the optimisation."""

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, transform_points, wrap_angle
from estimation_nodes.slam.graph.frontend import Leg
from estimation_nodes.slam.mapper import MappedPath
from estimation_nodes.slam.posegraph.spaces import Planar

# A scan is placed from the `anchors` at both ends of its leg, `share` of the way along it.
_SCAN = np.dtype(
    [
        ("stamp", "<i8"),
        ("anchors", "<i8", 2),
        ("offsets", "<f8", (2, 3)),
        ("share", "<f8"),
        ("covariance", "<f4", (3, 3)),
        ("fit", "<f4"),
    ]
)


class ScanPath:
    """Beyond `limit` scans, if there is one, every second scan is forgotten."""

    def __init__(self, limit: int | None = None) -> None:
        self._scans = np.empty(1024, _SCAN)
        self._limit = limit
        self._count = self._leg_start = 0

    def add(self, stamp: int, anchor: int, leg: Leg) -> None:
        """A scan at the present end of a `leg` that starts from `anchor`."""
        if self._limit is not None and self._count >= self._limit:
            self._count, self._leg_start = (self._count + 1) // 2, (self._leg_start + 1) // 2
            self._scans[: self._count] = self._scans[: 2 * self._count : 2].copy()
        if self._count == len(self._scans):
            self._scans = np.concatenate([self._scans, np.empty_like(self._scans)])
        self._scans[self._count] = (stamp, anchor, leg.offset, leg.way, leg.covariance, leg.fit)
        self._count += 1

    def end_leg(self, anchor: int, old_anchor: Pose2, way: float) -> None:
        """The leg ends at the new `anchor`, from which the old one is seen at `old_anchor`."""
        leg = self._scans[self._leg_start : self._count]
        leg["anchors"][:, 1] = anchor
        leg["offsets"][:, 1, :2] = transform_points(old_anchor, leg["offsets"][:, 0, :2].copy())
        leg["offsets"][:, 1, 2] += old_anchor[2]
        leg["share"] = np.minimum(leg["share"] / way, 1.0)
        self._leg_start = self._count

    def anchors(self) -> IntArray:
        """The keyframes whose covariances the path needs."""
        return np.unique(self._scans["anchors"][: self._count, 0])

    def fits(self) -> tuple[IntArray, FloatArray]:
        """The scans' stamps, and the share of each that lay on the local map."""
        scans = self._scans[: self._count]
        return scans["stamp"].copy(), scans["fit"].astype(float)

    def resolve(self, poses: FloatArray, covariances: FloatArray) -> MappedPath:
        """The path, given the keyframes' `poses` (n, 3) and `covariances` in their own axes."""
        scans = self._scans[: self._count]
        start, end = (_placed(poses, scans, side) for side in (0, 1))
        change = end - start
        change[:, 2] = wrap_angle(change[:, 2].copy())
        placed = start + scans["share"][:, None] * change
        placed[:, 2] = wrap_angle(placed[:, 2].copy())

        anchors = scans["anchors"][:, 0]
        from_anchor, from_body = _turns(poses[anchors]), _turns(placed)
        lever = start[:, :2] - poses[anchors, :2]
        from_anchor[:, 0, 2], from_anchor[:, 1, 2] = -lever[:, 1], lever[:, 0]
        spread = from_anchor @ covariances[anchors] @ from_anchor.transpose(0, 2, 1)
        spread += from_body @ scans["covariance"] @ from_body.transpose(0, 2, 1)
        return MappedPath(scans["stamp"].copy(), placed, spread)


def _placed(poses: FloatArray, scans: AnyArray, side: int) -> FloatArray:
    anchors = poses[scans["anchors"][:, side]]
    return anchors + (_turns(anchors) @ scans["offsets"][:, side, :, None])[:, :, 0]


def _turns(poses: FloatArray) -> FloatArray:
    turns = np.tile(np.eye(3), (len(poses), 1, 1))
    turns[:, :2, :2] = Planar().rotations(poses)
    return turns
