"""Readings to ROS messages, for rclpy's classes and for rosbags' alike.

`new` makes a blank message from a type's name, such as `nav_msgs/msg/Odometry`.
"""

import array
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.geometry.se3 import planar_to_pose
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
    Sightings,
    Transforms,
    Twist,
    VelocityCommand,
)

New = Callable[[str], Any]

_POINT_FIELD_CODES = {"int32": 5, "uint32": 6, "float32": 7, "float64": 8}


def message_type_of(kind: type) -> str:
    """The type of message that carries this class of reading."""
    return _WRITERS[kind][0]


def to_message(reading: Reading, new: New, message: Any = None) -> Any:
    """The reading as a message. Filling an earlier `message` again is faster than a new one."""
    message_type, fill = _WRITERS[type(reading)]
    if message is None:
        message = new(message_type)
    fill(message, reading, new)
    return message


def set_stamp(time: Any, stamp: int) -> None:
    """Fill a `builtin_interfaces/Time`."""
    time.sec, time.nanosec = divmod(int(stamp), SECOND)


def set_header(message: Any, stamp: int, frame: str) -> None:
    """Fill the header of a message."""
    set_stamp(message.header.stamp, stamp)
    message.header.frame_id = frame


def set_vector(vector: Any, values: Sequence[float]) -> None:
    """Fill a point or a vector."""
    vector.x, vector.y, vector.z = map(float, values)


def set_pose(pose: Any, values: Sequence[float]) -> None:
    """Fill a `geometry_msgs/Pose` from (x, y, z, qx, qy, qz, qw)."""
    at, turn = pose.position, pose.orientation
    at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w = map(float, values)


def set_twist(twist: Any, values: Sequence[float]) -> None:
    """Fill a `geometry_msgs/Twist` or `Accel` from six values."""
    linear, angular = twist.linear, twist.angular
    linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = map(float, values)


def set_cloud(message: Any, columns: Mapping[str, AnyArray], new: New) -> None:
    """Fill a `PointCloud2`, but for its header, with one field for each (n,) column."""
    layout = np.dtype([(name, column.dtype) for name, column in columns.items()])
    points = np.empty(len(next(iter(columns.values()))), layout)
    fields = []
    for name, column in columns.items():
        points[name] = column
        field = new("sensor_msgs/msg/PointField")
        field.name, field.offset = name, layout.fields[name][1]  # type: ignore[index]
        field.datatype, field.count = _POINT_FIELD_CODES[column.dtype.name], 1
        fields.append(field)
    message.fields, message.height, message.width = fields, 1, len(points)
    message.point_step, message.row_step = layout.itemsize, points.nbytes
    _set_sequence(message, "data", points.view(np.uint8))


def _set_sequence(message: Any, name: str, values: AnyArray) -> None:
    blank = getattr(message, name)
    if isinstance(blank, array.array):  # rclpy checks a list value by value, which is slow.
        packed = np.asarray(values, dtype=blank.typecode).tobytes()
        setattr(message, name, array.array(blank.typecode, packed))
    else:
        setattr(message, name, np.ascontiguousarray(values, dtype=blank.dtype).ravel())


def _odometry(message: Any, reading: Odometry, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    message.child_frame_id = reading.child_frame
    pose, twist = message.pose, message.twist
    set_pose(pose.pose, reading.pose)
    pose.covariance[:] = reading.pose_covariance
    set_twist(twist.twist, reading.twist)
    twist.covariance[:] = reading.twist_covariance


def _pose(message: Any, reading: Pose, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    set_pose(message.pose.pose, reading.pose)
    message.pose.covariance[:] = reading.covariance


def _twist(message: Any, reading: Twist, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    set_twist(message.twist.twist, reading.twist)
    message.twist.covariance[:] = reading.covariance


def _imu(message: Any, reading: Imu, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    turn = message.orientation
    turn.x, turn.y, turn.z, turn.w = map(float, reading.orientation)
    set_vector(message.angular_velocity, reading.angular_velocity)
    set_vector(message.linear_acceleration, reading.acceleration)
    message.orientation_covariance[:] = reading.orientation_covariance
    message.angular_velocity_covariance[:] = reading.angular_velocity_covariance
    message.linear_acceleration_covariance[:] = reading.acceleration_covariance


def _fix(message: Any, reading: GpsFix, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    message.latitude, message.longitude = float(reading.latitude), float(reading.longitude)
    message.altitude = float(reading.altitude)
    message.position_covariance[:] = reading.covariance
    message.position_covariance_type = int(reading.covariance_type)
    message.status.status, message.status.service = int(reading.status), 1


def _command(message: Any, reading: VelocityCommand, _: New) -> None:
    set_twist(message, reading.twist)


def _scan(message: Any, reading: Scan, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    span = reading.angle_increment * max(0, len(reading.ranges) - 1)
    message.angle_min, message.angle_max = float(reading.angle_min), float(reading.angle_min + span)
    message.angle_increment = float(reading.angle_increment)
    message.time_increment = float(reading.time_increment)
    message.range_min, message.range_max = float(reading.range_min), float(reading.range_max)
    _set_sequence(message, "ranges", reading.ranges)


def _cloud(message: Any, reading: PointCloud, new: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    set_cloud(message, dict(zip("xyz", reading.points.T.astype(np.float32), strict=True)), new)


def _detections(message: Any, reading: Detections | Sightings, new: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    if isinstance(reading, Sightings):
        directions = np.column_stack([np.cos(reading.bearings), np.sin(reading.bearings)])
        positions = directions * reading.ranges[:, None]
    else:
        positions = reading.positions
    poses = [new("geometry_msgs/msg/Pose") for _ in positions]
    for pose, position in zip(poses, positions.tolist(), strict=True):
        set_pose(pose, (*[*position, 0.0][:3], 0.0, 0.0, 0.0, 1.0))
    message.poses = poses


def _transforms(message: Any, reading: Transforms, new: New) -> None:
    if len(message.transforms) != len(reading.transforms):
        message.transforms = [new("geometry_msgs/msg/TransformStamped") for _ in reading.transforms]
    for stamped, each in zip(message.transforms, reading.transforms, strict=True):
        set_header(stamped, each.stamp, each.frame)
        stamped.child_frame_id = each.child_frame
        at, turn = stamped.transform.translation, stamped.transform.rotation
        at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w = map(float, each.pose)


def _grid(message: Any, reading: GridMap, _: New) -> None:
    set_header(message, reading.stamp, reading.frame)
    info = message.info
    set_stamp(info.map_load_time, reading.stamp)
    info.resolution = float(reading.resolution)
    info.height, info.width = reading.cells.shape
    set_pose(info.origin, planar_to_pose(reading.origin))
    _set_sequence(message, "data", reading.cells)


_WRITERS: dict[type, tuple[str, Callable[[Any, Any, New], None]]] = {
    Odometry: ("nav_msgs/msg/Odometry", _odometry),
    Pose: ("geometry_msgs/msg/PoseWithCovarianceStamped", _pose),
    Twist: ("geometry_msgs/msg/TwistWithCovarianceStamped", _twist),
    Imu: ("sensor_msgs/msg/Imu", _imu),
    GpsFix: ("sensor_msgs/msg/NavSatFix", _fix),
    VelocityCommand: ("geometry_msgs/msg/Twist", _command),
    Scan: ("sensor_msgs/msg/LaserScan", _scan),
    PointCloud: ("sensor_msgs/msg/PointCloud2", _cloud),
    Detections: ("geometry_msgs/msg/PoseArray", _detections),
    Sightings: ("geometry_msgs/msg/PoseArray", _detections),
    Transforms: ("tf2_msgs/msg/TFMessage", _transforms),
    GridMap: ("nav_msgs/msg/OccupancyGrid", _grid),
}
