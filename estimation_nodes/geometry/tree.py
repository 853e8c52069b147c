"""The transform tree: where each frame is in any other, at any recent time."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import TransformError
from estimation_nodes.geometry.se3 import interpolate_pose, invert_matrix, pose_to_matrix

MAX_FRAMES = 10_000
MAX_SAMPLES = 50_000
MAX_OFFSET = 1e9
# Samples that stay a whole history behind the newest for this many nanoseconds outvote it.
_OUTVOTED_AFTER = 1_000_000_000


@dataclass
class _Edge:
    """A frame's poses in its parent, in stamp order. A static edge has one pose and no stamp."""

    parent: str
    stamps: list[int] = field(default_factory=list)
    poses: list[tuple[float, ...]] = field(default_factory=list)
    pinned: bool = False
    behind_since: int | None = None


class TransformTree:
    """Keeps `history` seconds of each moving transform. Stamps are integer nanoseconds.

    `version` changes whenever the answer to a look-up between rigidly linked frames may change, so
    that callers can keep such answers.
    """

    def __init__(self, history: float = 30.0) -> None:
        self.version = 0
        self._history = round(history * 1e9)
        self._edges: dict[str, _Edge] = {}

    def add(self, parent: str, child: str, pose: Sequence[float], stamp: int | None = None) -> bool:
        """Store the pose (x, y, z, qx, qy, qz, qw) of `child` in `parent`; static without a stamp.

        Returns False, and stores nothing, for a pose that is not finite or would close a loop.
        """
        length = math.hypot(*pose[3:])
        if not (1e-6 < length < math.inf and math.hypot(*pose[:3]) < MAX_OFFSET):
            return False
        pose = (*pose[:3], *(part / length for part in pose[3:]))
        edge = self._edges.get(child)
        if edge is not None and edge.pinned:
            return True
        if edge is None or edge.parent != parent or stamp is None or not edge.stamps:
            full = edge is None and len(self._edges) >= MAX_FRAMES
            if full or not parent or not child or child in self.lineage(parent):
                return False
            self._edges[child] = _Edge(parent, [] if stamp is None else [stamp], [pose])
            self.version += 1
        else:
            self._insert(edge, stamp, pose)
        return True

    def pin(self, parent: str, child: str, pose: Sequence[float]) -> None:
        """Store a static transform that later calls of `add` do not replace."""
        if not self.add(parent, child, pose):
            raise TransformError(f"the transform '{parent}' -> '{child}' is not finite, or a loop")
        self._edges[child].pinned = True

    def lookup(
        self, target: str, source: str, stamp: int | None = None, tolerance: float = 0.0
    ) -> FloatArray:
        """The (4, 4) matrix that takes points from `source` to `target`; the newest without a stamp.

        Samples are interpolated. Up to `tolerance` seconds outside them the nearest one serves.
        Otherwise `TransformError` names the frames and the offset in time.
        """
        up, down = self._path(target, source)
        return invert_matrix(self._chain(down, stamp, tolerance)) @ self._chain(
            up, stamp, tolerance
        )

    def linked(self, target: str, source: str) -> bool:
        """Whether some chain of transforms joins the two frames."""
        return self.lineage(target)[-1] == self.lineage(source)[-1]

    def newest_stamp(self, target: str, source: str) -> int | None:
        """The last time that the whole chain covers, or None if it is static."""
        up, down = self._path(target, source)
        edges = (self._edges[frame] for frame in up + down)
        return min((edge.stamps[-1] for edge in edges if edge.stamps), default=None)

    def parents(self) -> dict[str, str]:
        """Each known frame's parent."""
        return {child: edge.parent for child, edge in self._edges.items()}

    def lineage(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on up to the root."""
        frames = [frame]
        while (edge := self._edges.get(frames[-1])) is not None:
            frames.append(edge.parent)
        return frames

    def clear_moving(self) -> None:
        """Forget all but the static transforms."""
        self._edges = {child: edge for child, edge in self._edges.items() if not edge.stamps}
        self.version += 1

    def _insert(self, edge: _Edge, stamp: int, pose: tuple[float, ...]) -> None:
        stamps, poses = edge.stamps, edge.poses
        index = len(stamps) if stamp > stamps[-1] else bisect_left(stamps, stamp)
        if index < len(stamps) and stamps[index] == stamp:
            poses[index] = pose
            return
        stamps.insert(index, stamp)
        poses.insert(index, pose)
        # After a wild stamp or a clock that was set back, "the newest" would stay in the future.
        if stamps[-1] - stamp <= self._history:
            edge.behind_since = None
        elif edge.behind_since is None or stamp < edge.behind_since:
            edge.behind_since = stamp
        elif stamp - edge.behind_since >= _OUTVOTED_AFTER:
            del stamps[index + 1 :], poses[index + 1 :]
            edge.behind_since = None
        # Ages count from this sample, not the newest, so that one wild stamp cannot empty the edge.
        if index >= 2 and stamp - stamps[0] > 2 * self._history > stamp - stamps[index - 1]:
            old = bisect_left(stamps, stamp - self._history) - 1
            del stamps[:old], poses[:old]
        if len(stamps) > MAX_SAMPLES:
            del stamps[: MAX_SAMPLES // 2], poses[: MAX_SAMPLES // 2]

    def _path(self, target: str, source: str) -> tuple[list[str], list[str]]:
        """The frames from `source`, and from `target`, up to below their common ancestor."""
        up, down = self.lineage(source), self.lineage(target)
        if up[-1] != down[-1]:
            raise TransformError(f"no transform links frame '{source}' to frame '{target}'")
        while up and down and up[-1] == down[-1]:
            del up[-1], down[-1]
        return up, down

    def _chain(self, frames: list[str], stamp: int | None, tolerance: float) -> FloatArray:
        matrix = np.eye(4)
        for frame in frames:
            matrix = pose_to_matrix(self._pose_at(frame, stamp, tolerance)) @ matrix
        return matrix

    def _pose_at(self, child: str, stamp: int | None, tolerance: float) -> tuple[float, ...]:
        edge = self._edges[child]
        if stamp is None or not edge.stamps:
            return edge.poses[-1]
        index = bisect_left(edge.stamps, stamp)
        if 0 < index < len(edge.stamps) and edge.stamps[index] != stamp:
            before, after = edge.stamps[index - 1], edge.stamps[index]
            share = (stamp - before) / (after - before)
            return interpolate_pose(edge.poses[index - 1], edge.poses[index], share)
        index = min(index, len(edge.stamps) - 1)
        offset = (stamp - edge.stamps[index]) / 1e9
        if abs(offset) > tolerance:
            side = "after the newest" if offset > 0 else "before the oldest"
            raise TransformError(
                f"the stamp is {abs(offset):.3f} s {side} transform '{edge.parent}' -> '{child}'"
            )
        return edge.poses[index]
