"""`ekf_node` and `ukf_node`."""

from dataclasses import replace
from typing import Any

from rclpy.node import Node

from estimation_nodes.errors import SettingsError, TransformError
from estimation_nodes.formats.messages import to_reading
from estimation_nodes.formats.model_file import read_model
from estimation_nodes.formats.outgoing import set_header, set_twist
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.fusion.learned import new_fusion
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.nodes.geo_services import serve_geodesy
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import best_effort, new_message, reliable
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import Odometry, Pose, Reading, Twist, VelocityCommand

_ACCELERATION = "geometry_msgs/msg/AccelWithCovarianceStamped"
# Readings are fused by stamp, so a deep queue adds no error, and it loses nothing in a stall.
_LEAST_DEPTH = 200


class FusionNode(Node):
    """robot_localization's topics, services and transforms around `Fusion`."""

    def __init__(self, filter_type: str) -> None:
        super().__init__(f"{filter_type}_filter_node", **NODE_OPTIONS)
        settings = load_settings(self, FusionSettings, {"filter_type": filter_type})
        if not settings.inputs():
            raise SettingsError(
                f"node '{self.get_fully_qualified_name()}' has no input: set odom0, imu0, gps0, "
                "pose0 or twist0. A parameter file applies only if its top key is that name, or /**"
            )
        self._fusion = fusion = new_fusion(settings, read_model)
        fusion.warm_up()
        self._wiring = wiring = Wiring(self, fusion.health, fusion.diagnose)
        self._publish_odometry = wiring.publisher("odometry/filtered", Odometry)
        if settings.publish_acceleration:
            self._acceleration = wiring.message_publisher("accel/filtered", _ACCELERATION)
        self._offer_services(has_gps=bool(settings.receivers))
        self._subscribe(settings)
        wiring.on_time_jump(fusion.reset)
        wiring.timer(1.0 / settings.frequency, self._cycle)

    def _subscribe(self, settings: FusionSettings) -> None:
        wiring, fusion = self._wiring, self._fusion
        wiring.listen_to_transforms(fusion.add)
        wiring.subscribe("set_pose", Pose, self._receive_pose, reliable(1), is_sensor=False)
        receive = self._receive_and_cycle if settings.publish_on_input else fusion.add
        for topic, kind, depth in fusion.subscriptions:
            is_stamped_command = kind is VelocityCommand and settings.stamped_control
            source = "geometry_msgs/msg/TwistStamped" if is_stamped_command else kind
            wiring.subscribe(topic, source, receive, best_effort(max(depth, _LEAST_DEPTH)))

    def _offer_services(self, has_gps: bool) -> None:
        wiring, fusion = self._wiring, self._fusion
        wiring.service("enable", "std_srvs/srv/Empty", lambda *_: fusion.enable())
        wiring.service("reset", "std_srvs/srv/Empty", lambda *_: fusion.reset())
        wiring.service("set_pose", "robot_localization/srv/SetPose", self._serve_set_pose)
        wiring.service("toggle", "robot_localization/srv/ToggleFilterProcessing", self._toggle)
        if has_gps:
            serve_geodesy(
                wiring,
                lambda place, _: fusion.set_datum(*place),
                lambda place: self._plane().to_local(*place),
                lambda point: self._plane().to_geodetic(*point),
            )

    def _cycle(self) -> None:
        output = self._fusion.cycle(self._wiring.now())
        if output is not None:
            self._publish_odometry(output.odometry)
            self._wiring.broadcast(output.transforms)
            if output.acceleration is not None:
                self._publish_acceleration(output.acceleration)

    def _receive_and_cycle(self, topic: str, reading: Reading) -> None:
        self._fusion.add(topic, reading)
        self._cycle()

    def _publish_acceleration(self, acceleration: Twist) -> None:
        message = new_message(_ACCELERATION)
        set_header(message, acceleration.stamp, acceleration.frame)
        set_twist(message.accel.accel, acceleration.twist)
        message.accel.covariance[:] = acceleration.covariance
        self._acceleration.publish(message)

    def _receive_pose(self, _: str, pose: Pose) -> None:
        self._fusion.set_pose(replace(pose, stamp=pose.stamp or self._wiring.now()))

    def _serve_set_pose(self, request: Any, _: Any) -> None:
        self._receive_pose("set_pose", to_reading(request.pose))

    def _toggle(self, request: Any, response: Any) -> None:
        response.status = self._fusion.toggle(request.on)

    def _plane(self) -> LocalTangentPlane:
        if self._fusion.plane is None:
            raise TransformError("there is no datum yet: it takes a first fix, or the setting")
        return self._fusion.plane
