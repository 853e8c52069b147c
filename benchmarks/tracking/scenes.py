"""Every method's scores on the three scenes of detections, with no configuration."""

import time
from collections.abc import Iterator, Sequence
from functools import cache

from benchmarks.harness import DATA, Row, duration
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.track_files import TrackTable, read_tracks
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.readings import Detections
from estimation_nodes.tracking import Tracker, TrackerSettings, Tracks
from estimation_nodes.tracking.settings import METHODS
from estimation_nodes.tracking.warm_up import warm_up

# MOTA and IDF1.
GOALS = {"pets09": (0.78, 0.75), "zara02": (0.89, 0.92), "students003": (0.87, 0.84)}


@cache
def load(scene: str) -> tuple[list[Detections], TrackTable]:
    """A scene's frames and truth."""
    recording = open_recording(DATA / "tracking" / scene / "detections.csv")
    frames = [
        each for _, _, each in recording.read(recording.topics) if isinstance(each, Detections)
    ]
    return frames, read_tracks(DATA / "tracking" / scene / "truth.csv")


def new_tracker(method: str = TrackerSettings().method) -> Tracker:
    """A tracker of the topic `detections`, with its kernels loaded."""
    settings = TrackerSettings(method=method, detection_topics=("detections",), fixed_frame="map")
    warm_up(settings)
    return Tracker(settings)


def track(frames: Sequence[Detections], method: str) -> tuple[list[Tracks], float]:
    """The tracks, and the CPU seconds a frame."""
    tracker, start = new_tracker(method), time.process_time()
    tracks = [each for frame in frames for each in tracker.add("detections", frame)]
    return tracks + tracker.finish(), (time.process_time() - start) / len(frames)


def describe(metrics: dict[str, float]) -> str:
    """The scores in a line."""
    return (
        f"MOTA {metrics['mota']:.3f}, IDF1 {metrics['idf1']:.3f}, "
        f"{metrics['id_switches']} switches, GOSPA {metrics['gospa']:.2f}"
    )


def rows() -> Iterator[Row]:
    for scene, (mota, idf1) in GOALS.items():
        frames, truth = load(scene)
        for method in METHODS:
            tracks, seconds = track(frames, method)
            metrics = score_tracks(TrackTable.of(tracks), truth).metrics
            ours = f"{describe(metrics)}, {duration(seconds)} a frame"
            if method == TrackerSettings().method:
                met = metrics["mota"] >= mota and metrics["idf1"] >= idf1
                yield Row(
                    f"{scene}, {method} (default)", ours, "", f"MOTA {mota}, IDF1 {idf1}", met
                )
            else:
                yield Row(f"{scene}, {method}", ours)
