"""Tells the user when the scans or the wheels cannot do their part."""

from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.odometry import TrackedPose

# Each share is a running mean over about this many scans.
_MEMORY = 20
_NOTICES = {
    "unconstrained": (
        "The scans leave part of the motion open, as in a bare corridor or in open space. "
        "That part follows the odometry.",
        Level.INFO,
    ),
    "odometry_overruled": (
        "The scans contradict the odometry, and are believed. Wheels may slip or count reversing "
        "as forward motion; if this lasts, check the stamps and the scanner's mount.",
        Level.WARNING,
    ),
    "poor_fit": (
        "Scans do not fit the ones before them, so the map may be wrong. Check the scanner's "
        "mount, the stamps and the odometry, or raise 'match_sigma' for a noisy scanner.",
        Level.WARNING,
    ),
}
_POOR_FIT = 0.4


class TrackingWatch:
    """Raises a notice while its cause holds for most scans, and counts the scans concerned."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._shares = dict.fromkeys(_NOTICES, 0.0)
        self._counts = dict.fromkeys(_NOTICES, 0)

    def add(self, tracked: TrackedPose) -> None:
        """Take the lidar odometry's verdict on one scan."""
        is_open = tracked.open_directions is not None
        causes = (is_open, tracked.overruled, 0.0 < tracked.fit < _POOR_FIT)
        for key, holds in zip(_NOTICES, causes, strict=True):
            share = self._shares[key] = self._shares[key] + (holds - self._shares[key]) / _MEMORY
            if holds:
                self._counts[key] += 1
                self._health.values[f"scans_{key}"] = self._counts[key]
            if share > 0.5:
                self._health.report(key, *_NOTICES[key])
            elif share < 0.1:
                self._health.clear(key)
