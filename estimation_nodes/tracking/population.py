"""What is known of the targets as a group: how they move, and when and where they leave."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.tracking.beliefs import LAST_SEEN, SURPRISE, UNSEEN, Beliefs
from estimation_nodes.tracking.motion import Motion
from estimation_nodes.tracking.rates import Ratio, Tally, cells_of, local_rate
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step

# The learned acceleration noise stays within these factors of the declared one.
_NOISE_RANGE = (0.2, 100.0)


class Population:
    """Sets the noise and the speed of `motion`, and gives each row its chance of staying."""

    def __init__(self, settings: TrackerSettings, motion: Motion) -> None:
        self._settings, self._motion = settings, motion
        self._exits, self._presence = Tally(), Tally()
        self._speed_squared = Ratio(settings.initial_speed**2, 5.0, 2000.0)
        self._samples = 0.0

    def lifetime(self) -> float:
        """Mean seconds for which a target stays."""
        return (self._presence.total + 3.0 * self._settings.lifetime) / (self._exits.total + 3.0)

    def survival(self, beliefs: Beliefs, dt: float, period: float) -> FloatArray:
        """Each row's chance of having stayed for `dt` seconds, at frames `period` seconds apart."""
        cells = _whereabouts(beliefs.traits[:, LAST_SEEN])
        rates = local_rate(self._exits[cells], self._presence[cells], 1.0 / self.lifetime(), 0.5)
        remembered = beliefs.traits[:, UNSEEN] <= max(self._settings.memory_time, 3.5 * period)
        return np.exp(-np.minimum(rates * dt, 1.0)) * remembered

    def learn(self, step: Step, shares: FloatArray, trust: FloatArray, dt: float) -> None:
        """Learn from the edges' `shares`. `trust` is each row's part of an established track."""
        self._exits.fade(dt)
        self._presence.fade(dt)
        taught = shares * (trust[step.rows] > 0.0)
        edges = np.flatnonzero(taught > 0.05)
        weights, traits = taught[edges], step.beliefs.traits[step.rows[edges]]
        motion, total = self._motion, float(weights.sum())
        self._presence.add(_whereabouts(traits[:, LAST_SEEN]), weights * min(dt, 5.0))
        self._speed_squared.add(weights @ np.mean(traits[:, LAST_SEEN][:, 2:] ** 2, axis=1), total)
        least = 0.7 * self._settings.initial_speed
        motion.speed = max(math.sqrt(1.3 * self._speed_squared.value), least)

        # Innovations are white if the noise is right. A filter that lags errs to one side in a row.
        lag = np.mean(step.whitened[edges] * traits[:, SURPRISE][:, : motion.axes], axis=1)
        self._samples += total
        change = 6.0 * (weights @ lag) / min(15.0 + self._samples**0.7, 500.0)
        noise = motion.noise * math.exp(min(max(change, -0.2), 0.4))
        low, high = ((factor * self._settings.acceleration_noise) ** 2 for factor in _NOISE_RANGE)
        motion.noise = min(max(noise, low), high)

    def expect_speed(self, speed: float) -> None:
        """Start again from `speed`, if that is faster than the targets seemed so far."""
        if speed > self._motion.speed:
            self._speed_squared = Ratio(speed**2, 5.0, 2000.0)
            self._motion.noise = max(self._motion.noise, (0.1 * speed) ** 2)
            self._samples = 0.0

    def count_exits(self, last_seen: FloatArray) -> None:
        """Confirmed tracks have ended. `last_seen` (n, 4) are their last positions and velocities."""
        self._exits.add(_whereabouts(last_seen), np.ones(len(last_seen)))


def _whereabouts(last_seen: FloatArray) -> IntArray:
    """Place and rough heading, since a door ends only the tracks that walk towards it."""
    vx, vy = last_seen[:, 2], last_seen[:, 3]
    return cells_of(last_seen, 2 * (vx > vy) + (vx > -vy))
