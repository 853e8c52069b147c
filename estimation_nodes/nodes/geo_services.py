"""robot_localization's services between places on Earth and points in the world frame."""

from collections.abc import Callable, Sequence
from typing import Any

from estimation_nodes.formats.outgoing import set_vector
from estimation_nodes.fusion.navsat import Place
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.nodes.ros_types import new_message
from estimation_nodes.nodes.wiring import Wiring


def serve_geodesy(
    wiring: Wiring,
    set_datum: Callable[[Place, float], object],
    to_world: Callable[[Place], Sequence[float]],
    to_geodetic: Callable[[Place], Place],
) -> None:
    """Offer `datum`, `fromLL`, `fromLLArray` and `toLL`. `set_datum` also takes the heading."""

    def datum(request: Any, _: Any) -> None:
        turn = request.geo_pose.orientation
        heading = pose_to_planar((0.0, 0.0, 0.0, turn.x, turn.y, turn.z, turn.w))[2]
        set_datum(_place(request.geo_pose.position), heading)

    def from_ll(request: Any, response: Any) -> None:
        set_vector(response.map_point, to_world(_place(request.ll_point)))

    def from_ll_array(request: Any, response: Any) -> None:
        points = [new_message("geometry_msgs/msg/Point") for _ in request.ll_points]
        for point, place in zip(points, request.ll_points, strict=True):
            set_vector(point, to_world(_place(place)))
        response.map_points = points

    def to_ll(request: Any, response: Any) -> None:
        point, place = request.map_point, response.ll_point
        place.latitude, place.longitude, place.altitude = to_geodetic((point.x, point.y, point.z))

    wiring.service("datum", "robot_localization/srv/SetDatum", datum)
    wiring.service("fromLL", "robot_localization/srv/FromLL", from_ll)
    wiring.service("fromLLArray", "robot_localization/srv/FromLLArray", from_ll_array)
    wiring.service("toLL", "robot_localization/srv/ToLL", to_ll)


def _place(point: Any) -> Place:
    return point.latitude, point.longitude, point.altitude
