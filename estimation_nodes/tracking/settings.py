"""The tracker's settings. Times are in seconds, so that none depends on the frame rate."""

from dataclasses import dataclass

from estimation_nodes.errors import SettingsError
from estimation_nodes.settings import Settings, section, setting

METHODS = ("nn", "gnn", "jpda", "mht", "phd", "cphd", "mb", "lmb")
MOTION_MODELS = ("constant_velocity", "manoeuvre", "constant_acceleration", "coordinated_turn")
MAX_SENSORS = 16


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(Settings):
    """How objects are found in scans and clouds."""

    max_range: float = setting(
        50.0, "Returns beyond this range are ignored.", unit="m", above=0.0, maximum=300.0
    )
    scan_link: float = setting(
        0.13, "Points of a scan this close belong to one object.", unit="m", minimum=0.01
    )
    cloud_link: float = setting(
        0.35, "Points of a cloud this close, from above, are one object.", unit="m", minimum=0.01
    )
    scan_max_size: float = setting(1.2, "Widest object in a scan.", unit="m", above=0.0)
    cloud_max_size: float = setting(7.0, "Widest object in a cloud.", unit="m", above=0.0)
    min_points: int = setting(3, "Fewest points of an object that starts a track.", minimum=1)
    leg_width: float = setting(
        0.3, "Objects up to this width are paired as legs; 0 for never.", unit="m", minimum=0.0
    )
    stride: float = setting(
        0.8, "Greatest distance between two legs.", unit="m", minimum=0.0, maximum=3.0
    )
    ground_clearance: float = setting(
        0.25, "Cloud points below this height are ground; 0 keeps all.", unit="m", minimum=0.0
    )
    max_height: float = setting(3.0, "Higher cloud points are ignored.", unit="m", above=0.0)
    background_time: float = setting(
        120.0,
        "What stands still for this long becomes background; 0 learns no background.",
        unit="s",
        minimum=0.0,
    )
    background_margin: float = setting(
        0.1, "A point this close to the learned background is part of it.", unit="m", above=0.0
    )
    map_margin: float = setting(
        0.2, "A point this close to an obstacle of the map is part of it.", unit="m", minimum=0.0
    )
    min_travel: float = setting(
        0.4,
        "Seen from a moving sensor without a map, an object must go this far to be confirmed.",
        unit="m",
        minimum=0.0,
    )
    odometry_drift: float = setting(
        0.02, "Error of the fixed frame, as a share of the way driven or turned.", minimum=0.0
    )


@dataclass(frozen=True, kw_only=True)
class TrackerSettings(Settings):
    """Noise, clutter, detection and life settings are first guesses while `adapt` is on."""

    method: str = setting("lmb", "How detections are given to tracks.", choices=METHODS)
    scan_topics: tuple[str, ...] = setting((), "Topics of sensor_msgs/LaserScan.")
    cloud_topics: tuple[str, ...] = setting((), "Topics of sensor_msgs/PointCloud2.")
    pose_topics: tuple[str, ...] = setting((), "Topics of geometry_msgs/PoseArray.")
    detection_topics: tuple[str, ...] = setting(
        (), "Topics of vision_msgs/Detection3DArray, or tables of positions or of sightings."
    )
    map_topic: str = setting("", "Topic of a map whose obstacles are background; empty for none.")
    map_file: str = setting("", "YAML file of such a map, in the frame `map`; empty for none.")
    odom_topic: str = setting("", "Topic of nav_msgs/Odometry, for a robot whose tf lacks it.")
    fixed_frame: str = setting(
        "odom", "The frame of the tracks. While tf has no such frame, the sensor's root serves."
    )
    transform_timeout: float = setting(
        0.5, "How long a reading waits for its transform.", unit="s", minimum=0.0, maximum=60.0
    )
    max_lateness: float = setting(
        0.5, "Readings older than the newest by more are dropped.", unit="s", minimum=0.0
    )
    max_detections: int = setting(
        5000, "A frame with more detections is refused.", minimum=1, maximum=50_000
    )
    dimensions: int = setting(
        2, "2 tracks on the ground and carries height along; 3 in space.", minimum=2, maximum=3
    )

    motion_model: str = setting(
        "imm",
        "How targets move. `manoeuvre` is constant velocity with far more noise.",
        choices=(*MOTION_MODELS, "imm"),
    )
    imm_models: tuple[str, ...] = setting(
        ("constant_velocity", "manoeuvre"),
        "The models between which `imm` switches.",
        choices=MOTION_MODELS,
        lengths=(2, 3, 4),
    )
    mode_time: float = setting(
        4.0, "Mean time between draws of a new model.", unit="s", above=0.0, tune=(1.0, 20.0)
    )
    learned_model: str = setting(
        "", "File of a motion model from `estimation-nodes learn`; empty for none."
    )
    adapt: bool = setting(True, "Estimate noise, clutter, detection rate and life as data comes.")
    acceleration_noise: float = setting(
        0.25,
        "How far velocity wanders in one second.",
        unit="m/s",
        minimum=1e-4,
        maximum=1e4,
        tune=(0.02, 5.0),
    )
    initial_speed: float = setting(
        1.0, "Spread of a new target's velocity.", unit="m/s", above=0.0, maximum=1e4
    )
    position_noise: float = setting(
        0.2,
        "Error of a position that has no covariance.",
        unit="m",
        minimum=1e-4,
        maximum=1e4,
        tune=(0.02, 2.0),
    )
    range_noise: float = setting(0.2, "Error of a range.", unit="m", minimum=1e-4, maximum=1e4)
    bearing_noise: float = setting(
        0.02, "Error of a bearing.", unit="rad", minimum=1e-6, maximum=1.0
    )
    outlier_probability: float = setting(
        0.03, "Share of detections with three times the error.", minimum=0.0, maximum=0.5
    )
    gate: float = setting(
        5.0, "Farthest detection that a track considers, in sigmas.", minimum=1.0, maximum=100.0
    )
    detection_probability: float = setting(
        0.85,
        "Chance that a target in plain view is detected.",
        minimum=0.01,
        maximum=0.999,
        tune=(0.5, 0.99),
    )
    clutter_density: float | None = setting(
        None,
        "False detections a frame in a unit of area or volume. Unset, it is always estimated.",
        above=0.0,
    )
    min_score: float | None = setting(None, "Detections with a lower score are ignored.")

    birth_probability: float = setting(
        0.1, "Chance that an unexplained detection is a new target.", above=0.0, maximum=0.99
    )
    confirm_probability: float = setting(
        0.7, "A track gets its id when it is this likely to exist.", above=0.0, maximum=0.9999
    )
    report_probability: float = setting(
        0.5, "A confirmed track is reported while it is this likely.", above=0.0, maximum=0.9999
    )
    delete_probability: float = setting(
        0.002, "A track is deleted when it is less likely.", minimum=1e-9, maximum=0.5
    )
    lifetime: float = setting(30.0, "Mean time for which a target stays.", unit="s", above=0.0)
    occlusion_interval: float = setting(
        20.0, "Mean time between occlusions of a target.", unit="s", above=0.0
    )
    occlusion_time: float = setting(1.0, "Mean length of an occlusion.", unit="s", above=0.0)
    coast_time: float = setting(
        1.0, "A track without detections is reported for at most this long.", unit="s", minimum=0.0
    )
    max_position_error: float = setting(
        0.6,
        "A track is not reported while its position's sigma exceeds this and twice the sensor's.",
        unit="m",
        above=0.0,
    )
    memory_time: float = setting(
        5.0, "A track without detections is deleted after this long.", unit="s", above=0.0
    )
    max_components: int = setting(
        6,
        "Most alternatives kept for a track of `lmb`; `mht` keeps 4 times as many.",
        minimum=1,
        maximum=100,
    )
    scan_depth: int = setting(
        4, "Frames after which `mht` makes a decision final.", minimum=1, maximum=20
    )
    detector: DetectorSettings = section(DetectorSettings, "detector.")

    @property
    def sensor_topics(self) -> tuple[str, ...]:
        """Every input but the map. With none set, it is the scanner `scan`."""
        topics = self.scan_topics + self.cloud_topics + self.pose_topics + self.detection_topics
        return topics or ("scan",)

    def check(self) -> None:
        topics = self.sensor_topics
        if len(topics) > MAX_SENSORS:
            raise SettingsError(f"{len(topics)} input topics are set; the limit is {MAX_SENSORS}")
        if len(set(topics)) < len(topics) or not all(topics):
            raise SettingsError(f"the input topics {list(topics)} hold an empty or a repeated name")
        if not self.fixed_frame.lstrip("/"):
            raise SettingsError("setting 'fixed_frame' must name a frame")
        if self.delete_probability >= min(self.confirm_probability, self.birth_probability):
            raise SettingsError(
                "setting 'delete_probability' must be below "
                "'confirm_probability' and 'birth_probability'"
            )
