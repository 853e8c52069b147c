"""People in the raw scans of the leg tracker's benchmark, with no configuration."""

import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from benchmarks.harness import DATA, Row, duration
from benchmarks.tracking.scenes import describe
from estimation_nodes.arrays import BoolArray
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.track import JOB
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.readings import SECOND, Transforms
from estimation_nodes.tracking import TrackerSettings, Tracks
from estimation_nodes.tracking.warm_up import warm_up

MATCH_DISTANCE = 0.75
# The moving bag is labelled only between these bearings.
LABELLED_BEARINGS = np.radians([-80.0, 12.0])


def read_labels(path: Path, scan_topic: str) -> tuple[TrackTable, str]:
    """The labels, which have no header and belong to the scan before them, and the scanner's frame."""
    found, header = {}, None
    with AnyReader([path]) as bag:
        wanted = [
            each for each in bag.connections if each.topic == scan_topic or "truth" in each.topic
        ]
        for connection, _, raw in bag.messages(wanted):
            message = bag.deserialize(raw, connection.msgtype)
            if connection.topic == scan_topic:
                header = message.header
            elif header:
                stamp = header.stamp.sec * SECOND + header.stamp.nanosec
                found[stamp, message.id] = message.pose.position.x, message.pose.position.y
    stamps, ids = np.array(list(found)).T
    return TrackTable.sorted(stamps, ids, np.array(list(found.values()))), header.frame_id.lstrip(
        "/"
    )


def seen_from(scanner: str, frames: list[Tracks], recording: Recording) -> TrackTable:
    """The tracks in the scanner's frame."""
    tree = TransformTree(history=1e4)
    for _, _, reading in recording.read(recording.topics_of(Transforms)):
        for each in reading.transforms:
            tree.add(each.frame, each.child_frame, each.pose, each.stamp)
    positions = []
    for frame in frames:
        pose = tree.lookup(scanner, frame.frame, frame.stamp, tolerance=1.0)
        positions.append(frame.positions @ pose[:2, :3].T + pose[:2, 3])
    table = TrackTable.of(frames)
    return TrackTable.sorted(table.stamps, table.ids, np.concatenate(positions))


def run(name: str) -> tuple[TrackTable, TrackTable, float]:
    """Tracks and labels in the scanner's frame, and the CPU seconds a scan."""
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(DATA / "leg_tracker" / f"{name}.bag.zip") as archive:
            path = Path(archive.extract(f"{name}.bag", folder))
        recording, options = open_recording(path), RunOptions(details=False)
        settings = TrackerSettings.from_parameters(JOB.choose_parameters(recording, options))
        warm_up(settings)
        start = time.process_time()
        frames = JOB.run(recording, settings, options).frames
        seconds = (time.process_time() - start) / len(frames)
        truth, scanner = read_labels(path, settings.scan_topics[0])
        return seen_from(scanner, frames, recording), truth, seconds


def score(tracks: TrackTable, kept: BoolArray, truth: TrackTable) -> dict[str, float]:
    chosen = TrackTable.sorted(tracks.stamps[kept], tracks.ids[kept], tracks.positions[kept])
    return score_tracks(chosen, truth, MATCH_DISTANCE).metrics


def rows() -> Iterator[Row]:
    tracks, truth, seconds = run("person_following_outdoor_1")
    metrics = score(tracks, np.isin(tracks.stamps, truth.stamps), truth)
    others = metrics["false_positives"] / metrics["frames"]
    yield Row(
        "outdoors: labelled scans with a track within 0.75 m of the followed person",
        f"{metrics['recall']:.1%}, {metrics['id_switches']} switches, "
        f"{others:.2f} other tracks a scan, {duration(seconds)} a scan",
        goal="90 %",
        met=metrics["recall"] >= 0.9,
    )

    tracks, truth, seconds = run("general_tracking_moving_1")
    bearings = np.arctan2(tracks.positions[:, 1], tracks.positions[:, 0])
    in_sector = (bearings >= LABELLED_BEARINGS[0]) & (bearings <= LABELLED_BEARINGS[1])
    in_span = (tracks.stamps >= truth.stamps[0]) & (tracks.stamps <= truth.stamps[-1])
    metrics = score(tracks, in_sector & in_span, truth)
    counts = f"{metrics['misses']} misses and {metrics['false_positives']} false"
    what = "moving robot, from the first label to the last; most labels are of people who stand"
    yield Row(what, f"{describe(metrics)}, {counts} of {metrics['objects']}")
