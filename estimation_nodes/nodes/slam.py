"""`slam_node`: lidar SLAM, live. It stands in for slam_gmapping."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.node import Node

from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import replacing
from estimation_nodes.formats.keyframe_graph import graph_files, read_keyframe_graph
from estimation_nodes.formats.maps import map_files
from estimation_nodes.formats.outgoing import set_header, set_pose, to_message
from estimation_nodes.geometry.se3 import planar_to_pose, planar_to_pose_covariance
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.nodes.map_saver import MapSaver
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import latched, new_message
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import (
    SECOND,
    GpsFix,
    GridMap,
    Odometry,
    Pose,
    Reading,
    Scan,
    Transform,
)
from estimation_nodes.slam.estimator import LidarSlam, SlamEstimate, warm_up
from estimation_nodes.slam.settings import SlamSettings

MAX_WAITING_SCANS = 10
MAX_PATH_POSES = 1000
_MAP_CHECK_PERIOD = 0.25


class SlamNode(Node):
    """The executor receives and broadcasts. One worker thread does all that touches the mapper."""

    def __init__(self) -> None:
        super().__init__("slam_gmapping", **NODE_OPTIONS)
        self._settings = settings = load_settings(self, SlamSettings)
        loaded = read_keyframe_graph(settings.graph.load) if settings.graph.load else None
        self._slam = LidarSlam(settings, loaded=loaded, live=True)
        warm_up(settings)
        self._map_frame, self._odom_frame = (
            settings.map_frame.lstrip("/"),
            settings.odom_frame.lstrip("/"),
        )
        self._saver = MapSaver(self, settings.map_file, "map.yaml", self._write_map)
        self._worker = ThreadPoolExecutor(1, "mapper")
        self._waiting: deque[BodyScan] = deque()
        self._map_check = self._worker.submit(lambda: None)
        self._start_afresh()

        self._wiring = wiring = Wiring(self, self._slam.health)
        self._publish_pose = wiring.publisher("pose", Pose)
        self._map = wiring.message_publisher("map", "nav_msgs/msg/OccupancyGrid", latched())
        self._metadata = wiring.message_publisher(
            "map_metadata", "nav_msgs/msg/MapMetaData", latched()
        )
        self._path = wiring.message_publisher("path", "nav_msgs/msg/Path", latched())
        self._entropy = wiring.message_publisher("~/entropy", "std_msgs/msg/Float64", latched())
        wiring.service("dynamic_map", "nav_msgs/srv/GetMap", self._on_get_map)
        wiring.service("~/save_map", "std_srvs/srv/Trigger", self._on_save_map)
        wiring.service("~/reset", "std_srvs/srv/Empty", lambda *_: self._reset())
        wiring.on_time_jump(self._reset)
        wiring.timer(_MAP_CHECK_PERIOD, self._check_map, wall=True)
        if settings.transform_publish_period > 0.0:
            wiring.timer(settings.transform_publish_period, self._broadcast)
        wiring.listen_to_transforms(self._receive)
        if settings.odom_topic:
            wiring.subscribe(settings.odom_topic, Odometry, self._receive)
        if settings.graph.gps_topic:
            wiring.subscribe(settings.graph.gps_topic, GpsFix, self._receive)
        wiring.subscribe(settings.scan_topic, Scan, self._receive)

    def destroy_node(self) -> None:
        """Finish the scans that wait, and save the map."""
        self._worker.shutdown()
        try:
            self._slam.finish()
        finally:  # A fault in the last scan must not cost the whole map.
            if self._settings.save_on_shutdown and self._slam.mapper.revision:
                self._saver.save()
        super().destroy_node()

    def _start_afresh(self) -> None:
        self._correction = (0.0, 0.0, 0.0)
        self._map_message = new_message("nav_msgs/msg/OccupancyGrid")
        self._shown_revision, self._shown_at, self._shown_stamp = 0, -math.inf, 0
        self._entropy_revision = 0
        self._saver.begin_new_map()

    def _receive(self, topic: str, reading: Reading) -> None:
        for scan in self._slam.accept(topic, reading):
            self._waiting.append(scan)
            if len(self._waiting) <= MAX_WAITING_SCANS:
                self._submit(self._process_oldest, "a scan")
            else:
                self._slam.skip(self._waiting.popleft())

    def _broadcast(self) -> None:
        if now := self._wiring.now():
            delay = self._settings.tf_delay
            ahead = self._settings.transform_publish_period if delay is None else delay
            stamp, pose = max(0, now + round(ahead * SECOND)), planar_to_pose(self._correction)
            self._wiring.broadcast([Transform(stamp, self._map_frame, self._odom_frame, pose)])

    def _check_map(self) -> None:
        if self._map_check.done():
            self._map_check = self._submit(self._publish_map_if_due, "the map")

    def _on_get_map(self, _: Any, response: Any) -> None:
        response.map = self._map_message

    def _on_save_map(self, _: Any, response: Any) -> None:
        saving = self._worker.submit(self._saver.save)
        period = self._settings.transform_publish_period
        # This call holds up the executor and its timer, so it sends the transform meanwhile.
        while period > 0.0 and not wait([saving], period).done:
            self._broadcast()
        response.success, response.message = saving.result()

    def _reset(self) -> None:
        self._worker.submit(lambda: None).result()
        self._slam.reset()
        self._start_afresh()

    def _submit(self, work: Callable[[], object], what: str) -> Any:
        return self._worker.submit(self._wiring.guarded(work, what))

    def _process_oldest(self) -> None:
        scan = self._waiting.popleft()
        try:
            estimates = self._slam.process([scan])
        except Exception:
            self._slam.health.input(scan.topic).drop("internal_error")
            raise
        for estimate in estimates:
            self._correction = estimate.correction
            self._publish_pose(self._as_pose(estimate))
        entropy, revision = self._slam.health.values.get("entropy"), self._slam.mapper.revision
        if entropy is not None and revision != self._entropy_revision:
            self._entropy_revision, message = revision, new_message("std_msgs/msg/Float64")
            message.data = float(entropy)
            self._entropy.publish(message)

    def _as_pose(self, estimate: SlamEstimate) -> Pose:
        covariance = planar_to_pose_covariance(estimate.covariance)
        return Pose(estimate.stamp, self._map_frame, planar_to_pose(estimate.pose), covariance)

    def _publish_map_if_due(self) -> None:
        # Either clock will do: a bag may run fast, or end with the last changes still unpublished.
        waited = max(
            time.monotonic() - self._shown_at, (self._slam.stamp - self._shown_stamp) / SECOND
        )
        revision = self._slam.mapper.revision
        if revision == self._shown_revision or waited < self._settings.map_update_interval:
            return
        grid = self._slam.grid_map()
        self._shown_revision, self._shown_at, self._shown_stamp = (
            revision,
            time.monotonic(),
            grid.stamp,
        )
        self._map_message = to_message(grid, new_message)
        self._map.publish(self._map_message)
        self._metadata.publish(self._map_message.info)
        self._path.publish(self._path_message(grid))

    def _path_message(self, grid: GridMap) -> Any:
        path, message = self._slam.mapper.path(), new_message("nav_msgs/msg/Path")
        set_header(message, grid.stamp, grid.frame)
        count = len(path.stamps)
        for index in np.linspace(0, count - 1, min(count, MAX_PATH_POSES)).round().astype(int):
            stamped = new_message("geometry_msgs/msg/PoseStamped")
            set_header(stamped, int(path.stamps[index]), grid.frame)
            set_pose(stamped.pose, planar_to_pose(path.poses[index]))
            message.poses.append(stamped)
        return message

    def _write_map(self, path: Path) -> None:
        if not self._slam.mapper.revision:
            raise InputError("no scan has been mapped yet")
        files = map_files(self._slam.grid_map(), path.name)
        if self._slam.graph_mapper:
            files |= graph_files(self._slam.graph_mapper.graph(), f"{path.stem}_graph")
        for name, write in files.items():
            with replacing(path.with_name(name)) as aside:
                write(aside)
