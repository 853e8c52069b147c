"""ROS messages to readings. It serves rclpy's and rosbags' objects, whose fields have one name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.readings import (
    SECOND,
    Detections,
    GpsFix,
    GridMap,
    Imu,
    Odometry,
    PointCloud,
    Pose,
    Reading,
    Scan,
    Transform,
    Transforms,
    Twist,
    VelocityCommand,
)

MAX_CLOUD_POINTS = 20_000_000

# A converter takes the message, and its time of arrival for messages that have no stamp.
Converter = Callable[[Any, int], Reading]

_POINT_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))


def converter_for(message_type: str, topic: str = "") -> tuple[type, Converter] | None:
    """The class of reading for a type such as `sensor_msgs/msg/Imu`, and the function to it."""
    if message_type.endswith(("/TFMessage", "/tfMessage")):
        static = topic.endswith("tf_static")
        return Transforms, lambda message, arrival: _transforms(message, arrival, static)
    return _CONVERTERS.get(message_type)


def to_reading(message: Any) -> Any:
    """The reading of an rclpy message that is no transform, such as one in a service's request."""
    package = type(message).__module__.partition(".")[0]
    return _CONVERTERS[f"{package}/msg/{type(message).__name__}"][1](message, 0)


def _header(message: Any) -> tuple[int, str]:
    header = message.header
    stamp = header.stamp
    return stamp.sec * SECOND + stamp.nanosec, header.frame_id.lstrip("/")


def _pose(pose: Any) -> tuple[float, ...]:
    at, turn = pose.position, pose.orientation
    return at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w


def _twist(twist: Any) -> tuple[float, ...]:
    linear, angular = twist.linear, twist.angular
    return linear.x, linear.y, linear.z, angular.x, angular.y, angular.z


def _odometry(message: Any, _: int) -> Odometry:
    stamp, frame = _header(message)
    pose, twist = message.pose, message.twist
    return Odometry(
        stamp,
        frame,
        message.child_frame_id.lstrip("/"),
        _pose(pose.pose),
        pose.covariance,
        _twist(twist.twist),
        twist.covariance,
    )


def _imu(message: Any, _: int) -> Imu:
    stamp, frame = _header(message)
    turn, rate, force = message.orientation, message.angular_velocity, message.linear_acceleration
    return Imu(
        stamp,
        frame,
        (turn.x, turn.y, turn.z, turn.w),
        message.orientation_covariance,
        (rate.x, rate.y, rate.z),
        message.angular_velocity_covariance,
        (force.x, force.y, force.z),
        message.linear_acceleration_covariance,
    )


def _fix(message: Any, _: int) -> GpsFix:
    return GpsFix(
        *_header(message),
        message.latitude,
        message.longitude,
        message.altitude,
        message.position_covariance,
        message.status.status,
        message.position_covariance_type,
    )


def _pose_with_covariance(message: Any, _: int) -> Pose:
    return Pose(*_header(message), _pose(message.pose.pose), message.pose.covariance)


def _pose_stamped(message: Any, _: int) -> Pose:
    return Pose(*_header(message), _pose(message.pose), np.zeros(36))


def _twist_with_covariance(message: Any, _: int) -> Twist:
    return Twist(*_header(message), _twist(message.twist.twist), message.twist.covariance)


def _command(message: Any, arrival: int) -> VelocityCommand:
    return VelocityCommand(arrival, _twist(message))


def _stamped_command(message: Any, arrival: int) -> VelocityCommand:
    return VelocityCommand(_header(message)[0] or arrival, _twist(message.twist))


def _scan(message: Any, _: int) -> Scan:
    return Scan(
        *_header(message),
        message.angle_min,
        message.angle_increment,
        message.range_min,
        message.range_max,
        np.array(message.ranges, dtype=np.float32),
        message.time_increment,
    )


def _cloud(message: Any, _: int) -> PointCloud:
    shape = (message.height, message.width)
    if shape[0] * shape[1] > MAX_CLOUD_POINTS:
        raise LimitError(f"a point cloud has more than {MAX_CLOUD_POINTS} points")
    if shape[0] * shape[1] * max(message.point_step, 1) > len(message.data):
        raise InputError("a point cloud has less data than its width and height need")
    points = np.zeros((shape[0] * shape[1], 3))
    fields = {field.name: field for field in message.fields}
    if len(points) and not {"x", "y"} <= fields.keys():
        raise InputError("a point cloud has no fields x and y")
    order = ">" if message.is_bigendian else "<"
    strides = (message.row_step or message.width * message.point_step, message.point_step)
    for axis, name in enumerate("xyz"):
        if len(points) and name in fields:
            kind = order + _POINT_FIELD_TYPES[fields[name].datatype]
            values: Any = np.ndarray(shape, kind, message.data, fields[name].offset, strides)
            points[:, axis] = values.ravel()
    return PointCloud(*_header(message), points)


def _pose_array(message: Any, _: int) -> Detections:
    positions = [_pose(pose)[:3] for pose in message.poses]
    return Detections(*_header(message), np.array(positions, dtype=float).reshape(-1, 3))


def _detections(message: Any, _: int) -> Detections:
    """A 2D box is in pixels, so only its hypothesis can place it. Without that, it is at NaN."""
    count = len(message.detections)
    positions, scores = np.zeros((count, 3)), np.ones(count)
    covariances, ids = np.zeros((count, 3, 3)), np.full(count, -1)
    for index, detection in enumerate(message.detections):
        if not (in_pixels := hasattr(detection.bbox, "size_x")):
            positions[index] = _pose(detection.bbox.center)[:3]
        name = getattr(detection, "id", "")
        if name.isdecimal() and len(name) < 19:
            ids[index] = int(name)
        if detection.results:
            best = max(detection.results, key=_score)
            scores[index] = _score(best)
            covariances[index] = np.reshape(best.pose.covariance, (6, 6))[:3, :3]
            if not positions[index].any():  # Some detectors fill only the hypothesis's pose.
                positions[index] = _pose(best.pose.pose)[:3]
        if in_pixels and not positions[index].any():
            positions[index] = np.nan
    stamp, frame = _header(message)
    if count:  # Each detection has a header too, and some detectors fill only those.
        own_stamp, own_frame = _header(message.detections[0])
        stamp, frame = stamp or own_stamp, frame or own_frame
    return Detections(
        stamp,
        frame,
        positions,
        scores if scores.any() else None,
        covariances if covariances.any() else None,
        ids if (ids >= 0).any() else None,
    )


def _score(result: Any) -> float:
    return float(getattr(result, "hypothesis", result).score)  # ROS 1 has it one level up.


def _transforms(message: Any, arrival: int, static: bool) -> Transforms:
    transforms = []
    for each in message.transforms:
        at, turn = each.transform.translation, each.transform.rotation
        pose = (at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w)
        transforms.append(Transform(*_header(each), each.child_frame_id.lstrip("/"), pose))
    return Transforms(transforms[0].stamp if transforms else arrival, transforms, static)


def _grid(message: Any, _: int) -> GridMap:
    info = message.info
    cells = np.array(message.data, dtype=np.int8)
    if cells.size != info.height * info.width:
        raise InputError(f"a map of {info.width} x {info.height} cells holds {cells.size} values")
    origin = pose_to_planar(_pose(info.origin))
    return GridMap(
        *_header(message), info.resolution, origin, cells.reshape(info.height, info.width)
    )


_CONVERTERS: dict[str, tuple[type, Converter]] = {
    "nav_msgs/msg/Odometry": (Odometry, _odometry),
    "nav_msgs/msg/OccupancyGrid": (GridMap, _grid),
    "sensor_msgs/msg/Imu": (Imu, _imu),
    "sensor_msgs/msg/NavSatFix": (GpsFix, _fix),
    "sensor_msgs/msg/LaserScan": (Scan, _scan),
    "sensor_msgs/msg/PointCloud2": (PointCloud, _cloud),
    "geometry_msgs/msg/PoseWithCovarianceStamped": (Pose, _pose_with_covariance),
    "geometry_msgs/msg/PoseStamped": (Pose, _pose_stamped),
    "geometry_msgs/msg/TwistWithCovarianceStamped": (Twist, _twist_with_covariance),
    "geometry_msgs/msg/Twist": (VelocityCommand, _command),
    "geometry_msgs/msg/TwistStamped": (VelocityCommand, _stamped_command),
    "geometry_msgs/msg/PoseArray": (Detections, _pose_array),
    "vision_msgs/msg/Detection2DArray": (Detections, _detections),
    "vision_msgs/msg/Detection3DArray": (Detections, _detections),
}
