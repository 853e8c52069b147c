"""Tracks as ROS messages. `new` makes a blank message, as in `outgoing`."""

import colorsys
from typing import Any

import numpy as np

from estimation_nodes.formats.outgoing import New, set_cloud, set_header, set_pose, set_vector
from estimation_nodes.tracking import Tracks

# Each marker costs far more than tracking its target does.
MAX_MARKED_TRACKS = 300
_AXES = ("x", "y", "z", "vx", "vy", "vz")
_SIZE = 0.5
_LEVEL = (0.0, 0.0, 0.0, 1.0)
_ARROW, _CYLINDER, _TEXT, _DELETE_ALL = 0, 3, 9, 3


def track_cloud(tracks: Tracks, new: New) -> Any:
    """A `sensor_msgs/PointCloud2` with one point a track."""
    states = np.hstack([tracks.positions, tracks.velocities])
    values = dict(zip(_AXES, states.T, strict=True))
    values |= {f"var_{axis}": tracks.covariances[:, at, at] for at, axis in enumerate(_AXES)}
    values |= {"cov_xy": tracks.covariances[:, 0, 1], "existence": tracks.existence}
    columns = {name: column.astype(np.float32) for name, column in values.items()}
    message = new("sensor_msgs/msg/PointCloud2")
    set_header(message, tracks.stamp, tracks.frame)
    set_cloud(message, {**columns, "id": tracks.ids.astype(np.uint32)}, new)
    message.is_dense = True
    return message


def track_detections(tracks: Tracks, new: New) -> Any:
    """A `vision_msgs/Detection3DArray`. Sizes are not estimated, and stay zero."""
    message = new("vision_msgs/msg/Detection3DArray")
    set_header(message, tracks.stamp, tracks.frame)
    for row, position in enumerate(tracks.positions.tolist()):
        detection = new("vision_msgs/msg/Detection3D")
        result = new("vision_msgs/msg/ObjectHypothesisWithPose")
        detection.header, detection.id = message.header, str(tracks.ids[row])
        for pose in (detection.bbox.center, result.pose.pose):
            set_pose(pose, (*position, *_LEVEL))
        covariance = np.zeros((6, 6))
        covariance[:3, :3] = tracks.covariances[row, :3, :3]
        result.pose.covariance[:] = covariance.ravel()
        result.hypothesis.score = float(tracks.existence[row])
        detection.results.append(result)
        message.detections.append(detection)
    return message


def track_markers(tracks: Tracks, new: New) -> Any:
    """A `visualization_msgs/MarkerArray` that replaces the last: a body, an id and a velocity each."""
    message = new("visualization_msgs/msg/MarkerArray")

    def add(group: str, number: int, shape: int, place: Any, scale: tuple[float, ...]) -> Any:
        marker = new("visualization_msgs/msg/Marker")
        set_header(marker, tracks.stamp, tracks.frame)
        marker.ns, marker.id, marker.type = group, number % 2**31, shape
        set_pose(marker.pose, (*place, *_LEVEL))
        set_vector(marker.scale, scale)
        colour = marker.color
        colour.r, colour.g, colour.b = colorsys.hsv_to_rgb(number * 0.382 % 1.0, 0.8, 0.9)
        colour.a = 1.0
        message.markers.append(marker)
        return marker

    add("", 0, _ARROW, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)).action = _DELETE_ALL
    for row, number in enumerate(tracks.ids[:MAX_MARKED_TRACKS].tolist()):
        x, y, z = place = tracks.positions[row]
        body = add("bodies", number, _CYLINDER, place, (_SIZE, _SIZE, _SIZE))
        body.color.a = 0.8 * float(tracks.existence[row])
        add("ids", number, _TEXT, (x, y, z + _SIZE), (0.0, 0.0, 0.4)).text = str(number)
        arrow = add("velocities", number, _ARROW, place, (0.05, 0.12, 0.0))
        arrow.points = [new("geometry_msgs/msg/Point"), new("geometry_msgs/msg/Point")]
        set_vector(arrow.points[1], tracks.velocities[row].tolist())
    return message
