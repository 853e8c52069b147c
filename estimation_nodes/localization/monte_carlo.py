"""Monte Carlo localisation on one map: scans in the body frame in, poses out."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.se2 import Pose2, between, compose, invert
from estimation_nodes.geometry.se3 import planar_to_pose, planar_to_pose_covariance
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.localization.cloud import LikelihoodTrend, ParticleCloud, around, scattered
from estimation_nodes.localization.clusters import summarize
from estimation_nodes.localization.field import distance_field, free_places
from estimation_nodes.localization.fit import (
    FEWEST_RETURNS,
    ScanFit,
    scan_fit,
    unmapped_share,
    without_early_returns,
)
from estimation_nodes.localization.policy import UpdatePolicy
from estimation_nodes.localization.refinement import Refiner, predict
from estimation_nodes.localization.search import search_map
from estimation_nodes.localization.sensor import SensorModel
from estimation_nodes.localization.settings import LocalizerSettings
from estimation_nodes.localization.watch import LostWatch
from estimation_nodes.readings import GridMap, Pose

Rivals = list[tuple[Pose2, ScanFit]]

_NO_STEP = (0.0, 0.0, 0.0)
_CANDIDATE_SPREAD = np.diag(np.square([0.07, 0.07, 0.025]))
_CANDIDATE_PARTICLES = 600
# The prior belief in the places that a search finds: with no pose at all, when lost, and after.
_FIRST_SHARE, _LOST_SHARE, _CONFIRMING_SHARE = 0.99, 1e-2, 1e-4
# A place is worth particles if its quality is within this of the best known.
_COMPETITIVE = 0.1
# The pose is sharp enough to tell unmapped things from walls below this standard deviation.
_SHARP = 0.3
_FRESH = 0.1
_UNAMBIGUOUS_WEIGHT = 0.9
_MAP_YAW_ERROR = 0.005
# A scan with this support is well explained. So is one where unknown space explains the rest.
_WELL_EXPLAINED, _MUCH_UNMAPPED = 0.7, 0.3


@dataclass(slots=True)
class Localization(Pose):
    """The body's pose in the map at one scan's stamp.

    `correction` is the odometry frame's pose (x, y, yaw) in the map. `fit` is the share of returns
    that lie on the map. `updated` tells whether the scan weighed the particles, and
    `effective_share` is the effective sample size of the last one that did, over the count.
    """

    correction: Pose2
    fit: float
    lost: bool
    updated: bool
    effective_share: float


class PreparedMap:
    """The forms of one map that the filter needs."""

    def __init__(self, grid: GridMap) -> None:
        self.cells, self.field = grid.cells, distance_field(grid)
        self.places = free_places(grid, self.field)
        self.refiner = Refiner(OccupancyGrid.from_map(grid))
        # However well a scan matches, the map itself is only so true.
        self.error = np.diag(np.square([0.5 * grid.resolution] * 2 + [_MAP_YAW_ERROR]))


class MonteCarlo:
    """One run of the filter, from `start` (pose, (3, 3) covariance) or else from anywhere."""

    def __init__(
        self,
        settings: LocalizerSettings,
        prepared: PreparedMap,
        start: tuple[Pose2, FloatArray] | None,
        rng: np.random.Generator,
    ) -> None:
        self.policy = UpdatePolicy(settings.motion.still_updates)
        self.watch = LostWatch(settings.recovery, lost=start is None)
        self.configure(settings, prepared)
        count = settings.particles.max_particles
        if start is None:
            self.cloud = ParticleCloud(scattered(prepared.places, count, rng), rng)
            start = _NO_STEP, np.cov(scattered(prepared.places, 100, rng).T)
        else:
            self.cloud = ParticleCloud(around(np.array([start[0]]), start[1], count, rng), rng)
        self.pose, self._covariance = start
        self.fit, self.updates = ScanFit(1.0, 1.0, 0.0), 0
        self._rng, self._asked_to_search = rng, self.watch.lost
        self._mode_weight, self._other_modes, self._effective_share = 1.0, np.zeros((3, 3)), 1.0
        self._trend = LikelihoodTrend()
        self._odometry: Pose2 | None = None
        self._has_fitted = False
        # Since the last update: the motion by odometry, and where the reported pose then was.
        self._step, self._updated_pose = _NO_STEP, self.pose

    def configure(self, settings: LocalizerSettings, prepared: PreparedMap) -> None:
        """Go on with other settings or another map."""
        self._settings, self._map = settings, prepared
        self._sensor = SensorModel(prepared.field, settings.laser, settings.threads)
        self.watch.settings = settings.recovery

    def resume_from(self, odometry: Pose2) -> None:
        """Take `odometry` as the reading at the present pose."""
        self._odometry = odometry

    def add(self, scan: BodyScan) -> Localization:
        """Follow the odometry to `scan`, and correct by it."""
        motion = self._settings.motion
        step = between(self._odometry or scan.odometry, scan.odometry)
        self._odometry, self._step = scan.odometry, compose(self._step, step)
        self.pose, self._covariance = predict(self.pose, self._covariance, step, motion.alphas)
        moved = self.policy.note_motion(self._step, motion)
        if len(scan.points) < FEWEST_RETURNS:
            return self._report(scan, updated=False)
        updated = self.policy.take_update(scan.frame)
        # A standing robot keeps its pose to the last digit, instead of trembling with the noise.
        # An update ends with a match, and needs one before it only if the pose has grown vague.
        if step != _NO_STEP and not (updated and self._spread() < _FRESH):
            self._refine(scan)
        self.fit = self._fit_of(scan)
        if self._is_off_the_map(scan):
            return self._report(scan, updated=False)
        checked = self.policy.take_check(scan.stamp, updated)
        rivals = self._search(scan) if checked else []
        updated |= self.watch.lost and bool(rivals)
        if updated:
            self._update(scan, rivals, moved)
        if checked:
            self._judge(rivals, moved)
        return self._report(scan, updated)

    def _update(self, scan: BodyScan, rivals: Rivals, moved: bool) -> None:
        """One cycle of the particle filter, after which its heaviest mode is the pose."""
        settings, cloud = self._settings, self.cloud
        trusted = not self.watch.lost and self.fit.agrees(settings.recovery)
        matched_step = between(self._updated_pose, self.pose) if trusted else self._step
        cloud.move(self._step, matched_step, settings.motion)
        if not moved:
            cloud.roughen()
        added = self._add_rivals(rivals)
        evidence = self._mapped_part(scan) if trusted and not added else scan
        log_mean = cloud.weigh(self._sensor.log_likelihoods(cloud.poses, evidence))
        per_beam = math.exp(log_mean / settings.laser.independent_beams)
        random_share = self._trend.random_share(per_beam, settings.particles)
        belief = summarize(cloud.poses, cloud.weights)
        self._effective_share, self.updates = cloud.effective_share, self.updates + 1
        if added or self.updates % settings.particles.resample_interval == 0:
            cloud.resample(belief.bin_weights, settings.particles)
            if random_share:
                cloud.scatter(random_share, self._map.places)

        self.pose, self._covariance = belief.mean, belief.covariance
        self._mode_weight, self._other_modes = belief.weight, belief.others
        self._refine(evidence)
        self.fit = self._fit_of(scan)
        self._step, self._updated_pose = _NO_STEP, self.pose

    def _refine(self, scan: BodyScan) -> None:
        if self._settings.refine_pose:
            refiner = self._map.refiner
            self.pose, self._covariance = refiner.refine(self.pose, self._covariance, scan)

    def _spread(self) -> float:
        return math.sqrt(max(0.0, self._covariance[0, 0] + self._covariance[1, 1]))

    def _fit_of(self, scan: BodyScan) -> ScanFit:
        return scan_fit(self._map.field, self.pose, scan, self._settings.recovery.fit_distance)

    def _is_off_the_map(self, scan: BodyScan) -> bool:
        """Whether a well localised robot has come to where the map ends. That is no kidnap."""
        fit, recovery = self.fit, self._settings.recovery
        self._has_fitted = not self.watch.lost and (
            self._has_fitted or fit.support >= _WELL_EXPLAINED
        )
        if (
            not self._has_fitted
            or fit.support >= _WELL_EXPLAINED
            or fit.conflict > recovery.lost_conflict
        ):
            return False
        field, cells = self._map.field, self._map.cells
        share = unmapped_share(field, cells, self.pose, scan, recovery.fit_distance)
        return share >= max(_MUCH_UNMAPPED, _WELL_EXPLAINED - fit.support)

    def _mapped_part(self, scan: BodyScan) -> BodyScan:
        if self.fit.fit == 1.0 or self._spread() > _SHARP:
            return scan
        distance = self._settings.recovery.fit_distance
        return without_early_returns(self._map.field, self.pose, scan, distance)

    def _search(self, scan: BodyScan) -> Rivals:
        """While the pose is in doubt, the other places where `scan` fits about as well or better."""
        recovery = self._settings.recovery
        self._asked_to_search &= not self.watch.confirmed
        if not (
            (recovery.auto_recovery or self._asked_to_search) and self.watch.wants_search(self.fit)
        ):
            return []
        found = search_map(self._map.field, self._map.places, scan, recovery, self._rng)
        best = max([self.fit.quality, *(fit.quality for _, fit in found)])
        return [(pose, fit) for pose, fit in found if fit.quality >= best - _COMPETITIVE]

    def _add_rivals(self, rivals: Rivals) -> bool:
        # A confirmed pose is not given up for one scan: the watch must first call it lost.
        centres = np.array([pose for pose, fit in rivals if fit.quality >= self.watch.bar])
        if not len(centres) or self.watch.confirmed:
            return False
        poses = around(centres, _CANDIDATE_SPREAD, _CANDIDATE_PARTICLES, self._rng)
        share = _LOST_SHARE if self.watch.lost else _CONFIRMING_SHARE
        self.cloud.mix_in(poses, share if self.updates else _FIRST_SHARE)
        return True

    def _judge(self, rivals: Rivals, moved: bool) -> None:
        best_rival = rivals[0][1] if rivals else None
        self.watch.judge(self.fit, best_rival, self._mode_weight < _UNAMBIGUOUS_WEIGHT, moved)

    def _report(self, scan: BodyScan, updated: bool) -> Localization:
        covariance = self._covariance + self._other_modes + self._map.error
        return Localization(
            scan.stamp,
            self._settings.global_frame_id,
            planar_to_pose(self.pose),
            planar_to_pose_covariance(covariance),
            compose(self.pose, invert(scan.odometry)),
            self.fit.fit,
            self.watch.lost,
            updated,
            self._effective_share,
        )
