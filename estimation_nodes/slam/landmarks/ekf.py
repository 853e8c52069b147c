"""EKF-SLAM in the invariant form (Barrau and Bonnabel 2015), which also learns the calibration.

A plain EKF gains information on the heading of the whole map, which no sighting holds, and so
grows overconfident. This one does not. It stores the plain covariance all the same, so that moving
costs O(n) and looking O(n²) for n landmarks.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dsyr2, dsyrk

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.slam.landmarks import ekf_kernels
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.ekf_kernels import HEAD
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import NO_LABEL, Motion, Path, View
from estimation_nodes.slam.landmarks.records import (
    MATCHED,
    MISSING_HITS,
    NEW,
    RECORD_SIZE,
    SEEN,
    Rules,
    confirmed_map,
    known_records,
    labels_of,
    note_hit,
    open_record,
)
from estimation_nodes.slam.landmarks.settings import LandmarkSettings

# Spare landmarks cost time in every update, and growing costs a copy.
_GROWTH = 16


class InvariantEkf:
    """Maps, or localises in `known`. Beyond `capacity` landmarks, it forgets the stalest.

    `labels` are those of the latest step's sightings. `on_forget` gets each confirmed one lost.
    """

    def __init__(
        self,
        settings: LandmarkSettings,
        calibration: Calibration,
        known: LandmarkMap | None = None,
        *,
        capacity: int | None = None,
        on_forget: Callable[[LandmarkMap], object] | None = None,
        keep_history: bool = False,
    ) -> None:
        self.calibration, self._on_forget = calibration, on_forget
        self.labels = np.empty(0, np.int64)
        self._known, self._capacity = known, capacity or settings.max_landmarks
        self._rules = Rules.of(settings, mapping=known is None)
        self._state = np.concatenate([settings.initial_pose, calibration.terms])
        self._covariance = np.zeros((HEAD, HEAD))
        self._covariance[3:, 3:] = calibration.covariance
        self._records = np.empty((0, RECORD_SIZE)) if known is None else known_records(known)
        self._count, self._next_label = len(self._records), NO_LABEL - 1
        self._fixed = np.empty((0, 2, 2)) if known is None else known.covariances.copy()
        self._history: list[tuple[Pose2, IntArray]] | None = [] if keep_history else None
        self._resize(0)

    @property
    def pose(self) -> Pose2:
        """x, y, yaw."""
        x, y, yaw = self._state[:3].tolist()
        return x, y, yaw

    @property
    def covariance(self) -> FloatArray:
        """Of the pose."""
        return self._covariance[:3, :3].copy()

    def step(self, motion: Motion, view: View) -> IntArray:
        """Move, then look. Returns the outcome of each sighting."""
        state, covariance, noises = self._state, self._covariance, self.move(motion)
        sightings = self.calibration.correct(view.polar)
        outcomes, rows, firsts, jacobians, innovations, spread = ekf_kernels.find_pairs(
            state, covariance, self._positions, self._fixed, self._records[: self._count],
            view.mount, sightings, view.heights, view.ids, view.loosened(self._rules),
        )  # fmt: skip
        if len(firsts):
            variances = sightings[1][outcomes == MATCHED]
            evidence = ekf_kernels.weigh(jacobians, innovations, spread, variances, noises)
            self.calibration.learn_noise(*evidence)
            rank = ekf_kernels.correct(state, covariance, firsts, jacobians, innovations, spread)
            dsyrk(-1.0, rank[:-2].T, 1.0, covariance.T, lower=True, overwrite_c=True)
            if self._rules.mapping:
                dsyr2(1.0, rank[-2], rank[-1], lower=True, a=covariance.T, overwrite_a=True)
            ekf_kernels.complete_rows(covariance, 0, HEAD)
        self.labels = labels_of(self._records, rows, outcomes)
        if self._rules.mapping:
            self._tend_map(view, outcomes, rows, sightings[1])
        if self._history is not None:
            self._history.append((self.pose, self.labels))
        return outcomes

    def move(self, motion: Motion) -> FloatArray:
        """Only move. Returns the motion's noises in the map's axes."""
        slopes, noises = motion.slopes.copy(), motion.noises.copy()
        ekf_kernels.predict(self._state, self._covariance, motion.step, slopes, noises)
        return noises

    def place(self, pose: Pose2, covariance: FloatArray) -> None:
        """Put the robot somewhere else in the map."""
        self._state[:3] = pose
        self._covariance[:3] = self._covariance[:, :3] = 0.0
        self._covariance[:3, :3] = covariance

    def landmarks(self) -> LandmarkMap:
        """The confirmed landmarks, with labels as ids."""
        return self._map_of(np.arange(self._count)) if self._known is None else self._known

    def path(self) -> Path:
        """The poses as they were estimated at the time."""
        poses, labels = zip(*self._history or (), strict=True)
        return Path(np.array(poses), np.concatenate(labels))

    def _map_of(self, rows: IntArray) -> LandmarkMap:
        states = HEAD + 2 * rows[:, None] + np.arange(2)
        covariances = self._covariance[states[:, [[0, 0], [0, 1]]], states[:, [[0, 1], [1, 1]]]]
        return confirmed_map(self._records[rows], self._state[states], covariances)

    def _tend_map(
        self, view: View, outcomes: IntArray, rows: IntArray, variances: FloatArray
    ) -> None:
        for row in ekf_kernels.review(
            self._records[: self._count], self._positions, compose(self.pose, view.mount),
            view.time, view.zone, outcomes, rows, view.heights, variances, self._rules,
        ):  # fmt: skip
            self._remove(row)
        new = [seen for seen, outcome in enumerate(outcomes.tolist()) if outcome == NEW]
        if not new:
            return
        polar, variances, slopes = self.calibration.correct(view.polar)
        for seen in new:
            label = int(view.ids[seen])
            if label < 0:
                label, self._next_label = self._next_label, self._next_label - 1
            row = self._free_row()
            sighting = polar[seen], variances[seen], slopes[seen]
            ekf_kernels.augment(
                self._state, self._covariance, HEAD + 2 * row, view.mount, *sighting
            )
            open_record(self._records[row], float(label), view.time, self._rules)
            note_hit(self._records[row], view.time, view.heights[seen], variances[seen, 0])
            self.labels[seen] = label

    def _free_row(self) -> int:
        if self._count == self._capacity:
            stalest = int(np.argmin(self._records[: self._count, SEEN]))
            if self._on_forget and self._records[stalest, MISSING_HITS] == 0:
                self._on_forget(self._map_of(np.array([stalest])))
            self._remove(stalest)
        elif self._count == len(self._records):
            self._resize(min(_GROWTH, self._capacity - self._count))
        self._count += 1
        return self._count - 1

    def _remove(self, row: int) -> None:
        """Marginalise a landmark out, by moving the last one into its place."""
        self._count -= 1
        gap, last = (slice(HEAD + 2 * each, HEAD + 2 * each + 2) for each in (row, self._count))
        covariance = self._covariance
        ekf_kernels.complete_rows(covariance, last.start, last.stop)
        self._records[row], self._state[gap] = self._records[self._count], self._state[last]
        covariance[gap] = covariance[last]
        covariance[:, gap] = covariance[:, last]
        covariance[last] = covariance[:, last] = 0.0

    def _resize(self, more: int) -> None:
        self._records = np.pad(self._records, ((0, more), (0, 0)))
        self._state = np.pad(self._state, (0, 2 * more))
        self._covariance = np.pad(self._covariance, (0, 2 * more))
        in_state = self._state[HEAD:].reshape(-1, 2)
        self._positions = in_state if self._known is None else self._known.positions.copy()
        self.calibration.terms = self._state[3:HEAD]
        self.calibration.covariance = self._covariance[3:HEAD, 3:HEAD]
