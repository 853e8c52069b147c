"""rclpy's message and service classes by name, and the usual qualities of service."""

import importlib
from functools import cache
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from estimation_nodes.errors import MissingDependencyError


@cache
def optional_type(name: str) -> Any:
    """The class of a name such as `nav2_msgs/srv/SetInitialPose`, or None if it is not installed."""
    package, kind, leaf = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.{kind}"), leaf, None)
    except ImportError:
        return None


def ros_type(name: str) -> Any:
    """Like `optional_type`, for a type that the node cannot do without."""
    found = optional_type(name)
    if found is None:
        package = name.split("/")[0].replace("_", "-")
        raise MissingDependencyError(f"the type {name} is missing: install ros-<distro>-{package}")
    return found


def new_message(name: str) -> Any:
    """A blank message, as `formats.outgoing` needs them."""
    return ros_type(name)()


def reliable(depth: int = 10) -> QoSProfile:
    """For outputs and commands."""
    return QoSProfile(depth=depth)


def best_effort(depth: int = 10) -> QoSProfile:
    """For sensors. As a subscriber it hears publishers of either reliability."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def latched(depth: int = 1) -> QoSProfile:
    """For maps and static transforms, which late subscribers get too."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
