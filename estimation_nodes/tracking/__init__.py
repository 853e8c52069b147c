"""Multi-target tracking from scans, clouds or detections."""

from estimation_nodes.tracking.settings import DetectorSettings, TrackerSettings
from estimation_nodes.tracking.tracker import Tracker
from estimation_nodes.tracking.tracks import Tracks

__all__ = ["DetectorSettings", "Tracker", "TrackerSettings", "Tracks"]
