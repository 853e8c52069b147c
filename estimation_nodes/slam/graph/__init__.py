"""Lidar graph SLAM. Only its optimiser imports gtsam, and only when it is used."""
