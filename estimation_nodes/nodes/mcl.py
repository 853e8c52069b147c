"""`mcl_node`: the localiser as a lifecycle node with AMCL's topics and services."""

import os
from pathlib import Path
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from estimation_nodes.errors import EstimationError, InputError
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.messages import to_reading
from estimation_nodes.formats.outgoing import set_header, set_pose
from estimation_nodes.formats.saved_pose import read_saved_pose, write_saved_pose
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.health import Level
from estimation_nodes.localization import Localization, Localizer, LocalizerSettings
from estimation_nodes.localization.localizer import INITIAL_POSE_TOPIC
from estimation_nodes.localization.warm_up import warm_up
from estimation_nodes.nodes.bond import STATUS_TYPE, Bond
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import (
    best_effort,
    latched,
    new_message,
    optional_type,
    reliable,
)
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import SECOND, GridMap, Odometry, Pose, Reading, Scan, Transform

_CLOUD_TYPE = "nav2_msgs/msg/ParticleCloud"
# Each particle of a message is four Python objects, and the cloud is only looked at.
_SHOWN_PARTICLES = 1000
_SCAN_QUEUE = 20


class MclNode(LifecycleNode):
    """Configuring loads the map and opens topics and services. Scans are used while active."""

    def __init__(self) -> None:
        super().__init__("amcl", **NODE_OPTIONS)
        self._settings = load_settings(self, LocalizerSettings)
        self._session: _Session | None = None
        self._last_pose: Pose | None = None
        self._bond = Bond(self, self._settings.bond_heartbeat_period)
        warm_up(self._settings)
        if self._settings.autostart:
            self._open_session()  # Here, so that a bad map ends the process with its message.
            self.trigger_configure()
            self.trigger_activate()
            return
        advice = "Waiting to be configured and activated. Set autostart: true to start at once."
        if optional_type(STATUS_TYPE) is None:
            advice += " The package 'bond' is missing, so Nav2's manager needs bond_timeout: 0.0."
        self.get_logger().info(advice)

    def on_configure(self, state: Any) -> Any:
        """Fails, with the cause in the log, if the map file cannot be used."""
        try:
            self._open_session()
        except EstimationError as error:
            self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> Any:
        """Use scans, and hold the bond."""
        self._open_session().activate()
        self._bond.start()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> Any:
        """Publish no more. The pose is kept, and follows the odometry when the node resumes."""
        self._bond.stop()
        self._open_session().active = False
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> Any:
        """Forget the map. The next run starts at the last pose, unless the settings forbid it."""
        self._bond.stop()
        if self._session is not None:
            if not self._settings.start.always_reset_initial_pose:
                self._last_pose = self._session.latest or self._last_pose
            self._session.close()
            self._session = None
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_cleanup

    def destroy_node(self) -> None:
        """Store the pose, and end the bond."""
        self.on_cleanup(None)
        super().destroy_node()

    def _open_session(self) -> "_Session":
        if self._session is None:
            self._session = _Session(self, self._settings, self._last_pose)
        return self._session


class _Session:
    """The localiser and its topics, from configuring to cleaning up."""

    def __init__(self, node: Any, settings: LocalizerSettings, last_pose: Pose | None) -> None:
        self.active = False
        self.latest: Localization | None = None
        self._settings, self._localizer = settings, Localizer(settings)
        self._health, self._has_sensors = self._localizer.health, False
        if settings.yaml_filename:
            grid = read_map(
                settings.yaml_filename,
                lambda text: self._health.report("map_file", text),
                settings.global_frame_id,
            )
            self._localizer.set_map(grid)
        self._pose_file = _pose_file(node, settings)
        self._saved: Localization | None = None
        self._choose_start(last_pose)
        self._wiring = Wiring(node, self._health)
        try:
            self._connect()
        except Exception:
            self._wiring.close()
            raise

    def activate(self) -> None:
        """Sensors are subscribed to only now: players take that as the sign to begin."""
        settings, wiring, self.active = self._settings, self._wiring, True
        if not self._has_sensors:
            self._has_sensors = True
            if settings.odom_topic:
                wiring.subscribe(settings.odom_topic, Odometry, self._receive)
            for topic in settings.scan_topics:
                wiring.subscribe(topic, Scan, self._receive, best_effort(_SCAN_QUEUE))

    def close(self) -> None:
        """Store the pose, and remove all topics and services."""
        self._save_pose()
        self._wiring.close()

    def _choose_start(self, last_pose: Pose | None) -> None:
        start = self._settings.start
        try:
            if last_pose is not None:
                self._localizer.set_pose(last_pose)
            elif self._pose_file and start.initialize_at_saved_pose and not start.set_initial_pose:
                self._localizer.set_pose(read_saved_pose(self._pose_file))
        except InputError as error:
            self._health.report("saved_pose", f"The saved pose is not used: {error}.")

    def _connect(self) -> None:
        settings, wiring, localizer = self._settings, self._wiring, self._localizer
        self._publish_pose = wiring.publisher("amcl_pose", Pose, latched())
        self._fit = wiring.message_publisher("scan_fit", "std_msgs/msg/Float32")
        self._lost = wiring.message_publisher("localization_lost", "std_msgs/msg/Bool", latched())
        self._cloud = None
        if optional_type(_CLOUD_TYPE):
            self._cloud = wiring.message_publisher("particle_cloud", _CLOUD_TYPE, best_effort(5))
        else:
            text = "The package nav2_msgs is not installed, so particle_cloud is not published."
            self._health.report("no_particle_cloud", text, Level.INFO)

        wiring.listen_to_transforms(self._receive)
        wiring.subscribe(INITIAL_POSE_TOPIC, Pose, self._receive, reliable(), is_sensor=False)
        if not settings.yaml_filename:
            wiring.subscribe(settings.map_topic, GridMap, self._receive, latched(), is_sensor=False)
        empty = "std_srvs/srv/Empty"
        wiring.service(
            "reinitialize_global_localization", empty, lambda *_: localizer.start_globally()
        )
        wiring.service("request_nomotion_update", empty, lambda *_: localizer.request_update())
        wiring.service("set_initial_pose", "nav2_msgs/srv/SetInitialPose", self._set_initial_pose)
        wiring.on_time_jump(localizer.reset)
        if self._pose_file and settings.start.save_pose_rate > 0.0:
            period = min(max(1.0 / settings.start.save_pose_rate, 0.05), 86400.0)
            wiring.timer(period, self._save_pose, wall=True)

    def _set_initial_pose(self, request: Any, _: Any) -> None:
        self._receive("set_initial_pose", to_reading(request.pose))

    def _receive(self, topic: str, reading: Reading) -> None:
        if isinstance(reading, Scan) and not self.active:
            counts = self._health.input(topic)
            counts.received += 1
            counts.drop("inactive")
            return
        for estimate in self._localizer.add(topic, reading):
            if self.active:
                self._publish(estimate)
            self.latest = estimate

    def _publish(self, estimate: Localization) -> None:
        settings = self._settings
        if settings.tf_broadcast:
            stamp = estimate.stamp + round(settings.transform_tolerance * SECOND)
            pose = planar_to_pose(estimate.correction)
            self._wiring.broadcast([Transform(stamp, estimate.frame, settings.odom_frame_id, pose)])
        self._fit.publish(self._fit.msg_type(data=estimate.fit))
        if estimate.updated or self.latest is None or estimate.lost != self.latest.lost:
            self._lost.publish(self._lost.msg_type(data=estimate.lost))
            self._publish_pose(
                Pose(estimate.stamp, estimate.frame, estimate.pose, estimate.covariance)
            )
            if self._cloud is not None and self._cloud.get_subscription_count():
                self._cloud.publish(self._cloud_message(estimate))

    def _cloud_message(self, estimate: Localization) -> Any:
        poses, weights = self._localizer.particles()
        stride = 1 + (len(poses) - 1) // _SHOWN_PARTICLES
        weights = weights[::stride] / max(weights[::stride].sum(), 1e-300)
        message = new_message(_CLOUD_TYPE)
        set_header(message, estimate.stamp, estimate.frame)
        for pose, weight in zip(poses[::stride].tolist(), weights.tolist(), strict=True):
            particle = new_message("nav2_msgs/msg/Particle")
            set_pose(particle.pose, planar_to_pose(pose))
            particle.weight = weight
            message.particles.append(particle)
        return message

    def _save_pose(self) -> None:
        latest, saved = self.latest, self._saved
        if not (self._pose_file and self._settings.start.save_pose_rate > 0.0 and latest):
            return
        # A parked robot should not wear out its flash memory.
        if latest.lost or (saved is not None and saved.pose == latest.pose):
            return
        try:
            write_saved_pose(self._pose_file, latest)
        except InputError as error:
            self._health.report("saved_pose", f"The pose is not saved: {error}.")
        else:
            self._saved = latest
            self._health.clear("saved_pose")


def _pose_file(node: Any, settings: LocalizerSettings) -> Path | None:
    """Where the pose is kept, if it is."""
    if settings.start.saved_pose_filepath:
        return Path(settings.start.saved_pose_filepath).expanduser()
    if not settings.start.initialize_at_saved_pose:
        return None
    name = node.get_fully_qualified_name().strip("/").replace("/", ".")
    return Path(os.environ.get("ROS_HOME") or Path.home() / ".ros") / f"{name}_saved_pose.yaml"
