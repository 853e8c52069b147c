"""Finds the scale of a scene in which the first guesses are too tight for any track to form.

Learning needs tracks, and cars or a coarse radar never make one under guesses that suit people.
"""

from collections import deque

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import FloatArray

_FRAMES = 8
_LEAST_DISTANCES = 20


class Bootstrap:
    """Targets, unlike clutter, lie closer to the last frame's detections than chance would have it."""

    def __init__(self) -> None:
        self._frames: deque[FloatArray] = deque(maxlen=_FRAMES)
        self._steps: list[float] = []
        self._chances: list[float] = []

    def add(self, positions: FloatArray, explained: float) -> float:
        """The usual step from frame to frame, once untracked targets show; otherwise 0.

        `explained` is how many of the detections `positions` (m, d) went to established tracks.
        """
        if explained > 0.2 * len(positions):
            self._frames.clear()
            self._steps, self._chances = [], []
        if explained > 0.2 * len(positions) or not len(positions):
            return 0.0
        if len(self._frames) == _FRAMES:
            sample = positions[:: len(positions) // 100 + 1]
            chances = cKDTree(self._frames[0]).query(sample)[0]
            if len(positions) > 1:
                chances = np.maximum(chances, cKDTree(positions).query(sample, 2)[0][:, 1])
            self._steps += cKDTree(self._frames[-1]).query(sample)[0].tolist()
            self._chances += chances.tolist()
        self._frames.append(positions)
        if len(self._steps) < _LEAST_DISTANCES:
            return 0.0
        step, chance = np.percentile([self._steps, self._chances], 35, axis=1)
        self._steps, self._chances = [], []
        return float(step) if step < 0.25 * chance else 0.0
