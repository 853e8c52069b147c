"""Settings of lidar graph SLAM."""

from dataclasses import dataclass

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.geodesy import is_geodetic
from estimation_nodes.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class GraphSettings(Settings):
    """The `graph.` section of `slam_node`."""

    keyframe_distance: float = setting(
        0.4, "Travel between keyframes.", unit="m", minimum=0.05, maximum=10.0
    )
    keyframe_angle: float = setting(
        0.35, "Turn between keyframes.", unit="rad", minimum=0.02, maximum=3.0
    )
    keyframes_per_place: int = setting(
        6, "A place and heading with this many keyframes gets no more.", minimum=1, maximum=1000
    )
    submap_keyframes: int = setting(15, "Keyframes in a submap.", minimum=2, maximum=200)
    loop_closing: bool = setting(True, "Search for loop closures.")
    drift: float = setting(
        0.02,
        "Share of the way travelled by which the search for a closure is widened.",
        minimum=0.0,
        maximum=1.0,
    )
    minimum_fit: float = setting(
        0.5, "Share of a scan that must lie on a submap's walls.", above=0.0, maximum=1.0
    )
    confirmations: int = setting(
        3, "Closures that must agree before they may move the map far.", minimum=1, maximum=20
    )
    load: str = setting("", "A saved `graph.npz` to go on from.")
    initial_pose: tuple[float, ...] | None = setting(
        None,
        "Rough x, y and yaw of the start in the loaded map. Without it the whole map is searched.",
        lengths=(3,),
        minimum=-1e7,
        maximum=1e7,
    )
    gps_topic: str = setting("", "NavSatFix topic. With it the map becomes east-north-up.")
    datum: tuple[float, ...] | None = setting(
        None,
        "Latitude, longitude and altitude of the map's origin. Else the first fix.",
        lengths=(3,),
    )
    gps_correlation_time: float = setting(
        10.0, "Fixes within this time together count as one.", unit="s", minimum=0.0, maximum=3600.0
    )

    def check(self) -> None:
        if self.datum is not None and not is_geodetic(*self.datum):
            raise SettingsError(f"setting 'graph.datum' is no place on Earth: {self.datum}")
        if self.datum is not None and not self.gps_topic:
            raise SettingsError("setting 'graph.datum' needs a topic in 'graph.gps_topic'")
        if self.initial_pose is not None and not self.load:
            raise SettingsError("setting 'graph.initial_pose' needs a graph in 'graph.load'")
