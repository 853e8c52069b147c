"""The settings of `NavsatTransform`, which are those of robot_localization's node."""

from dataclasses import dataclass

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.geodesy import is_geodetic
from estimation_nodes.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class NavsatSettings(Settings):
    """How fixes are tied to the frame of a filter's odometry."""

    frequency: float = setting(
        10.0, "Highest rate of `gps/filtered`. Every fix is converted.", unit="Hz", minimum=1e-3
    )
    delay: float = setting(
        0.0, "Time after the first input before anchoring.", unit="s", minimum=0.0, maximum=1e6
    )
    magnetic_declination_radians: float = setting(0.0, "Added to the heading.", unit="rad")
    yaw_offset: float = setting(
        0.0, "Added to the heading: pi/2 for an IMU that reads zero facing north.", unit="rad"
    )
    zero_altitude: bool = setting(False, "Output z = 0.")
    publish_filtered_gps: bool = setting(True, "Publish the estimate as a fix on `gps/filtered`.")
    use_odometry_yaw: bool = setting(
        False, "Take the heading from the odometry, which must then be earth-referenced."
    )
    wait_for_datum: bool = setting(
        False, "Anchor at `datum`, or at the one that the service gives, not at the first fix."
    )
    datum: tuple[float, ...] = setting(
        (),
        "Latitude, longitude and heading (0 is east) of the world's origin, for `wait_for_datum`.",
        unit="deg, deg, rad",
        lengths=(0, 3),
    )
    use_local_cartesian: bool = setting(False, "Project onto a tangent plane instead of UTM.")
    transform_timeout: float = setting(0.0, "Mounts are looked up without waiting.", no_effect=True)
    broadcast_cartesian_transform: bool = setting(
        False,
        "Broadcast the static transform from the world to `utm`, or to `local_enu`.",
        aliases=("broadcast_utm_transform",),
    )
    broadcast_cartesian_transform_as_parent_frame: bool = setting(
        False,
        "Make `utm` or `local_enu` the parent in that transform.",
        aliases=(
            "broadcast_utm_transform_as_parent_frame",
            "broadcast_utm_transform_as_parent_frame_",
        ),
    )

    def check(self) -> None:
        """Refuse a datum that is no place."""
        if self.datum and not is_geodetic(self.datum[0], self.datum[1], 0.0):
            raise SettingsError(f"datum {list(self.datum)} is no latitude, longitude and heading")
