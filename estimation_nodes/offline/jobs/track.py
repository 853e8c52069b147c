"""`track`: scans, clouds or detections to tracks."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.model_file import read_model
from estimation_nodes.formats.recording import Record, Recording
from estimation_nodes.formats.track_files import TrackTable, read_tracks, write_tracks
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.replay import replay, survey
from estimation_nodes.offline.sections import Section
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.offline.track_plots import count_plot, score_plot, track_player
from estimation_nodes.readings import Detections, Odometry, PointCloud, Scan, Sightings
from estimation_nodes.settings import Parameters
from estimation_nodes.tracking import TrackerSettings, Tracks
from estimation_nodes.tracking.intake import Sensed
from estimation_nodes.tracking.learned import new_tracker
from estimation_nodes.tracking.settings import MAX_SENSORS

# Topics with these words hold landmarks, or some other node's output.
_NOT_TARGETS = ("landmark", "particle", "waypoint", "track", "truth", "map", "plan", "pose")
# Detections whose heights spread over more metres than this are tracked in space.
_FLAT = 3.0


@dataclass
class TrackResult(Result):
    """`frames` are the tracks as they were reported."""

    frames: list[Tracks] = field(default_factory=list)


class TrackJob(Job[TrackerSettings]):
    """Takes detections if the recording has any, else its scans, else its clouds."""

    name = "track"
    node_names = ("tracker", "tracker_node")
    settings_type = TrackerSettings

    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        topics = _likeliest_topics(recording)
        odometry_topics = recording.topics_of(Odometry)[:1]
        tree, sensed, odometry = _survey(recording, [*topics, *odometry_topics], options)
        if not sensed:
            topics = topics[:1]
        frames = {topic: reading.frame for topic, reading in reversed(sensed)}
        sensor = next((frames[topic] for topic in topics if frames.get(topic)), "odom")
        parameters: Parameters = {}
        for topic in topics:
            # A second sensor is of no use without its place relative to the first.
            if tree.linked(frames.get(topic, sensor) or sensor, sensor):
                parameters.setdefault(_topic_setting(recording, topic), []).append(topic)
        parameters["fixed_frame"] = fixed = _fixed_frame(sensor, tree)
        if odometry and odometry.child_frame == fixed and any(odometry.pose[:3]):
            parameters |= {"fixed_frame": odometry.frame, "odom_topic": odometry_topics[0]}
        if _height_spread(sensed, tree, fixed) > _FLAT:
            parameters["dimensions"] = 3
        return parameters

    def run(
        self, recording: Recording, settings: TrackerSettings, options: RunOptions
    ) -> TrackResult:
        tracker = new_tracker(settings, read_model)
        health = tracker.health
        if settings.map_file:
            tracker.set_map(read_map(settings.map_file, lambda text: health.report("map", text)))
        topics = [*settings.sensor_topics, *filter(None, (settings.map_topic, settings.odom_topic))]
        frames = list(replay(recording, tracker, topics, options))
        if not frames:
            raise _nothing_used(health, settings.sensor_topics[0])
        if not tracker.transforms.parents() and "no_fixed_frame" not in health.notices:
            _say_sensor_frame(health, frames[-1].frame)
        return TrackResult(
            health,
            files={"tracks.csv": lambda path: write_tracks(path, frames)},
            sections=[track_player(frames), count_plot(frames)] if options.details else [],
            records=lambda: [_record(frame) for frame in frames],
            frames=frames,
        )

    def load_truth(self, source: str, recording: Recording) -> TrackTable:
        topic = None if Path(source).exists() else recording.find(source)
        if topic is None:
            return read_tracks(source)
        rows = [
            (np.full(len(reading.ids), reading.stamp), reading.ids, reading.positions[:, :2])
            for _, _, reading in recording.read([topic])
            if isinstance(reading, Detections) and reading.ids is not None
        ]
        if not rows:
            raise InputError(f"the topic '{topic}' holds no detections with whole numbers as ids")
        stamps, ids, positions = map(np.concatenate, zip(*rows, strict=True))
        kept = (ids >= 0) & np.isfinite(positions).all(axis=1)
        return TrackTable.sorted(stamps[kept], ids[kept], positions[kept])

    def score(self, result: Result, truth: Any) -> tuple[dict[str, Any], list[Section]]:
        assert isinstance(result, TrackResult)
        score = score_tracks(TrackTable.of(result.frames), truth)
        if result.sections:
            result.sections[0] = track_player(result.frames, truth)
        error = 1.0 - (score.metrics["mota"] + score.metrics["idf1"]) / 2.0
        return score.metrics | {"error": error}, [score_plot(score)]


def _likeliest_topics(recording: Recording) -> list[str]:
    def of_targets(*kinds: type) -> list[str]:
        return [
            topic
            for topic in recording.topics_of(*kinds)
            if not any(word in topic.rpartition("/")[2].lower() for word in _NOT_TARGETS)
            and not recording.topics[topic].may_be_pixels
        ]

    scans = sorted(recording.topics_of(Scan), key=len)
    # `/scan_filtered` is `/scan` again, and must not count as a second witness.
    scans = [topic for topic in scans if not any(topic.startswith(f"{s}_filt") for s in scans)]
    for topics in (
        of_targets(Detections, Sightings),
        scans,
        sorted(of_targets(PointCloud), key=len)[:1],
        recording.topics_of(Detections, Sightings, PointCloud)[:1],
    ):
        if topics:
            return topics[:MAX_SENSORS]
    raise InputError(f"'{recording.name}' has no scans, clouds or detections to track")


def _topic_setting(recording: Recording, name: str) -> str:
    topic = recording.topics[name]
    if topic.message_type.endswith("PoseArray"):
        return "pose_topics"
    return {Scan: "scan_topics", PointCloud: "cloud_topics"}.get(
        topic.kind or Scan, "detection_topics"
    )


def _survey(
    recording: Recording, topics: list[str], options: RunOptions
) -> tuple[TransformTree, list[tuple[str, Sensed]], Odometry | None]:
    """The transforms, the sensor readings and the last odometry of the recording's start."""
    tree, sensed, odometry = TransformTree(), list[tuple[str, Sensed]](), None
    for topic, reading in survey(recording, topics, options, tree):
        if isinstance(reading, Odometry):
            odometry = reading
        elif isinstance(reading, PointCloud):  # Only its frame matters, and clouds are large.
            sensed.append((topic, replace(reading, points=np.zeros((0, 3)))))
        elif isinstance(reading, Sensed):
            sensed.append((topic, reading))
    return tree, sensed, odometry


def _fixed_frame(sensor: str, tree: TransformTree) -> str:
    """Odometry's frame if it lies above the sensor, because it never jumps; else the root."""
    frame, parents = sensor, tree.parents()
    while frame in parents and not frame.rpartition("/")[2].startswith("odom"):
        frame = parents[frame]
    return frame


def _height_spread(sensed: list[tuple[str, Sensed]], tree: TransformTree, fixed: str) -> float:
    heights = np.concatenate(
        [np.zeros(0)]
        + [
            reading.positions @ tree.lookup(fixed, reading.frame)[2, :3]
            for _, reading in sensed
            if isinstance(reading, Detections)
            and reading.positions.shape[1] == 3
            and tree.linked(fixed, reading.frame)
        ]
    )
    heights = heights[np.isfinite(heights)]
    return float(np.ptp(np.percentile(heights, [5, 95]))) if len(heights) else 0.0


def _say_sensor_frame(health: Health, frame: str) -> None:
    if frame.rpartition("/")[2] not in ("map", "odom", "world"):
        health.report(
            "no_fixed_frame",
            f"The recording has no transforms, so tracks are in the sensor's frame '{frame}'. "
            "If the sensor moves, their velocities are relative to it.",
        )


def _nothing_used(health: Health, topic: str) -> InputError:
    counts = health.input(topic)
    if not counts.received:
        return InputError(f"the recording has no readings on '{topic}'")
    if notice := health.notices.get(f"too_many_detections:{topic}"):
        return LimitError(f"no frame could be used. {notice.message}")
    reasons = ", ".join(f"{count} {reason}" for reason, count in counts.dropped.most_common())
    message = f"none of the {counts.received} readings on '{topic}' could be used ({reasons})"
    if cause := counts.values.get("transform_error"):
        message += f": {cause}. A missing mount can be given with --static-tf"
    return InputError(message)


def _record(frame: Tracks) -> Record:
    return "/tracks/poses", frame.stamp, Detections(frame.stamp, frame.frame, frame.positions)


JOB = TrackJob()
