"""Loads or compiles the kernels before a node takes its first message."""

from dataclasses import replace

import numpy as np

from estimation_nodes.readings import SECOND, Odometry, Sightings
from estimation_nodes.slam.landmarks.estimator import LandmarkSlam
from estimation_nodes.slam.landmarks.settings import LandmarkSettings


def warm_up(settings: LandmarkSettings) -> None:
    """Drive a throwaway estimator towards one landmark."""
    slam = LandmarkSlam(replace(settings, confirm_sightings=1, max_range=100.0))
    body, unknown = settings.base_frame.lstrip("/"), np.zeros(36)
    for second in range(4):
        stamp, pose = second * SECOND, (float(second), 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
        slam.add("odom", Odometry(stamp, "odom", body, pose, unknown, (0.0,) * 6, unknown))
        slam.add("seen", Sightings(stamp, body, np.array([9.0 - second]), np.zeros(1)))
        slam.landmarks()
