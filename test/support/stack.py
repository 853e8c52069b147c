"""What the tests of the whole stack share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from estimation_nodes.launching.stacks import STACKS
from estimation_nodes.readings import GpsFix, Imu, Odometry, Transforms

ROOT = Path(__file__).resolve().parents[2]
CONFIG = ROOT / "config"


def plan(launch_file, **values):
    """{node name: process} that the launch file starts for these arguments."""
    made = STACKS[launch_file].plan({key: str(value) for key, value in values.items()}, CONFIG)
    return {process.name: process for process in made.processes}


def start(ros, process):
    """Run one planned node as a process of its own."""
    rules = {"__node": process.name, **process.remappings}
    remappings = [word for old, new in rules.items() for word in ("-r", f"{old}:={new}")]
    return ros.start(process.executable, process.parameters, *remappings)


def nanoseconds(time):
    return time.sec * 10**9 + time.nanosec


def as_from_gazebo(records):
    """Simulated records with no covariances, and with scoped frames as ros_gz spells them."""

    def scoped(frame):
        return f"robot/{frame}" if frame in ("odom", "base_link") else f"robot/base_link/{frame}"

    zero = np.zeros(36)
    for topic, arrival, reading in records:
        if isinstance(reading, Transforms):
            links = [
                replace(each, frame=scoped(each.frame), child_frame=scoped(each.child_frame))
                for each in reading.transforms
            ]
            yield topic, arrival, replace(reading, transforms=links)
            continue
        changes = {"frame": scoped(reading.frame)}
        if isinstance(reading, Odometry):
            changes |= {"child_frame": scoped(reading.child_frame)}
            changes |= {"pose_covariance": zero, "twist_covariance": zero}
        elif isinstance(reading, Imu):
            parts = ("orientation", "angular_velocity", "acceleration")
            changes |= {f"{part}_covariance": zero[:9] for part in parts}
        elif isinstance(reading, GpsFix):
            changes |= {"covariance": zero[:9], "covariance_type": 0}
        yield topic, arrival, replace(reading, **changes)
