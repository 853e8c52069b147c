"""The file in which a localiser keeps its pose for the next start."""

from pathlib import Path

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import write_text
from estimation_nodes.formats.yaml_text import format_yaml, load_yaml
from estimation_nodes.geometry.se3 import (
    planar_to_pose,
    planar_to_pose_covariance,
    pose_to_planar,
    pose_to_planar_covariance,
)
from estimation_nodes.readings import Pose

VERSION = 1


def write_saved_pose(path: Path, pose: Pose) -> None:
    """Store the frame, x, y and yaw, and their covariance: all or nothing."""
    content = {
        "version": VERSION,
        "frame": pose.frame,
        "pose": [float(part) for part in pose_to_planar(pose.pose)],
        "covariance": pose_to_planar_covariance(pose.covariance).ravel().tolist(),
    }
    write_text(path, "".join(f"{key}: {format_yaml(value)}\n" for key, value in content.items()))


def read_saved_pose(path: Path) -> Pose:
    """The stored pose, with stamp 0. Raises `InputError` naming the file."""
    content = load_yaml(path)
    if not isinstance(content, dict) or content.get("version") != VERSION:
        raise InputError(f"{path} is not a saved pose of format version {VERSION}")
    try:
        planar = np.array(content["pose"], dtype=float).reshape(3)
        covariance = np.array(content["covariance"], dtype=float).reshape(3, 3)
        pose = planar_to_pose(planar)
        return Pose(0, str(content["frame"]), pose, planar_to_pose_covariance(covariance))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path} is damaged: it needs a frame, a pose of 3 numbers and a covariance of 9"
        ) from None
