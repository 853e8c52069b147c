"""`tracker_node`: multi-target tracking, live."""

from rclpy.node import Node

from estimation_nodes.formats.model_file import read_model
from estimation_nodes.formats.track_messages import track_cloud, track_detections, track_markers
from estimation_nodes.health import Level
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import best_effort, latched, new_message, optional_type
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import Detections, GridMap, Odometry, PointCloud, Reading, Scan
from estimation_nodes.tracking import TrackerSettings
from estimation_nodes.tracking.learned import new_tracker
from estimation_nodes.tracking.warm_up import warm_up

_DETECTIONS = "vision_msgs/msg/Detection3DArray"


class TrackerNode(Node):
    """Publishes the tracks after each frame."""

    def __init__(self) -> None:
        super().__init__("tracker", **NODE_OPTIONS)
        settings = load_settings(self, TrackerSettings)
        self._tracker = tracker = new_tracker(settings, read_model)
        if settings.map_file:
            from estimation_nodes.formats.maps import read_map

            tracker.set_map(read_map(settings.map_file, self.get_logger().warning))
        warm_up(settings)

        wiring = Wiring(self, tracker.health)
        self._cloud = wiring.message_publisher("tracks", "sensor_msgs/msg/PointCloud2")
        markers = wiring.message_publisher("tracks/markers", "visualization_msgs/msg/MarkerArray")
        self._on_demand = [(markers, track_markers)]
        if optional_type(_DETECTIONS):
            detections = wiring.message_publisher("tracks/detections", _DETECTIONS)
            self._on_demand.append((detections, track_detections))
        else:
            text = (
                "The package vision_msgs is not installed, so 'tracks/detections' is not offered."
            )
            tracker.health.report("no_package:vision_msgs", text, Level.INFO)
        wiring.service("~/reset", "std_srvs/srv/Empty", lambda *_: tracker.reset())
        wiring.on_time_jump(tracker.reset)

        wiring.listen_to_transforms(self._receive)
        if settings.map_topic:
            wiring.subscribe(settings.map_topic, GridMap, self._receive, latched(), is_sensor=False)
        if settings.odom_topic:
            wiring.subscribe(settings.odom_topic, Odometry, self._receive)
        kinds: dict[str, type | str] = dict.fromkeys(settings.cloud_topics, PointCloud)
        kinds |= dict.fromkeys(settings.pose_topics, Detections)
        kinds |= dict.fromkeys(settings.detection_topics, _DETECTIONS)
        for topic in settings.sensor_topics:
            # Clouds are megabytes each, and a long queue of them would only be stale.
            qos = best_effort(5) if topic in settings.cloud_topics else None
            wiring.subscribe(topic, kinds.get(topic, Scan), self._receive, qos)

    def _receive(self, topic: str, reading: Reading) -> None:
        for tracks in self._tracker.add(topic, reading):
            self._cloud.publish(track_cloud(tracks, new_message))
            for publisher, convert in self._on_demand:
                if publisher.get_subscription_count():
                    publisher.publish(convert(tracks, new_message))
