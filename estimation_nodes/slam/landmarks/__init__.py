"""Landmark SLAM and localisation, by an invariant EKF, FastSLAM 2.0 or a factor graph."""

from estimation_nodes.slam.landmarks.estimator import LandmarkSlam
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.settings import LandmarkSettings, PoleSettings

__all__ = ["LandmarkMap", "LandmarkSettings", "LandmarkSlam", "PoleSettings"]
