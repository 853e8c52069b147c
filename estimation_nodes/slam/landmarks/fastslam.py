"""FastSLAM 2.0 (Montemerlo et al. 2003): a particle is a path, with its own matches and map."""

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.filters.kernels.resampling import (
    effective_sample_size,
    normalize_log_weights,
    systematic,
)
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.slam.landmarks import fastslam_kernels
from estimation_nodes.slam.landmarks.calibration import ODOMETRY_TERMS, Calibration
from estimation_nodes.slam.landmarks.ekf import InvariantEkf
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import NO_LABEL, Motion, Path, View
from estimation_nodes.slam.landmarks.particle import Seen
from estimation_nodes.slam.landmarks.records import (
    NEW,
    RECORD_SIZE,
    Rules,
    confirmed_map,
    known_records,
)
from estimation_nodes.slam.landmarks.settings import LandmarkSettings
from estimation_nodes.slam.landmarks.shared_maps import COVARIANCE, MAX_SLOTS, MEAN, SharedMaps

# Every draw stays in its particle's map for good, and few particles are too few to average them
# out, so draws are narrower than the proposal.
_JITTER = 0.7
# On the variances of travel, drift and turning. A map that is given the path cannot shed a lasting
# slip of the wheels afterwards, so distances are left to the sightings.
_DISTRUST = np.array([9.0, 1.0, 1.0])
_CALIBRATION_LANDMARKS = 32
# After so many views the calibration has settled, and one view in so many seconds keeps it so.
_LEARNING_VIEWS, _SETTLED_PERIOD = 500, 0.5


class FastSlam:
    """Maps, or localises in `known`. The estimate is that of the heaviest particle.

    Particles cannot learn constants, so a small EKF over the latest landmarks runs beside them. It
    supplies the calibration, the noise levels, and the doubt that resampling makes them forget.
    """

    def __init__(
        self,
        settings: LandmarkSettings,
        calibration: Calibration,
        known: LandmarkMap | None = None,
        *,
        keep_history: bool = False,
    ) -> None:
        count = settings.particles
        self.calibration, self._known = calibration, known
        self._calibrator = InvariantEkf(
            settings, calibration, known, capacity=_CALIBRATION_LANDMARKS
        )
        self._rules = Rules.of(settings, mapping=known is None)
        self._random = np.random.default_rng(settings.seed)
        self._poses, self._spreads = (
            np.tile(settings.initial_pose, (count, 1)),
            np.zeros((count, 3, 3)),
        )
        self._log_weights, self._weights = np.zeros(count), np.full(count, 1.0 / count)
        self._best, self._scatter = 0, np.zeros((3, 3))
        self._views_to_learn, self._learnt_at = _LEARNING_VIEWS, 0.0
        self.maps = SharedMaps(count)
        # A slot is a landmark's place in every map. Its anchor is where some particle has it.
        self._anchors, self._slot_count = np.full((64, 2), np.inf), 0
        self._free_slots: list[int] = []
        self._slot_of_id: dict[int, int] = {}
        self._named_slots: set[int] = set()
        self._next_label = NO_LABEL - 1
        self._history: list[tuple[AnyArray, ...]] | None = [] if keep_history else None
        if known is not None:
            self._load(known)

    @property
    def pose(self) -> Pose2:
        """x, y, yaw."""
        x, y, yaw = self._poses[self._best].tolist()
        return x, y, yaw

    @property
    def covariance(self) -> FloatArray:
        """The particles' scatter about `pose`, and the small EKF's doubt."""
        return self._scatter + self._calibrator.covariance

    def step(self, motion: Motion, view: View) -> IntArray:
        """Resample if need be, move, and look. Returns the heaviest particle's outcomes."""
        ancestors = self._resample()
        doubt = self.calibration.covariance[:ODOMETRY_TERMS, :ODOMETRY_TERMS]
        noise = motion.noises.T @ _DISTRUST + motion.slopes @ doubt @ motion.slopes.T
        fastslam_kernels.move(self._poses, self._spreads, motion.step, noise)
        self._calibrate(motion, view)
        outcomes = labels = np.empty((len(self._poses), 0), np.int64)
        if len(view.polar):
            outcomes, labels = self._look(view)
            normalize_log_weights(self._log_weights, self._weights)
            self._best = int(self._weights.argmax())
            self._scatter = fastslam_kernels.scatter(self._poses, self._weights, self._best)
        if self._history is not None:
            self._history.append((ancestors, self._poses.copy(), labels))
        return outcomes[self._best]

    def place(self, pose: Pose2, covariance: FloatArray) -> None:
        """Put every particle somewhere else in its map."""
        self._poses[:], self._spreads[:] = pose, covariance
        self._calibrator.place(pose, covariance)

    def landmarks(self) -> LandmarkMap:
        """The heaviest particle's confirmed landmarks, with labels as ids."""
        if self._known is not None:
            return self._known
        leaves = self.maps.leaves_of(self._best, np.arange(self._slot_count))
        covariances = leaves[:, COVARIANCE : COVARIANCE + 4].reshape(-1, 2, 2)
        return confirmed_map(leaves[:, :RECORD_SIZE], leaves[:, MEAN : MEAN + 2], covariances)

    def path(self) -> Path:
        """That of the heaviest particle and its ancestors."""
        particle, poses, labels = self._best, [], []
        for ancestors, all_poses, all_labels in reversed(self._history or ()):
            poses.append(all_poses[particle])
            labels.append(all_labels[particle])
            particle = ancestors[particle] if len(ancestors) else particle
        return Path(np.array(poses[::-1]), np.concatenate(labels[::-1]))

    def _calibrate(self, motion: Motion, view: View) -> None:
        is_due = self._views_to_learn > 0 or view.time - self._learnt_at >= _SETTLED_PERIOD
        if is_due and len(view.ids):
            self._views_to_learn, self._learnt_at = self._views_to_learn - 1, view.time
            self._calibrator.step(motion, view)
        else:
            self._calibrator.move(motion)

    def _resample(self) -> IntArray:
        count = len(self._poses)
        if effective_sample_size(self._weights) >= 0.5 * count:
            return np.empty(0, np.int64)
        ancestors = systematic(self._weights, self._random.random(), count)
        self._best = int(np.argmax(ancestors == self._best))
        self._poses, self._spreads = self._poses[ancestors], self._spreads[ancestors]
        self._log_weights[:], self._weights[:] = 0.0, 1.0 / count
        self.maps.copy(ancestors)
        return ancestors

    def _look(self, view: View) -> tuple[IntArray, IntArray]:
        polar, variances, _ = self.calibration.correct(view.polar, with_doubt=True)
        ids = view.ids.tolist()
        offered = [self._offer(each) for each in ids]
        offers = np.array(offered)
        seen = (polar, variances, view.heights, offers)
        near = self._slots_near(
            view, seen, [slot for slot, label in offered if slot >= 0 and label >= 0]
        )
        self.maps.reserve(len(self._poses) * (len(ids) + len(near)) * self._rules.mapping)
        outcomes, labels, held = fastslam_kernels.look(
            self._poses, self._spreads, self._log_weights, self.maps.store, self._anchors, near,
            view.time, view.mount, view.zone, seen,
            _JITTER * self._random.standard_normal(self._poses.shape), view.loosened(self._rules),
        )  # fmt: skip
        for slot in near[~held].tolist() + offers[~(outcomes == NEW).any(axis=0), 0].tolist():
            if slot >= 0 and slot not in self._named_slots:
                self._anchors[slot] = np.inf
                self._free_slots.append(slot)
        return outcomes, labels

    def _slots_near(self, view: View, seen: Seen, named: list[int]) -> IntArray:
        if len(named) == len(view.ids):
            return np.array(named)
        doubt = self._spreads[self._best] + self._scatter
        near = fastslam_kernels.slots_near(
            self._anchors[: self._slot_count], compose(self.pose, view.mount), doubt, seen,
            view.zone[0], self._rules.gate,
        )  # fmt: skip
        return np.union1d(near, named) if named else near

    def _offer(self, identity: int) -> tuple[int, int]:
        """The slot and label of this identity, or for a new landmark without one."""
        if identity < 0:
            self._next_label -= 1
            return self._take_slot(), self._next_label + 1
        slot = self._slot_of_id.get(identity, -1)
        if slot < 0 and (slot := self._take_slot()) >= 0:
            self._slot_of_id[identity] = slot
            self._named_slots.add(slot)
        return slot, identity

    def _take_slot(self) -> int:
        if self._free_slots:
            return self._free_slots.pop()
        if self._slot_count == MAX_SLOTS or not self._rules.mapping:
            return -1
        if self._slot_count == len(self._anchors):
            self._anchors = np.concatenate([self._anchors, np.full_like(self._anchors, np.inf)])
        self._slot_count += 1
        return self._slot_count - 1

    def _load(self, known: LandmarkMap) -> None:
        self.maps.fill(
            np.hstack([known_records(known), known.positions, known.covariances.reshape(-1, 4)])
        )
        self._anchors, self._slot_count = known.positions.copy(), len(known)
        self._slot_of_id = {identity: slot for slot, identity in enumerate(known.ids.tolist())}
        self._named_slots = set(range(len(known)))
