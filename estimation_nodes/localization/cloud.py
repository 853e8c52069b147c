"""The weighted particles, and what can be done to them."""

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

# One particle in this many moves as scan matching saw the robot move. They carry the filter through
# what no noise model covers: spinning wheels, or odometry that counts reversing as forward motion.
_MATCHED_EVERY = 5
_MOST_SCATTERED = 0.5
_ROUGHNESS = np.array([0.03, 0.03, 0.015])


class ParticleCloud:
    """`poses` (n, 3) of the body in the map frame, with `weights` (n,) that sum to one."""

    def __init__(self, poses: FloatArray, rng: np.random.Generator) -> None:
        self.poses, self.weights = poses, np.full(len(poses), 1.0 / len(poses))
        self._rng = rng

    @property
    def effective_share(self) -> float:
        """The effective sample size as a share of the count."""
        return effective_sample_size(self.weights) / len(self.weights)

    def move(self, step: Pose2, matched_step: Pose2, settings: MotionSettings) -> None:
        """Sample the motion by odometry's `step`, and for a few particles by `matched_step`."""
        sample = sample_omnidirectional if settings.omnidirectional else sample_differential
        normals = self._rng.standard_normal(self.poses.shape)
        # Resampling leaves relatives side by side, so a stride is a fair sample.
        followers = self.poses[::_MATCHED_EVERY].copy()
        sample(followers, matched_step, settings.alphas, normals[::_MATCHED_EVERY].copy())
        sample(self.poses, step, settings.alphas, normals)
        self.poses[::_MATCHED_EVERY] = followers

    def roughen(self) -> None:
        """Jitter the particles. Without motion, repeated updates would leave only one."""
        self.poses = self.poses + _ROUGHNESS * self._rng.standard_normal(self.poses.shape)

    def mix_in(self, poses: FloatArray, share: float) -> None:
        """Add `poses` (m, 3), which together get `share` of the weight."""
        added = np.full(len(poses), share / len(poses))
        self.poses = np.vstack([self.poses, poses])
        self.weights = np.concatenate([(1.0 - share) * self.weights, added])

    def weigh(self, log_likelihoods: FloatArray) -> float:
        """Bayes' rule, with one log likelihood for each particle. Returns the log of their mean."""
        return normalize_log_weights(np.log(self.weights + 1e-300) + log_likelihoods, self.weights)

    def resample(self, bin_weights: FloatArray, settings: ParticleSettings) -> None:
        """Draw as many particles as KLD sampling asks for the histogram `bin_weights`."""
        needed = kld_count(bin_weights, settings.max_particles, settings.pf_err, settings.pf_z)
        count = min(max(needed, settings.min_particles), settings.max_particles)
        self.poses = self.poses.take(systematic(self.weights, self._rng.random(), count), axis=0)
        self.weights = np.full(count, 1.0 / count)

    def scatter(self, share: float, places: FloatArray) -> None:
        """Put each particle, with probability `share`, anywhere in the free space of `places`."""
        chosen = self._rng.random(len(self.poses)) < share
        self.poses[chosen] = scattered(places, int(chosen.sum()), self._rng)


class LikelihoodTrend:
    """A slow and a fast mean of the likelihood, as in augmented MCL."""

    def __init__(self) -> None:
        self._slow = self._fast = 0.0
        self._count = 0

    def random_share(self, likelihood: float, settings: ParticleSettings) -> float:
        """Take one update's likelihood per beam, and say what share of particles to scatter."""
        if not (settings.recovery_alpha_slow and settings.recovery_alpha_fast):
            return 0.0
        # Plain means at first, or the very first scan would rule the slow one for minutes.
        self._count += 1
        self._slow += max(settings.recovery_alpha_slow, 1 / self._count) * (likelihood - self._slow)
        self._fast += max(settings.recovery_alpha_fast, 1 / self._count) * (likelihood - self._fast)
        return min(max(1.0 - self._fast / self._slow, 0.0), _MOST_SCATTERED)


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
