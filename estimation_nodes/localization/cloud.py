"""The weighted particles, and what can be done to them."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.filters.kernels.resampling import (
    effective_sample_size,
    normalize_log_weights,
    systematic,
)
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.localization.clusters import kld_count
from estimation_nodes.localization.field import PLACE_SPACING
from estimation_nodes.localization.settings import MotionSettings, ParticleSettings
from estimation_nodes.models.odometry_motion import sample_differential, sample_omnidirectional

# This share of particles moves as scan matching saw the robot move. They carry the filter through
# what no noise model covers: spinning wheels, or odometry that counts reversing as forward motion.
_MATCHED_SHARE = 0.2
_ROUGHNESS = np.array([0.03, 0.03, 0.015])


class ParticleCloud:
    """`poses` (n, 3) of the body in the map frame, with `weights` (n,) that sum to one."""

    def __init__(self, poses: FloatArray, rng: np.random.Generator) -> None:
        self.poses, self.weights = poses, np.full(len(poses), 1.0 / len(poses))
        self._rng = rng
        self._slow_likelihood = self._fast_likelihood = 0.0

    @property
    def effective_share(self) -> float:
        """The effective sample size as a share of the count."""
        return effective_sample_size(self.weights) / len(self.weights)

    def move(self, step: Pose2, matched_step: Pose2, settings: MotionSettings) -> None:
        """Sample the motion by odometry's `step`, and for a few particles by `matched_step`."""
        sample = sample_omnidirectional if settings.omnidirectional else sample_differential
        count = len(self.poses)
        # Resampling leaves relatives side by side; shuffled, any slice is a fair sample.
        order = self._rng.permutation(count)
        self.poses, self.weights = self.poses.take(order, axis=0), self.weights[order]
        normals, split = self._rng.standard_normal((count, 3)), int(_MATCHED_SHARE * count)
        sample(self.poses[:split], matched_step, settings.alphas, normals[:split])
        sample(self.poses[split:], step, settings.alphas, normals[split:])

    def roughen(self) -> None:
        """Jitter the particles. Without motion, repeated updates would leave only one."""
        self.poses = self.poses + _ROUGHNESS * self._rng.standard_normal(self.poses.shape)

    def mix_in(self, poses: FloatArray, share: float) -> None:
        """Add `poses` (m, 3), which together get `share` of the weight."""
        added = np.full(len(poses), share / len(poses))
        self.poses = np.vstack([self.poses, poses])
        self.weights = np.concatenate([(1.0 - share) * self.weights, added])

    def weigh(self, log_likelihoods: FloatArray, settings: ParticleSettings) -> None:
        """Bayes' rule, with one log likelihood for each particle."""
        log_weights = np.log(self.weights + 1e-300) + log_likelihoods
        evidence = normalize_log_weights(log_weights, self.weights)
        likelihood = math.exp(min(evidence, 700.0))
        if not self._slow_likelihood:
            self._slow_likelihood = self._fast_likelihood = likelihood
        self._slow_likelihood += settings.recovery_alpha_slow * (likelihood - self._slow_likelihood)
        self._fast_likelihood += settings.recovery_alpha_fast * (likelihood - self._fast_likelihood)

    def resample(
        self, bin_weights: FloatArray, places: FloatArray, settings: ParticleSettings
    ) -> None:
        """Draw as many particles as KLD sampling asks for the histogram `bin_weights`.

        As in AMCL, some go to random `places` while the likelihood is below its long-term mean.
        """
        needed = kld_count(bin_weights, settings.max_particles, settings.pf_err, settings.pf_z)
        count = min(max(needed, settings.min_particles), settings.max_particles)
        random_count = 0
        if settings.recovery_alpha_slow and self._fast_likelihood < self._slow_likelihood:
            count = settings.max_particles
            random_count = int(count * min(0.5, 1 - self._fast_likelihood / self._slow_likelihood))
            self._slow_likelihood = 0.0  # Or the random particles would call for ever more.
        ancestors = systematic(self.weights, self._rng.random(), count - random_count)
        self.poses = self.poses.take(ancestors, axis=0)
        if random_count:
            self.poses = np.vstack([self.poses, scattered(places, random_count, self._rng)])
        self.weights = np.full(count, 1.0 / count)


def around(
    centres: FloatArray, covariance: FloatArray, count: int, rng: np.random.Generator
) -> FloatArray:
    """(count, 3) poses, Gaussian about each of `centres` (k, 3) in turn."""
    noise = rng.standard_normal((count, 3)) @ np.linalg.cholesky(covariance).T
    return centres[np.arange(count) % len(centres)] + noise


def scattered(places: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """(count, 3) poses, uniform over the free space that `places` (n, 2) stand for."""
    half = np.array([0.5 * PLACE_SPACING, 0.5 * PLACE_SPACING, np.pi])
    poses = rng.uniform(-half, half, (count, 3))
    poses[:, :2] += places[rng.integers(len(places), size=count)]
    return poses
