"""The message definitions that bags are read and written with, where a bag brings none."""

from functools import cache
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

# rosbags does not ship vision_msgs. These are the fields of its release 4, from Humble on.
_VISION_MSGS = {
    "ObjectHypothesis": "string class_id\nfloat64 score",
    "ObjectHypothesisWithPose": "ObjectHypothesis hypothesis\ngeometry_msgs/PoseWithCovariance pose",
    "Point2D": "float64 x\nfloat64 y",
    "Pose2D": "Point2D position\nfloat64 theta",
    "BoundingBox2D": "Pose2D center\nfloat64 size_x\nfloat64 size_y",
    "Detection2D": (
        "std_msgs/Header header\nObjectHypothesisWithPose[] results\nBoundingBox2D bbox\nstring id"
    ),
    "Detection2DArray": "std_msgs/Header header\nDetection2D[] detections",
    "BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
    "Detection3D": (
        "std_msgs/Header header\nObjectHypothesisWithPose[] results\nBoundingBox3D bbox\nstring id"
    ),
    "Detection3DArray": "std_msgs/Header header\nDetection3D[] detections",
}


@cache
def ros2_types() -> Any:
    """A rosbags type store with every ROS 2 message that the package converts."""
    store = get_typestore(Stores.ROS2_JAZZY)
    for name, fields in _VISION_MSGS.items():
        store.register(get_types_from_msg(fields, f"vision_msgs/msg/{name}"))
    return store


def new_message(message_type: str) -> Any:
    """A blank rosbags message: zeros, empty texts and empty lists."""
    store = ros2_types()
    return store.types[message_type](
        *(_blank(*kind) for _, kind in store.fielddefs[message_type][1])
    )


def _blank(node: Nodetype, detail: Any) -> Any:
    if node == Nodetype.NAME:
        return new_message(detail)
    if node == Nodetype.BASE:
        return "" if detail[0] == "string" else 0
    (member_node, member), length = detail
    length = length if node == Nodetype.ARRAY else 0
    if member_node == Nodetype.BASE and member[0] != "string":
        return np.zeros(length, member[0])
    return [_blank(member_node, member) for _ in range(length)]
