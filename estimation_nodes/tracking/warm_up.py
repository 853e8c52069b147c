"""Loading or compiling the kernels before real data waits for them."""

import numpy as np

from estimation_nodes.readings import SECOND, Detections, PointCloud, Reading, Scan
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.tracker import Tracker


def warm_up(settings: TrackerSettings) -> None:
    """Run a tracker of its own with these settings on a few made-up frames."""
    tracker, frame = Tracker(settings), settings.fixed_frame.lstrip("/")
    topic, points = settings.sensor_topics[0], np.array([[2.0, 0.0, 0.0], [2.0, 0.4, 1.0]])
    for stamp in range(0, SECOND, SECOND // 10):
        readings: list[Reading] = [
            Detections(stamp, frame, points),
            Scan(stamp + 1, frame, 0.0, 0.01, 0.1, 10.0, np.full(9, 2.0, np.float32)),
        ]
        if settings.cloud_topics:
            readings.append(PointCloud(stamp + 2, frame, points))
        for reading in readings if stamp > 0.6 * SECOND else readings[:1]:
            tracker.add(topic, reading)
