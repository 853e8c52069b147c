"""Choose the fusion's parameters from a recording's topics and its first readings."""

import math
import re
from collections import Counter
from itertools import islice, pairwise
from typing import Any

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.recording import Recording
from estimation_nodes.fusion.settings import MAX_INPUTS
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.replay import pin_static_transforms
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Transforms, Twist
from estimation_nodes.settings import Parameters

_SAMPLE = 300  # readings of a topic
_MOST_READ = 6000
# What another estimator made of the same sensors, or the truth, is no measurement.
DERIVED = re.compile(
    r"(^|[/_])(truth|groundtruth|gt|filtered|fused|ekf|ukf|amcl|estimated?|initialpose|goal|"
    r"set_pose|cmd|odometry/gps)($|[/_])"
)
_BODIES = ("base_link", "base_footprint")
_GRAVITY = 9.80665

Samples = dict[str, list[Any]]


def choose_fusion_parameters(recording: Recording, options: RunOptions) -> Parameters:
    """The adaptive model, with every input that looks like a sensor of its own."""
    kinds = (Odometry, Twist, Imu, GpsFix, Pose)
    found = recording.topics_of(*kinds)
    topics = [topic for topic in found if not DERIVED.search(topic.lower())]
    samples, tree = _sample(recording, topics, options)
    odometries, twists, imus, receivers, poses = (
        [topic for topic in samples if isinstance(samples[topic][0], kind)] for kind in kinds
    )
    if not samples:
        raise InputError(_nothing_to_fuse(recording, found))
    odometries.sort(key=lambda topic: not re.search("wheel|controller|(^|/)odom$", topic))
    body = _body_frame(samples, odometries, tree)
    parameters: Parameters = {"adaptive": True, "base_link_frame": body}
    if odometries and (frame := samples[odometries[0]][0].frame) not in ("", body, "map"):
        parameters["odom_frame"] = frame

    # Two odometries are often the same wheels, and a pose is often another node's estimate.
    wheels = {"odom": odometries[:1]} if odometries else {"twist": twists[:1]}
    chosen = {**wheels, "imu": _best_imu(samples, imus), "gps": receivers[: MAX_INPUTS // 4]}
    if not receivers and not odometries:
        chosen["pose"] = poses[:1]
    knows_tilt = False
    for prefix, members in chosen.items():
        for index, topic in enumerate(members):
            name, first = f"{prefix}{index}", samples[topic][0]
            parameters[name] = topic
            frame = first.child_frame if prefix == "odom" else first.frame
            mounted = not frame or tree.linked(body, frame)
            if prefix == "pose":
                parameters |= _pose_frames(frame, parameters)
            elif not mounted:
                parameters[f"{name}_mount"] = _guess_mount(samples[topic])
                how = "at the body's origin" + ", with the axis up that gravity shows" * (
                    prefix == "imu"
                )
                _note(
                    recording,
                    f"No transform links '{frame}' to '{body}', so {topic} is taken to be "
                    f"{how}. Give its mount with --static-tf.",
                )
            knows_tilt |= prefix == "imu" and mounted and _gravity(samples[topic]) is not None
    for topic in sorted(samples):
        if not any(topic in members for members in chosen.values()):
            _note(recording, f"{topic} is not fused: {_why_not(samples[topic])}.")
    on_wheels = any(wheels.values())
    moves_level = all(_is_level(each) for topic in odometries[:1] for each in samples[topic])
    if on_wheels and moves_level and not (knows_tilt and receivers):
        parameters["two_d_mode"] = True
    return parameters


def _note(recording: Recording, text: str) -> None:
    if text not in recording.notes:
        recording.notes.append(text)


def _why_not(readings: list[Any]) -> str:
    if isinstance(readings[0], Imu) and (rate := _steady_tumbling(readings)):
        return f"its gyro is broken, with a steady {rate:.2f} rad/s of roll or pitch"
    if any(later.stamp < earlier.stamp for earlier, later in pairwise(readings)):
        return "its stamps go backwards, and another topic tells the same"
    return "it may repeat another input. Name it in a --config file if it is a sensor of its own"


def _steady_tumbling(readings: list[Imu]) -> float:
    """The rate about a level axis that a gyro reads all the time, if no robot could keep it up."""
    rate, up = np.median([each.angular_velocity for each in readings], axis=0), _gravity(readings)
    size = float(np.linalg.norm(np.cross(rate, (0.0, 0.0, 1.0) if up is None else up / _GRAVITY)))
    return size if size > 0.2 else 0.0


def _sample(
    recording: Recording, topics: list[str], options: RunOptions
) -> tuple[Samples, TransformTree]:
    tree = TransformTree()
    pin_static_transforms(tree, options)
    samples: Samples = {topic: [] for topic in topics}
    stream = recording.read([*topics, *recording.topics_of(Transforms)]) if topics else iter(())
    for topic, _, reading in islice(stream, _MOST_READ):
        if isinstance(reading, Transforms):
            for each in reading.transforms:
                tree.add(each.frame, each.child_frame, each.pose)
        elif len(samples[topic]) < _SAMPLE:
            samples[topic].append(reading)
    for topic, readings in samples.items():
        if not readings:
            readings += [reading for _, _, reading in islice(recording.read([topic]), 10)]
    return {topic: readings for topic, readings in samples.items() if readings}, tree


def _nothing_to_fuse(recording: Recording, found: list[str]) -> str:
    if found:
        return (
            f"{recording.name} has nothing to fuse: {', '.join(found)} cannot be read, or look like "
            "estimates or truth. Name the inputs with --config"
        )
    types = sorted({topic.message_type for topic in recording.topics.values() if topic.count})
    return (
        f"{recording.name} has nothing to fuse: no Odometry, Imu, NavSatFix, pose or twist "
        f"messages. It holds {', '.join(types) or 'no messages'}"
    )


def _body_frame(samples: Samples, odometries: list[str], tree: TransformTree) -> str:
    children = [samples[topic][0].child_frame for topic in odometries[:1]]
    if children and children[0].rsplit("/", 1)[-1] in _BODIES:
        return str(children[0])
    parents = tree.parents()
    frames = Counter([*parents, *parents.values(), *(each[0].frame for each in samples.values())])
    for body in _BODIES:
        for frame in sorted(frames, key=lambda frame: (len(frame), frame)):
            if frame.rsplit("/", 1)[-1] == body:
                return frame
    return str(children[0]) if children and children[0] not in ("", "map", "odom") else _BODIES[0]


def _pose_frames(frame: str, parameters: Parameters) -> Parameters:
    if frame in ("", "odom", parameters["base_link_frame"]):
        return {}
    return {"map_frame": frame, "world_frame": frame}


def _best_imu(samples: Samples, imus: list[str]) -> list[str]:
    """One IMU: further topics are mostly the same device, raw or filtered."""

    def worth(topic: str) -> tuple[bool, bool, bool]:
        readings = samples[topic]
        turns = any(any(each.angular_velocity) for each in readings)
        oriented = readings[0].orientation_covariance[0] >= 0 and any(readings[0].orientation[:3])
        return turns, not _steady_tumbling(readings), oriented

    return [max(imus, key=worth)] if imus else []


def _gravity(readings: list[Any]) -> np.ndarray | None:
    """Which way is up in an IMU's frame, if it feels gravity."""
    forces = [
        each.acceleration
        for each in readings
        if isinstance(each, Imu)
        and each.acceleration_covariance[0] >= 0
        and math.hypot(*each.acceleration) < 1e3
    ]
    up = np.median(forces, axis=0) if forces else np.zeros(3)
    return up if 0.7 * _GRAVITY < np.linalg.norm(up) < 1.3 * _GRAVITY else None


def _guess_mount(readings: list[Any]) -> list[float]:
    """At the body's origin, and for an IMU with the axis up that gravity shows."""
    up, roll, pitch = _gravity(readings), 0.0, 0.0
    if up is not None:
        roll, pitch = math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2]))
        # The ground slopes, so an angle near a right one is taken to be that.
        roll, pitch = (squared_off(angle) for angle in (roll, pitch))
        roll = 0.0 if abs(pitch) == math.pi / 2 else roll
    return [0.0, 0.0, 0.0, roll, pitch, 0.0]


def squared_off(angle: float) -> float:
    """The nearest right angle if there is one near, and else the angle, rounded."""
    """The nearest right angle, if that is near."""
    square = round(angle / (math.pi / 2)) * (math.pi / 2)
    return square + 0.0 if abs(angle - square) < 0.2 else round(angle, 3)


def _is_level(odometry: Odometry) -> bool:
    return not any(abs(value) > 1e-3 for value in (*odometry.pose[3:5], *odometry.twist[2:5]))
