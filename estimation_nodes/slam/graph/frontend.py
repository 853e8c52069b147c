"""Follows the robot from one keyframe to the next, and says how sure it is of the way."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.se2 import Pose2, between, compose
from estimation_nodes.health import Health
from estimation_nodes.lidar.odometry import LidarOdometry, step_information
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.graph.uncertainty import carried, scan_information, turned
from estimation_nodes.slam.settings import SlamSettings
from estimation_nodes.slam.watch import TrackingWatch

# Added once to a leg in which scans and wheels disagreed, since either may have been wrong.
_SLIP = np.diag([0.05, 0.05, 0.02]) ** 2


@dataclass(frozen=True)
class Leg:
    """The body's `offset` from its anchor, and the `covariance` of that in the body's axes.

    `way` is the motion since the leg began, in keyframe spacings. `fit` is the last scan's.
    """

    offset: Pose2
    covariance: FloatArray
    way: float = 0.0
    fit: float = 0.0
    is_complete: bool = False


class Frontend:
    """Lidar odometry, cut into legs."""

    def __init__(self, settings: SlamSettings, health: Health) -> None:
        self._odometry = LidarOdometry(
            settings.resolution, settings.wheel_noise, settings.match_sigma
        )
        self._distance, self._angle = (
            settings.graph.keyframe_distance,
            settings.graph.keyframe_angle,
        )
        self._noise, self._watch = settings.wheel_noise, TrackingWatch(health)
        self._pose: Pose2 | None = None
        self._start, self._was_overruled = (0.0, 0.0, 0.0), False
        # `_settled` is the leg up to the last scan that was not doubtful.
        self.leg = self._settled = Leg(self._start, np.zeros((3, 3)))

    def start_leg(self, offset: Pose2, covariance: FloatArray) -> None:
        """The body is now at `offset` from a new anchor."""
        self.leg = self._settled = Leg(offset, covariance, fit=self.leg.fit)
        self._start, self._was_overruled = offset, False

    def add(self, odometry: Pose2, outline: Outline) -> Leg:
        """Take the wheels' pose and the scan there."""
        tracked = self._odometry.add(odometry, outline)
        self._watch.add(tracked)
        step = between(self._pose or tracked.pose, tracked.pose)
        offset = compose(self._settled.offset, step)
        # The way is measured from the leg's start, so that jitter at rest does not add up.
        way = max(self._settled.way, self._spacings(between(self._start, offset)))
        covariance = carried(self._settled.covariance, step)
        if way > self._settled.way:
            # A whole leg like this step would be as good as one match, helped by the wheels.
            whole = self._spacings(step)
            wheels = step_information(
                (step[0] / whole, step[1] / whole, step[2] / whole), self._noise
            )
            information = turned(scan_information(tracked.information), -tracked.pose[2]) + wheels
            covariance += (way - self._settled.way) * np.linalg.inv(information)
        if tracked.overruled and not self._was_overruled:
            covariance += _SLIP
        self.leg = Leg(offset, covariance, way, tracked.fit, way >= 1.0 and not tracked.doubtful)
        if not tracked.doubtful:
            self._settled, self._pose = self.leg, tracked.pose
            self._was_overruled |= tracked.overruled
        return self.leg

    def _spacings(self, motion: Pose2) -> float:
        return max(math.hypot(*motion[:2]) / self._distance, abs(motion[2]) / self._angle, 1e-12)
