"""`navsat_transform_node`."""

from collections.abc import Iterable
from typing import Any

from rclpy.node import Node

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
from estimation_nodes.nodes.geo_services import serve_geodesy
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import GpsFix, Imu, Odometry, Reading, Transforms


class NavsatNode(Node):
    """robot_localization's topics and services around `NavsatTransform`."""

    def __init__(self) -> None:
        super().__init__("navsat_transform_node", **NODE_OPTIONS)
        settings = load_settings(self, NavsatSettings)
        self._navsat = NavsatTransform(settings)
        self._wiring = wiring = Wiring(self, self._navsat.health)
        self._outlets = {GPS_ODOMETRY_TOPIC: wiring.publisher(GPS_ODOMETRY_TOPIC, Odometry)}
        if settings.publish_filtered_gps:
            self._outlets[FILTERED_FIX_TOPIC] = wiring.publisher(FILTERED_FIX_TOPIC, GpsFix)

        serve_geodesy(wiring, self._set_datum, self._navsat.to_world, self._navsat.to_geodetic)
        wiring.service("setUTMZone", "robot_localization/srv/SetUTMZone", self._set_zone)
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
                self._outlets[topic](reading)

    def _set_datum(self, place: Place, heading: float) -> None:
        self._navsat.set_datum(place, heading)
        self._publish(self._navsat.anchor_at_datum())

    def _set_zone(self, request: Any, _: Any) -> None:
        self._navsat.set_zone(request.utm_zone)
        self._publish(self._navsat.anchor_at_datum())
