"""`landmark_slam_node`: the pose, map -> odom, and the landmarks as markers."""

from pathlib import Path
from typing import Any

import numpy as np
from rclpy.node import Node

from estimation_nodes.errors import InputError
from estimation_nodes.formats.landmarks import read_landmarks, write_landmarks
from estimation_nodes.formats.outgoing import set_header, set_pose, set_vector
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.nodes.map_saver import MapSaver
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import latched, new_message, reliable
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import SECOND, Odometry, Pose, Reading, Transform
from estimation_nodes.slam.landmarks import LandmarkMap, LandmarkSettings, LandmarkSlam
from estimation_nodes.slam.landmarks.warm_up import warm_up

_SIGHTINGS_TYPES = {
    "pose_array": "geometry_msgs/msg/PoseArray",
    "detection_2d": "vision_msgs/msg/Detection2DArray",
    "detection_3d": "vision_msgs/msg/Detection3DArray",
    "scan": "sensor_msgs/msg/LaserScan",
}
_MARKERS = "visualization_msgs/msg/MarkerArray"
# Each takes about 0.1 ms to build, during which no pose goes out.
_MOST_MARKED = 300


class LandmarkSlamNode(Node):  # type: ignore[misc]
    """Converts and forwards for `LandmarkSlam`."""

    def __init__(self) -> None:
        super().__init__("landmark_slam", **NODE_OPTIONS)
        self._settings = settings = load_settings(self, LandmarkSettings)
        known = read_landmarks(settings.known_map) if settings.known_map else None
        self._slam = slam = LandmarkSlam(settings, known)
        warm_up(settings)
        self._latest: Pose | None = None
        self._saver = MapSaver(self, settings.map_file, "landmarks.csv", self._write_map)
        self._wiring = wiring = Wiring(self, slam.health, slam.refresh_health)
        self._publish_pose = wiring.publisher("pose", Pose)
        self._markers = wiring.message_publisher("landmarks", _MARKERS, latched())
        wiring.listen_to_transforms(self._receive)
        wiring.subscribe("initialpose", Pose, self._receive, reliable(), is_sensor=False)
        sightings_type = _SIGHTINGS_TYPES[settings.sightings_type]
        wiring.subscribe(settings.sightings_topic, sightings_type, self._receive)
        wiring.subscribe(settings.odom_topic, Odometry, self._receive)
        wiring.timer(settings.map_update_interval, self._publish_map)
        wiring.service("~/save_map", "std_srvs/srv/Trigger", self._on_save_map)
        wiring.service("~/reset", "std_srvs/srv/Empty", lambda *_: self._reset())
        wiring.on_time_jump(self._reset)

    def destroy_node(self) -> None:
        """Save the map, unless it was given."""
        settings = self._settings
        if settings.save_on_shutdown and not settings.known_map and len(self._slam.landmarks()):
            self._saver.save()
        super().destroy_node()

    def _receive(self, topic: str, reading: Reading) -> None:
        settings = self._settings
        for pose in self._slam.add(topic, reading):
            self._latest = pose
            self._publish_pose(pose)
            if settings.publish_tf:
                stamp = pose.stamp + round(settings.transform_tolerance * SECOND)
                child, correction = settings.odom_frame.lstrip("/"), self._slam.correction
                self._wiring.broadcast(
                    [Transform(stamp, pose.frame, child, planar_to_pose(correction))]
                )

    def _publish_map(self) -> None:
        # Asked for even without a listener, because this is when a graph is solved.
        landmarks = self._slam.landmarks()
        if self._latest is not None and self._markers.get_subscription_count():
            self._markers.publish(_marker_array(landmarks, self._latest))

    def _on_save_map(self, _: Any, response: Any) -> None:
        response.success, response.message = self._saver.save()

    def _write_map(self, path: Path) -> None:
        landmarks = self._slam.landmarks()
        if not len(landmarks):
            raise InputError("no landmark has been mapped yet")
        write_landmarks(path, landmarks)

    def _reset(self) -> None:
        self._slam.reset()
        self._saver.begin_new_map()


def _marker_array(landmarks: LandmarkMap, robot: Pose) -> Any:
    """A dot, a flat 95 % ellipse and the id of each landmark near the robot."""
    distances = np.linalg.norm(landmarks.positions - robot.pose[:2], axis=1)
    landmarks = landmarks.take(np.sort(np.argsort(distances)[:_MOST_MARKED]))
    places = np.column_stack([landmarks.positions, np.nan_to_num(landmarks.heights[:, 0])])
    array = new_message(_MARKERS)

    def add(namespace: str, kind: str, size: Any, opacity: float = 1.0) -> Any:
        marker = new_message("visualization_msgs/msg/Marker")
        set_header(marker, robot.stamp, robot.frame)
        marker.ns, marker.id, marker.type = namespace, len(array.markers), getattr(marker, kind)
        marker.color.r, marker.color.g, marker.color.b, marker.color.a = 1.0, 0.5, 0.1, opacity
        set_vector(marker.scale, size)
        array.markers.append(marker)
        return marker

    clear = add("", "ARROW", (1.0, 1.0, 1.0))
    clear.action = clear.DELETEALL
    if len(landmarks):
        dots = add("landmarks", "SPHERE_LIST", (0.15, 0.15, 0.15))
        dots.points = [new_message("geometry_msgs/msg/Point") for _ in places]
        for point, place in zip(dots.points, places, strict=True):
            set_vector(point, place)
    for identity, (x, y, z), (long, short, yaw) in zip(
        landmarks.ids, places, landmarks.ellipses(), strict=True
    ):
        ellipse = add("covariances", "CYLINDER", (max(long, 1e-3), max(short, 1e-3), 0.01), 0.4)
        set_pose(ellipse.pose, (float(x), float(y), float(z), *planar_to_pose((x, y, yaw))[3:]))
        label = add("ids", "TEXT_VIEW_FACING", (0.0, 0.0, 0.25))
        label.text = str(identity)
        set_vector(label.pose.position, (x, y, z + 0.3))
    return array
