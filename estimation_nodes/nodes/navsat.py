"""`navsat_transform_node`."""

from collections.abc import Callable, Iterable
from typing import Any

from rclpy.node import Node

from estimation_nodes.errors import EstimationError
from estimation_nodes.formats.outgoing import set_vector
from estimation_nodes.fusion.navsat import (
    FILTERED_FIX_TOPIC,
    FIX_TOPIC,
    GPS_ODOMETRY_TOPIC,
    IMU_TOPIC,
    ODOMETRY_TOPIC,
    NavsatTransform,
    Place,
)
from estimation_nodes.fusion.navsat_settings import NavsatSettings
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import new_message
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import GpsFix, Imu, Odometry, Reading, Transforms


class NavsatNode(Node):
    """robot_localization's topics and services around `NavsatTransform`."""

    def __init__(self) -> None:
        super().__init__("navsat_transform_node", **NODE_OPTIONS)
        settings = load_settings(self, NavsatSettings)
        self._navsat = NavsatTransform(settings)
        self._wiring = wiring = Wiring(self, self._navsat.health)
        self._publishers = {GPS_ODOMETRY_TOPIC: wiring.publisher(GPS_ODOMETRY_TOPIC, Odometry)}
        if settings.publish_filtered_gps:
            self._publishers[FILTERED_FIX_TOPIC] = wiring.publisher(FILTERED_FIX_TOPIC, GpsFix)

        self._serve("datum", "SetDatum", self._set_datum)
        self._serve("fromLL", "FromLL", self._from_ll)
        self._serve("fromLLArray", "FromLLArray", self._from_ll_array)
        self._serve("toLL", "ToLL", self._to_ll)
        self._serve("setUTMZone", "SetUTMZone", self._set_zone)
        wiring.on_time_jump(self._navsat.reset)
        wiring.listen_to_transforms(self._receive)
        wiring.subscribe(ODOMETRY_TOPIC, Odometry, self._receive)
        wiring.subscribe(FIX_TOPIC, GpsFix, self._receive)
        if not (settings.use_odometry_yaw or settings.wait_for_datum):
            wiring.subscribe(IMU_TOPIC, Imu, self._receive)

    def _receive(self, topic: str, reading: Reading) -> None:
        self._publish(self._navsat.add(topic, reading))

    def _publish(self, outputs: Iterable[tuple[str, Reading]]) -> None:
        for topic, reading in outputs:
            if isinstance(reading, Transforms):
                self._wiring.broadcast(reading.transforms, static=True)
            else:
                self._publishers[topic](reading)

    def _serve(self, name: str, service_type: str, handle: Callable[[Any, Any], None]) -> None:
        def answer(request: Any, response: Any) -> None:
            try:
                handle(request, response)
            except EstimationError as error:  # These replies have no field for a status.
                self.get_logger().error(f"The answer to '{name}' is void: {error}.")

        self._wiring.service(name, f"robot_localization/srv/{service_type}", answer)

    def _set_datum(self, request: Any, _: Any) -> None:
        turn = request.geo_pose.orientation
        heading = pose_to_planar((0.0, 0.0, 0.0, turn.x, turn.y, turn.z, turn.w))[2]
        self._navsat.set_datum(place_of(request.geo_pose.position), heading)
        self._publish(self._navsat.anchor_at_datum())

    def _set_zone(self, request: Any, _: Any) -> None:
        self._navsat.set_zone(request.utm_zone)
        self._publish(self._navsat.anchor_at_datum())

    def _from_ll(self, request: Any, response: Any) -> None:
        set_vector(response.map_point, self._navsat.to_world(place_of(request.ll_point)))

    def _from_ll_array(self, request: Any, response: Any) -> None:
        points = [new_message("geometry_msgs/msg/Point") for _ in request.ll_points]
        for point, place in zip(points, request.ll_points, strict=True):
            set_vector(point, self._navsat.to_world(place_of(place)))
        response.map_points = points

    def _to_ll(self, request: Any, response: Any) -> None:
        point, place = request.map_point, response.ll_point
        geodetic = self._navsat.to_geodetic((point.x, point.y, point.z))
        place.latitude, place.longitude, place.altitude = geodetic


def place_of(point: Any) -> Place:
    """A `geographic_msgs/GeoPoint` as latitude, longitude and altitude."""
    return point.latitude, point.longitude, point.altitude
