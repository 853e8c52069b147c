"""Finding the robot again when its sightings have stopped fitting the map."""

import math
from collections.abc import Callable

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.jacobians import swing
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import View
from estimation_nodes.slam.landmarks.records import MATCHED, OUTLIER, UNMAPPED

# Views that fit badly before a search, and before the next one without identities.
_PATIENCE, _RETRY = 3, 10
_MEMORY_SECONDS = 5.0
_FEWEST_ANONYMOUS, _MOST_SEARCHED = 4, 3000
_WORST_YAW = 0.3
_VAGUE = (5.0, 5.0, 1.0)


class Relocator:
    """Fits the latest sightings rigidly to the map: by identity, or in a known map by shape."""

    def __init__(self, calibration: Calibration, mapping: bool) -> None:
        self._calibration, self._mapping = calibration, mapping
        self._streak = 0
        self._named: dict[int, tuple[float, complex, float]] = {}

    @property
    def is_lost(self) -> bool:
        """Whether sightings have not fitted for a good while."""
        return self._streak >= _RETRY

    def check(
        self, view: View, outcomes: IntArray, pose: Pose2, landmarks: Callable[[], LandmarkMap]
    ) -> tuple[Pose2, FloatArray] | None:
        """Note how a view from `pose` went. May return a better pose, and its covariance."""
        fates, ids = outcomes.tolist(), view.ids.tolist()
        failed = sum(
            (fate == OUTLIER and (each >= 0 or not self._mapping))
            or (fate == UNMAPPED and each < 0)
            for fate, each in zip(fates, ids, strict=True)
        )
        if failed <= 2 * fates.count(MATCHED):
            if MATCHED in fates:
                self._streak, self._named = 0, {}
            return None
        self._streak += 1
        polar, variances, _ = self._calibration.correct(view.polar)
        x, y, yaw = compose(pose, view.mount)
        points = complex(x, y) + polar[:, 0] * np.exp(1j * (yaw + polar[:, 1]))
        # Three times the sensor's own variance, for the errors of the map and of the calibration.
        blurs = 3.0 * (variances[:, 0] + variances[:, 1] * polar[:, 0] ** 2)
        self._named = {k: v for k, v in self._named.items() if view.time - v[0] < _MEMORY_SECONDS}
        for seen in np.flatnonzero(view.ids >= 0):
            self._named[ids[seen]] = (view.time, points[seen], blurs[seen])
        if self._streak >= _PATIENCE and len(self._named) >= 2:
            known = landmarks()
            rows = known.rows_of(np.array(list(self._named)))
            _, points, blurs = (
                np.array(each)[rows >= 0] for each in zip(*self._named.values(), strict=True)
            )
            found = _fit(points, known.positions[rows[rows >= 0]] @ [1.0, 1j], blurs, pose)
        elif self._streak % _RETRY == _PATIENCE and not self._mapping:
            found = _search(points, blurs, landmarks().positions, pose)
        else:
            return None
        if not found:
            return None
        self._streak, self._named = 0, {}
        # The fit is relative to a map that is itself uncertain. A vague pose leaves it to the next
        # sightings to tie the two together, and does not pass for a fix that would bend the map.
        return found[0], found[1] + self._mapping * np.diag(np.square(_VAGUE))


def _fit(
    points: AnyArray, targets: AnyArray, blurs: FloatArray, pose: Pose2
) -> tuple[Pose2, FloatArray] | None:
    """Move `pose` as `points` must move to lie on `targets`. Points are complex numbers."""
    if len(points) < 2:
        return None
    weights = 1.0 / blurs
    centre, goal = (np.average(each, weights=weights) for each in (points, targets))
    inertia = weights @ np.abs(points - centre) ** 2
    angle = float(np.angle(weights @ ((targets - goal) * np.conj(points - centre))))
    turn = np.exp(1j * angle)
    misfits = np.abs(goal + turn * (points - centre) - targets) ** 2 * weights
    if misfits.max() > 9.0:
        kept = misfits < misfits.max()
        return _fit(points[kept], targets[kept], blurs[kept], pose) if kept.sum() >= 3 else None
    if inertia * _WORST_YAW**2 < 1.0:
        return None
    arm = turn * (complex(pose[0], pose[1]) - centre)
    covariance = np.diag([1.0 / weights.sum(), 1.0 / weights.sum(), 1.0 / inertia])
    swing(covariance, arm.real, arm.imag)
    yaw = math.remainder(pose[2] + angle, 2.0 * math.pi)
    return (float((goal + arm).real), float((goal + arm).imag), yaw), covariance


def _search(
    points: AnyArray, blurs: FloatArray, positions: FloatArray, pose: Pose2
) -> tuple[Pose2, FloatArray] | None:
    """Lay two far-apart points on each pair of landmarks as far apart, and count the other hits."""
    if len(points) < _FEWEST_ANONYMOUS or len(positions) > _MOST_SEARCHED:
        return None
    from scipy.spatial import KDTree

    nearest = np.argsort(blurs)[:12]
    points, blurs, targets = points[nearest], blurs[nearest], positions @ [1.0, 1j]
    gaps = np.abs(points[:, None] - points)
    first, second = np.unravel_index(gaps.argmax(), gaps.shape)
    slack, tree = 2.0 * math.sqrt(blurs[first] + blurs[second]), KDTree(positions)
    pairs = tree.query_pairs(gaps.max() + slack, output_type="ndarray")
    lengths = np.abs(targets[pairs[:, 0]] - targets[pairs[:, 1]])
    pairs = pairs[lengths > max(gaps.max() - slack, 0.0)][:20_000]
    if not len(pairs):
        return None
    start, end = targets[np.concatenate([pairs, pairs[:, ::-1]])].T[:, :, None]
    turns = np.exp(1j * np.angle((end - start) * np.conj(points[second] - points[first])))
    laid = 0.5 * (start + end) + turns * (points - 0.5 * (points[first] + points[second]))
    distances, rows = tree.query(np.stack([laid.real, laid.imag], axis=2))
    hits = distances**2 < 4.0 * blurs
    counts = hits.sum(axis=1)
    best = int(counts.argmax())
    if (
        counts[best] < max(_FEWEST_ANONYMOUS, 0.7 * len(points))
        or (counts == counts[best]).sum() > 1
    ):
        return None
    return _fit(points[hits[best]], targets[rows[best, hits[best]]], blurs[hits[best]], pose)
