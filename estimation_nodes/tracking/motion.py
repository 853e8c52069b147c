"""How targets move: one model, or several that interact.

All models share one state: position and velocity, then the acceleration if any model has one, then
the turn rate if any model turns. A model holds the parts that it lacks at their prior.
"""

import math
from typing import Protocol

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import apply, copy_into
from estimation_nodes.filters.kernels.kalman import predict, predict_covariance
from estimation_nodes.filters.kernels.kinematics import integrator_chain, turn
from estimation_nodes.filters.kernels.mixtures import mix_modes
from estimation_nodes.tracking.beliefs import RECENT, UNSEEN, Beliefs
from estimation_nodes.tracking.settings import TrackerSettings

# Time constants, in seconds, of the running means of each track's velocity.
RECENT_TIMES = np.array([0.4, 1.2, 3.6])

# For each model: its noise density over that of constant velocity, and its share of the time.
_MODELS = {
    "constant_velocity": (1.0, 3.0),
    "manoeuvre": (6.0, 1.0),
    "constant_acceleration": (4.0, 1.0),
    "coordinated_turn": (1.0, 1.0),
}
_TURN_RATE_VARIANCE = 0.3**2
_TURN_RATE_DENSITY = 0.15**2


class MotionCorrection(Protocol):
    """A model of what the kinematic ones leave out, such as a learned one."""

    def __call__(
        self, velocities: FloatArray, recent: FloatArray, dt: float
    ) -> tuple[FloatArray, FloatArray]:
        """The acceleration (n, d) over the next `dt` seconds, and a factor (n,) on process noise.

        `velocities` are (n, d), and `recent` (n, 3, d) their running means over `RECENT_TIMES`.
        """


def remember_velocities(recent: FloatArray, velocities: FloatArray, dt: float) -> FloatArray:
    """The running means `recent` (n, 3, d) after `dt` more seconds at `velocities` (n, d)."""
    return recent - np.expm1(-dt / RECENT_TIMES)[:, None] * (velocities[:, None] - recent)


class Motion:
    """`noise` is the spectral density of the acceleration, and `speed` a new target's, in sigma."""

    def __init__(self, settings: TrackerSettings, correction: MotionCorrection | None) -> None:
        self.axes = axes = settings.dimensions
        self.noise = settings.acceleration_noise**2
        self.speed = settings.initial_speed
        self._correction, self._mode_time = correction, settings.mode_time
        single = (settings.motion_model,)
        self._models = settings.imm_models if settings.motion_model == "imm" else single
        shares = np.array([_MODELS[model][1] for model in self._models])
        self.shares = shares / shares.sum()
        self._turning = np.array([model == "coordinated_turn" for model in self._models])
        order = 3 if "constant_acceleration" in self._models else 2
        self.size = order * axes + int(self._turning.any())
        self._turn_states = np.array([0, 1, axes, axes + 1, self.size - 1])

    def prior_variances(self) -> FloatArray:
        """Of a new target's state (size,); those of the position are for the caller to set."""
        variances = np.full(self.size, 4.0 * self.noise)
        variances[: 2 * self.axes] = self.speed**2
        if self._turning.any():
            variances[-1] = _TURN_RATE_VARIANCE
        return variances

    def predict(self, beliefs: Beliefs, dt: float) -> None:
        """Move `beliefs` in place. A step back in time, for a late reading, adds no noise."""
        if not (dt and len(beliefs)):
            return
        axes, elapsed = self.axes, max(dt, 0.0)
        velocities = beliefs.states()[:, axes : 2 * axes]
        recent = beliefs.traits[:, RECENT].reshape(-1, 3, 3)
        recent[..., :axes] = remember_velocities(recent[..., :axes], velocities, elapsed)
        beliefs.traits[:, RECENT] = recent.reshape(-1, 9)
        beliefs.traits[:, UNSEEN] += dt

        push, scales = None, np.ones(len(beliefs))
        if self._correction is not None and dt > 0.0:
            push, scales[:] = self._correction(velocities, recent[..., :axes], dt)
        stay = math.exp(-elapsed / self._mode_time)
        switching = stay * np.eye(len(self.shares)) + (1.0 - stay) * self.shares
        state = beliefs.modes, beliefs.means, beliefs.covariances
        _predict(
            *state, switching, *self._matrices(dt), scales, self._turning, self._turn_states, dt
        )
        if push is not None:
            beliefs.means[..., : 2 * axes] += np.hstack([push * dt**2 / 2.0, push * dt])[:, None]

    def _matrices(self, dt: float) -> tuple[FloatArray, FloatArray]:
        F, Q = np.zeros((2, len(self._models), self.size, self.size))
        prior = np.diag(self.prior_variances())
        for mode, model in enumerate(self._models):
            order = 3 if model == "constant_acceleration" else 2
            own = slice(order * self.axes)
            density = self.noise * _MODELS[model][0] if dt > 0.0 else 0.0
            Q[mode] = prior
            F[mode, own, own], Q[mode, own, own] = integrator_chain(order, self.axes, dt, density)
            if model == "manoeuvre":
                # Speeds stay like those of the other targets, instead of growing without bound.
                fading = math.exp(-density * dt / (2.0 * self.speed**2))
                F[mode, self.axes : 2 * self.axes] *= fading
                F[mode, : self.axes, self.axes :] *= math.sqrt(fading)
            if self._turning[mode]:
                Q[mode, -1, -1] = _TURN_RATE_DENSITY * max(dt, 0.0)
        return F, Q


@kernel
def _predict(
    modes: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
    switching: FloatArray,
    F: FloatArray,
    Q: FloatArray,
    scales: FloatArray,
    turning: BoolArray,
    turn_states: IntArray,
    dt: float,
) -> None:
    size = means.shape[2]
    angles, planar = np.zeros(size, np.bool_), np.empty(5)
    noise, slopes = np.empty((size, size)), np.empty((size, size))
    for row in range(len(modes)):
        if len(F) > 1:
            mix_modes(modes[row], switching, means[row], covariances[row], angles)
        for mode in range(len(F)):
            x, P = means[row, mode], covariances[row, mode]
            for i in range(size):
                for j in range(size):
                    noise[i, j] = scales[row] * Q[mode, i, j]
            if not turning[mode]:
                predict(x, P, F[mode], noise)
                continue
            for i in range(5):
                planar[i] = x[turn_states[i]]
            moved, jacobian = turn(planar, dt)
            copy_into(F[mode], slopes)
            apply(slopes, x.copy(), x)
            for i in range(5):
                x[turn_states[i]] = moved[i]
                for j in range(5):
                    slopes[turn_states[i], turn_states[j]] = jacobian[i, j]
            predict_covariance(P, slopes, noise)
