"""Fusion of odometry, IMU, GPS, poses and twists by an extended or unscented Kalman filter."""

from estimation_nodes.fusion.estimator import Fusion
from estimation_nodes.fusion.navsat import NavsatTransform
from estimation_nodes.fusion.navsat_settings import NavsatSettings
from estimation_nodes.fusion.output import Output
from estimation_nodes.fusion.recorder import Recorder
from estimation_nodes.fusion.settings import FusionSettings

__all__ = ["Fusion", "FusionSettings", "NavsatSettings", "NavsatTransform", "Output", "Recorder"]
