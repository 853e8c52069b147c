"""Mapping: lidar FastSLAM, graph SLAM, pose graphs and landmark SLAM."""

from estimation_nodes.slam.estimator import LidarSlam, SlamEstimate
from estimation_nodes.slam.settings import SlamSettings

__all__ = ["LidarSlam", "SlamEstimate", "SlamSettings"]
