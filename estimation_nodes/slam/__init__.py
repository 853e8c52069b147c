"""Mapping: lidar FastSLAM, graph SLAM, pose graphs and landmark SLAM."""
