"""The Rao-Blackwellised particle filter: a pose and an occupancy grid for each particle."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.errors import LimitError
from estimation_nodes.filters.kernels.resampling import (
    effective_sample_size,
    normalize_log_weights,
    systematic,
)
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.matcher import Matches, match_layers
from estimation_nodes.lidar.odometry import TrackedPose, held_open, step_information
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.settings import SlamSettings

_REACH = 0.3
# Beams share the map's errors, so a scan counts as far fewer independent points than it has.
_MOST_POINTS = 180
_INFORMATION_SHARE = 0.25
_LIKELIHOOD_SHARE = 0.09
# Matches start this share of the wheels' noise apart, to find the other optima that lie nearby.
_START_SCATTER = np.array([0.5, 0.5, 0.1])
# The leader keeps its place, and the published pose its calm, until another weighs this much more.
_LEAD_TO_TAKE_OVER = 2.0


@dataclass(frozen=True, slots=True)
class Update:
    """`modes` (n, 3) are the matched poses, and `parents` (n,) their particles one update earlier.

    `covariance` is about the leader's pose, `fit` the leader's, and `effective_share` is taken
    before resampling. `refusal` says why the scan could not be drawn into the maps, if so.
    """

    modes: FloatArray
    parents: IntArray
    leader: int
    covariance: FloatArray
    fit: float
    effective_share: float
    entropy: float
    refusal: str


class GridParticles:
    """All particles start at `pose`. The leader is the one whose path and map are reported."""

    def __init__(self, settings: SlamSettings, pose: Pose2) -> None:
        count = settings.particles
        self.grids = OccupancyGrid(settings.resolution, count, settings.max_map_memory)
        self.leader = 0
        self._settings = settings
        self._random = np.random.default_rng(settings.seed)
        self._poses = np.tile(pose, (count, 1))
        self._log_weights, self._weights = np.zeros(count), np.full(count, 1.0 / count)

    def update(self, step: Pose2, tracked: TrackedPose, outline: Outline) -> Update:
        """Move by the lidar odometry's `step`, which ended at `tracked`, and take the scan."""
        parents = self._resample()
        share = _MOST_POINTS / max(len(outline.points), _MOST_POINTS)
        matches, spreads = self._propose(step, tracked, outline, share)
        # Along an open direction a scan fits best where the map already is, not where the robot is.
        self._weigh(matches.costs * (share if tracked.open_directions is None else 0.0))
        refusal = self._draw(outline)
        weights, leader = self._weights, self.leader
        return Update(
            matches.poses,
            parents,
            leader,
            self._scatter(matches.poses[leader]) + spreads[leader],
            float(matches.fits[leader]),
            effective_sample_size(weights) / len(weights),
            float(-weights @ self._log_weights),
            refusal,
        )

    def _resample(self) -> IntArray:
        count = len(self._weights)
        if effective_sample_size(self._weights) >= self._settings.resample_threshold * count:
            return np.arange(count)
        parents = systematic(self._weights, self._random.random(), count)
        self.grids.select(parents)
        self.leader = int(np.argmax(np.where(parents == self.leader, 2.0, self._weights[parents])))
        self._poses = self._poses[parents]
        self._log_weights[:] = 0.0
        return parents

    def _propose(
        self, step: Pose2, tracked: TrackedPose, outline: Outline, share: float
    ) -> tuple[Matches, FloatArray]:
        """Draw each pose from the Gaussian about its match. Returns those and their covariances.

        The leader draws no noise. So where scans say nothing, the reported path is the odometry's.
        """
        settings, count = self._settings, len(self._poses)
        wheels = step_information(step, settings.wheel_noise)
        before, after = self._random.standard_normal((2, count, 3))
        before[self.leader] = after[self.leader] = 0.0
        guesses = _moved(self._poses, step) + _START_SCATTER * before / np.sqrt(wheels.diagonal())
        priors = np.broadcast_to(wheels, (count, 3, 3))
        if tracked.open_directions is not None:
            priors = held_open(wheels, tracked.open_directions, guesses[:, 2])
        reach = max(_REACH, 2.0 * settings.resolution)
        matches = match_layers(
            self.grids, outline, guesses, priors, reach, settings.match_sigma, settings.threads
        )
        failed = matches.fits * len(outline.points) < settings.minimum_score
        matches.poses[failed], matches.information[failed] = guesses[failed], 0.0
        matches.costs[failed] = matches.costs.max()
        information = share * _INFORMATION_SHARE * matches.information + wheels
        spreads = np.asarray(np.linalg.inv(information), dtype=float)
        self._poses = matches.poses + (np.linalg.cholesky(spreads) @ after[..., None])[..., 0]
        return matches, spreads

    def _weigh(self, costs: FloatArray) -> None:
        self._log_weights -= _LIKELIHOOD_SHARE / self._settings.likelihood_smoothing * costs
        normalize_log_weights(self._log_weights, self._weights)
        heaviest = int(np.argmax(self._weights))
        if self._weights[heaviest] > _LEAD_TO_TAKE_OVER * self._weights[self.leader]:
            self.leader = heaviest

    def _draw(self, outline: Outline) -> str:
        try:
            self.grids.insert(self._poses, outline, self._settings.threads)
        except LimitError as error:
            return str(error)
        return ""

    def _scatter(self, centre: FloatArray) -> FloatArray:
        offsets = self._poses - centre
        offsets[:, 2] = (offsets[:, 2] + math.pi) % math.tau - math.pi
        return (offsets.T * self._weights) @ offsets


@kernel
def _moved(poses: FloatArray, step: Pose2) -> FloatArray:
    moved = np.empty((len(poses), 3))
    for index in range(len(poses)):
        pose = compose((poses[index, 0], poses[index, 1], poses[index, 2]), step)
        moved[index, 0], moved[index, 1], moved[index, 2] = pose
    return moved
