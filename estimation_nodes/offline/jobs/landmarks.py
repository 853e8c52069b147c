"""The job behind `estimation-nodes landmarks`."""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.landmarks import read_landmarks, write_landmarks
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.health import Health
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.plots import seconds_since, thinned
from estimation_nodes.offline.replay import replay
from estimation_nodes.offline.sections import Plot
from estimation_nodes.readings import Detections, Odometry, Scan, Sightings
from estimation_nodes.settings import Parameters
from estimation_nodes.slam.landmarks import LandmarkMap, LandmarkSettings, LandmarkSlam

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGHTINGS_TYPES = {
    "LaserScan": "scan",
    "Detection2DArray": "detection_2d",
    "Detection3DArray": "detection_3d",
}
_LANDMARK_WORDS = ("landmark", "sighting", "tag", "marker", "pole", "cone")


class LandmarksJob(Job[LandmarkSettings]):
    """Maps landmarks, or localises in a known map."""

    name = "landmarks"
    node_names = ("landmark_slam", "landmark_slam_node")
    settings_type = LandmarkSettings
    seed_parameter = "seed"
    shares_truth_frame = False

    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        """Detections are preferred to scans, and among them topics that are named for landmarks."""
        detected = recording.topics_of(Sightings, Detections)
        placed = [name for name in detected if not recording.topics[name].may_be_pixels]
        seen = placed or recording.topics_of(Scan) or detected
        if not seen:
            raise InputError(
                f"'{recording.name}' has no sightings: no sightings.csv, PoseArray, "
                "vision_msgs detections or LaserScan"
            )
        if not (moved := recording.topics_of(Odometry)):
            raise InputError(
                f"'{recording.name}' has no odometry: no odometry.csv or nav_msgs/Odometry"
            )
        sightings = min(
            seen, key=lambda name: (not any(w in name for w in _LANDMARK_WORDS), len(name))
        )
        odometry = min(moved, key=lambda name: ("truth" in name, "odom" not in name, len(name)))
        kind = recording.topics[sightings].message_type.rpartition("/")[2]
        parameters = {
            "odom_topic": odometry,
            "sightings_topic": sightings,
            "sightings_type": _SIGHTINGS_TYPES.get(kind, "pose_array"),
        }
        for _, _, first in recording.read([odometry]):
            if (
                isinstance(first, Odometry)
                and len({first.frame, first.child_frame, "map", ""}) == 4
            ):
                parameters |= {"odom_frame": first.frame, "base_frame": first.child_frame}
            break
        return parameters

    def run(self, recording: Recording, settings: LandmarkSettings, options: RunOptions) -> Result:
        """The path is the final estimate: every pose is fitted again to the final map."""
        slam = replayed(recording, settings, options)
        path, landmarks = slam.final_estimate()
        if not len(landmarks):
            slam.health.report(
                "no_landmarks", "No landmark was confirmed, so the path is odometry alone."
            )
        trajectory = Trajectory.from_planar(*path, frame=settings.map_frame)
        return Result(
            slam.health,
            trajectory,
            {"landmarks": len(landmarks)},
            {"landmarks.csv": lambda file: write_landmarks(file, landmarks)},
            [_map_plot(trajectory, landmarks), _matches_plot(slam)] if options.details else [],
        )


def replayed(recording: Recording, settings: LandmarkSettings, options: RunOptions) -> LandmarkSlam:
    """The estimator after the whole recording. `InputError` if an input was of no use."""
    known = read_landmarks(settings.known_map) if settings.known_map else None
    slam = LandmarkSlam(settings, known, keep_history=True)
    topics = (settings.odom_topic, settings.sightings_topic)
    deque(replay(recording, slam, topics, options), maxlen=0)
    for topic, kinds in zip(topics, ((Odometry,), (Sightings, Detections, Scan)), strict=True):
        if recording.find(topic) not in (usable := recording.topics_of(*kinds)):
            what = " or ".join(kind.__name__.lower() for kind in kinds)
            raise InputError(f"'{recording.name}' has no {what} on '{topic}', only on {usable}")
        _require_used(slam.health, topic)
    return slam


def _require_used(health: Health, topic: str) -> None:
    counts = health.input(topic)
    if not counts.used:
        notice = health.notices.get(f"dropped:{topic}")
        cause = f" {notice.message}" if notice else ""
        raise InputError(f"nothing on '{topic}' could be used: {counts.describe()}.{cause}")


def _map_plot(trajectory: Trajectory, landmarks: LandmarkMap) -> Plot:
    def draw(figure: "Figure") -> None:
        from matplotlib.collections import EllipseCollection

        axes = figure.subplots()
        axes.plot(
            *trajectory.positions[thinned(len(trajectory)), :2].T, linewidth=1.0, label="path"
        )
        axes.plot(*trajectory.positions[0, :2], "o", color="C0")
        axes.plot(*landmarks.positions.T, ".", color="C3", markersize=4, label="landmarks")
        widths, heights, angles = landmarks.ellipses().T
        axes.add_collection(
            EllipseCollection(
                widths, heights, np.degrees(angles), units="xy", offsets=landmarks.positions,
                offset_transform=axes.transData, facecolors="none", edgecolors="C3", linewidths=0.5,
            ),
            autolim=False,
        )  # fmt: skip
        if len(landmarks) <= 60:
            for identity, position in zip(landmarks.ids, landmarks.positions, strict=True):
                axes.annotate(
                    str(identity), position, (3, 3), textcoords="offset points", fontsize=7
                )
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend()

    return Plot("Map", draw, "The ellipses hold 95 %. The dot is the start.", (9.0, 7.0))


def _matches_plot(slam: LandmarkSlam) -> Plot:
    def draw(figure: "Figure") -> None:
        axes, seconds = figure.subplots(), seconds_since(slam.online_estimate().stamps)
        edges = np.linspace(0.0, max(seconds[-1], 1.0), int(np.clip(seconds[-1], 1, 200)) + 1)
        for label, counts in zip(("all", "matched"), slam.sighting_counts(), strict=True):
            rates = np.histogram(seconds, edges, weights=counts)[0] / np.diff(edges)
            axes.stairs(rates, edges, fill=True, label=label)
        axes.set(xlabel="time (s)", ylabel="sightings per second")
        axes.legend()

    caption = "Few matches on ground already mapped mean clutter, a wrong mount, or a lost robot."
    return Plot("Sightings", draw, caption, (9.0, 3.0))


JOB = LandmarksJob()
