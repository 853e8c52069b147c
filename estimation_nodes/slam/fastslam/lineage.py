"""Where the particles have been, and where each scan lies between their updates."""

from array import array

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, between, compose, wrap_angle
from estimation_nodes.slam.mapper import MappedPath

_PRUNE_EVERY = 256


class Lineage:
    """Keeps one pose for each update on which all living particles agree, and all for the rest."""

    def __init__(self) -> None:
        self._stamps, self._scans, self._update_scans = array("q"), array("d"), array("q")
        self._settled, self._covariances = array("d"), array("d")
        self._poses: list[FloatArray] = []
        self._parents: list[IntArray] = []

    def __len__(self) -> int:
        return len(self._stamps)

    def add_scan(self, stamp: int, tracked: Pose2, way: float) -> None:
        """Record a scan's pose by lidar odometry, and the `way` so far, which never decreases."""
        self._stamps.append(stamp)
        self._scans.extend((*tracked, way))

    def add_update(
        self, scan: int, poses: FloatArray, parents: IntArray, covariance: FloatArray
    ) -> None:
        """Record the particles at scan number `scan`, and which of the last ones each came from."""
        self._update_scans.append(scan)
        self._covariances.frombytes(covariance.tobytes())
        self._poses.append(poses)
        self._parents.append(parents)
        if len(self._update_scans) % _PRUNE_EVERY == 0:
            self._prune()

    def path(self, particle: int) -> MappedPath:
        """The pose at every scan along the ancestors of one of the last update's particles."""
        recent = self._ancestors(particle, len(self._poses))
        anchors = np.concatenate([np.array(self._settled), recent.ravel()]).reshape(-1, 3)
        scans = np.array(self._scans).reshape(-1, 4)
        updates = np.array(self._update_scans, dtype=np.int64)
        latest = np.searchsorted(updates, np.arange(len(scans)), side="right") - 1
        covariances = np.array(self._covariances).reshape(-1, 3, 3)[latest]
        stamps = np.array(self._stamps, dtype=np.int64)
        return MappedPath(stamps, _place_scans(scans, updates, anchors), covariances)

    def _ancestors(self, particle: int, count: int) -> FloatArray:
        poses = np.empty((count, 3))
        for update in reversed(range(count)):
            poses[update] = self._poses[update][particle]
            particle = self._parents[update][particle]
        return poses

    def _prune(self) -> None:
        living = np.arange(len(self._poses[-1]))
        for update in reversed(range(len(self._poses))):
            living = self._parents[update][living]
            if living.min() == living.max():
                self._settled.frombytes(self._ancestors(int(living[0]), update).tobytes())
                del self._poses[:update], self._parents[:update]
                return


@kernel
def _place_scans(scans: FloatArray, update_scans: IntArray, anchors: FloatArray) -> FloatArray:
    """Blend the poses that the updates before and after a scan give it, by the way travelled."""
    poses = np.empty((len(scans), 3))
    update = 0
    for index in range(len(scans)):
        if update + 1 < len(update_scans) and update_scans[update + 1] <= index:
            update += 1
        following = min(update + 1, len(update_scans) - 1)
        scan, first, second = (
            scans[index],
            scans[update_scans[update]],
            scans[update_scans[following]],
        )
        early, late = (
            _seen_from(anchors[update], first, scan),
            _seen_from(anchors[following], second, scan),
        )
        share = (
            (scan[3] - first[3]) / max(second[3] - first[3], 1e-9) if following > update else 0.0
        )
        poses[index, 0] = early[0] + share * (late[0] - early[0])
        poses[index, 1] = early[1] + share * (late[1] - early[1])
        poses[index, 2] = wrap_angle(early[2] + share * wrap_angle(late[2] - early[2]))
    return poses


@kernel
def _seen_from(anchor: FloatArray, at_anchor: FloatArray, scan: FloatArray) -> Pose2:
    step = between((at_anchor[0], at_anchor[1], at_anchor[2]), (scan[0], scan[1], scan[2]))
    return compose((anchor[0], anchor[1], anchor[2]), step)
