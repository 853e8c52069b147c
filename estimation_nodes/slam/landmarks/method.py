"""What the three methods take, and what is asked of them."""

from typing import NamedTuple, Protocol

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.odometry import Motion
from estimation_nodes.slam.landmarks.records import Rules

# A landmark's label is its identity, or counts down from -2 where it has none.
NO_LABEL = -1
_IDENTIFIED_GATE = 2.5**2


class View(NamedTuple):
    """The sightings of one moment, in seconds, from a level sensor at `mount` on the body.

    `polar` (n, 2) holds ranges and bearings, `heights` (n,) are above the body or NaN, and `ids`
    (n,) are -1 where unknown. `zone` is the range, and the lowest and highest bearing, within
    which a landmark would be expected among them.
    """

    time: float
    mount: Pose2
    polar: FloatArray
    heights: FloatArray
    ids: IntArray
    zone: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def loosened(self, rules: Rules) -> Rules:
        """The rules for this view. An identity outweighs all but a gross misfit."""
        if len(self.ids) and min(self.ids.tolist()) >= 0:
            return rules._replace(gate=_IDENTIFIED_GATE * rules.gate)
        return rules

    @classmethod
    def blind(cls, time: float) -> "View":
        """A moment at which the sensor said nothing."""
        return cls(time, (0.0, 0.0, 0.0), np.empty((0, 2)), np.empty(0), np.empty(0, np.int64))


class Path(NamedTuple):
    """Of all steps so far: `poses` (k, 3), and the `labels` of all their sightings in a row."""

    poses: FloatArray
    labels: IntArray


class Method(Protocol):
    """`pose` and its `covariance` (3, 3) are those of the latest step, in the map frame."""

    calibration: Calibration

    @property
    def pose(self) -> Pose2: ...

    @property
    def covariance(self) -> FloatArray: ...

    def step(self, motion: Motion, view: View) -> IntArray:
        """Move, then look. Returns the `Outcome` of each sighting."""

    def place(self, pose: Pose2, covariance: FloatArray) -> None:
        """Put the robot somewhere else in the map."""

    def landmarks(self) -> LandmarkMap:
        """The confirmed landmarks, with labels as ids."""

    def path(self) -> Path:
        """Only for a method that was made to keep its history."""
