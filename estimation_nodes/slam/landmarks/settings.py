"""The settings of landmark SLAM, for all three methods."""

from dataclasses import dataclass

from estimation_nodes.errors import SettingsError
from estimation_nodes.settings import Settings, section, setting

METHODS = ("ekf", "fastslam", "graph")


@dataclass(frozen=True, kw_only=True)
class PoleSettings(Settings):
    """What counts as a pole or a trunk in a laser scan."""

    max_diameter: float = setting(0.8, "Wider objects are no poles.", unit="m", above=0.0)
    min_beams: int = setting(2, "Fewest returns on one pole.", minimum=1)
    clearance: float = setting(
        0.5, "How far a pole must stand in front of what is on either side.", unit="m", above=0.0
    )


@dataclass(frozen=True, kw_only=True)
class LandmarkSettings(Settings):
    """Noise settings are standard deviations. With `adapt_noise` they are only where it starts."""

    method: str = setting("ekf", "The estimator.", choices=METHODS)
    odom_topic: str = setting("odom", "Odometry, with a pose or only a twist.")
    sightings_topic: str = setting("detections", "Where the landmarks are seen.")
    sightings_type: str = setting(
        "pose_array",
        "The message type that the node expects on `sightings_topic`.",
        choices=("pose_array", "detection_2d", "detection_3d", "scan"),
    )
    map_frame: str = setting("map", "The frame of the landmarks and of the pose.")
    odom_frame: str = setting("odom", "The child of the published transform.")
    base_frame: str = setting("base_link", "The robot's body.")
    publish_tf: bool = setting(True, "Whether the node broadcasts map -> odom.")
    transform_tolerance: float = setting(
        0.2, "How far map -> odom is dated ahead.", unit="s", minimum=0.0, maximum=60.0
    )
    map_update_interval: float = setting(
        1.0, "Time between the node's landmark markers.", unit="s", minimum=0.01, maximum=3600.0
    )
    max_delay: float = setting(
        1.0,
        "How long sightings may lag behind odometry, or wait for it or for tf.",
        unit="s",
        above=0.0,
        maximum=60.0,
    )

    known_map: str = setting("", "A `landmarks.csv` to localise in, instead of mapping.")
    map_file: str = setting(
        "", "The CSV file that the node saves. By default a new one in the working folder."
    )
    save_on_shutdown: bool = setting(True, "Whether the node saves a map of its own when it ends.")
    initial_pose: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0), "The start: x, y, yaw.", lengths=(3,), minimum=-1e8, maximum=1e8
    )
    initial_pose_noise: tuple[float, ...] = setting(
        (0.5, 0.5, 0.25),
        "Of the start in a known map: x, y, yaw.",
        lengths=(3,),
        above=0.0,
        maximum=1e3,
    )

    max_range: float = setting(
        100.0, "Farther sightings are ignored.", unit="m", above=0.0, maximum=1e4
    )
    min_score: float = setting(0.0, "Sightings with a lower score are ignored.")
    range_noise: float = setting(
        0.03, "Of a sighting at no distance.", unit="m", above=0.0, maximum=1e3, tune=(0.005, 0.5)
    )
    range_noise_per_meter: float = setting(
        0.01, "Growth of `range_noise` with range.", minimum=0.0, maximum=1.0, tune=(0.001, 0.1)
    )
    bearing_noise: float = setting(
        0.015, "Of a bearing.", unit="rad", above=0.0, maximum=1.0, tune=(0.002, 0.1)
    )
    travel_noise: float = setting(
        0.04,
        "Of odometry's position after 1 m.",
        unit="m",
        above=0.0,
        maximum=10.0,
        tune=(0.005, 0.3),
    )
    drift_noise: float = setting(
        0.015,
        "Of odometry's heading after 1 s of motion.",
        unit="rad",
        above=0.0,
        maximum=10.0,
        tune=(0.001, 0.1),
    )
    turn_noise: float = setting(
        0.04,
        "Of odometry's heading after a turn of 1 rad.",
        unit="rad",
        above=0.0,
        maximum=10.0,
        tune=(0.005, 0.3),
    )
    adapt_noise: bool = setting(True, "Learn the noise of odometry and sightings while running.")
    calibrate: bool = setting(True, "Learn systematic errors of odometry and sightings.")

    gate: float = setting(
        4.0, "Farthest match of a sighting, in standard deviations.", minimum=1.0, maximum=100.0
    )
    confirm_sightings: int = setting(
        4,
        "Sightings that confirm a landmark; with an identity, at most 2.",
        minimum=1,
        maximum=1000,
    )
    confirm_time: float = setting(
        0.7, "How long a new landmark without identity must stay put.", unit="s", minimum=0.0
    )
    tentative_timeout: float = setting(
        2.0, "An unconfirmed landmark without identity lasts so long unseen.", unit="s", above=0.0
    )
    max_landmarks: int = setting(
        2000,
        "Most landmarks in the Kalman filter of `ekf` and `graph`; then the stalest is forgotten.",
        minimum=16,
        maximum=5000,
    )
    particles: int = setting(50, "For `fastslam`.", minimum=1, maximum=5000)
    seed: int = setting(0, "For `fastslam`.", minimum=0)
    max_keyframes: int = setting(
        3000,
        "For `graph`, live: at so many, the older half is folded into the landmarks.",
        minimum=10,
        maximum=1_000_000,
    )
    poles: PoleSettings = section(PoleSettings, "poles.")

    def check(self) -> None:
        """Frames differ, and only the filters localise."""
        frames = {name.lstrip("/") for name in (self.map_frame, self.odom_frame, self.base_frame)}
        if len(frames - {""}) < 3:
            raise SettingsError(
                "map_frame, odom_frame and base_frame must be three different names"
            )
        if self.odom_topic == self.sightings_topic:
            raise SettingsError("odom_topic and sightings_topic must differ")
        if self.known_map and self.method == "graph":
            raise SettingsError("method 'graph' takes no known_map: localise with ekf or fastslam")
