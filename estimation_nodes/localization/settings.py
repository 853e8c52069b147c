"""The localiser's settings. Those that AMCL has keep its names, meanings and defaults."""

from dataclasses import dataclass

from estimation_nodes.errors import SettingsError
from estimation_nodes.lidar.intake import MAX_BEAMS
from estimation_nodes.models.odometry_motion import Alphas
from estimation_nodes.settings import Settings, section, setting

MAX_PARTICLES = 2_000_000

_DIFFERENTIAL = ("nav2_amcl::DifferentialMotionModel", "differential", "diff", "diff-corrected")
_OMNIDIRECTIONAL = ("nav2_amcl::OmniMotionModel", "omnidirectional", "omni", "omni-corrected")
_SHARE = {"minimum": 0.0, "maximum": 1.0}
_NOISE = {"minimum": 0.0, "maximum": 100.0}
_TUNED_NOISE = {**_NOISE, "tune": (0.005, 1.0)}
_PLACE = {"minimum": -1e9, "maximum": 1e9}


@dataclass(frozen=True, kw_only=True)
class MotionSettings(Settings):
    """How odometry errs, and how much motion calls for an update."""

    robot_model_type: str = setting(
        _DIFFERENTIAL[0], "The kind of drive.", choices=_DIFFERENTIAL + _OMNIDIRECTIONAL
    )
    alpha1: float = setting(0.2, "Variance of a turn per squared turn.", **_TUNED_NOISE)
    alpha2: float = setting(0.2, "Variance of a turn per squared travel.", **_TUNED_NOISE)
    alpha3: float = setting(0.2, "Variance of travel per squared travel.", **_TUNED_NOISE)
    alpha4: float = setting(0.2, "Variance of travel per squared turn.", **_TUNED_NOISE)
    alpha5: float = setting(
        0.2, "Sideways variance per squared travel; omnidirectional drives only.", **_NOISE
    )
    update_min_d: float = setting(0.25, "Travel between filter updates.", unit="m", minimum=0.0)
    update_min_a: float = setting(0.2, "Turn between filter updates.", unit="rad", minimum=0.0)
    still_updates: int = setting(10, "Updates without motion after the start.", minimum=0)
    max_speed: float = setting(
        30.0, "Odometry that jumps faster than this was reset, and is ignored.", unit="m/s", above=0
    )

    @property
    def omnidirectional(self) -> bool:
        """Whether the robot can move sideways."""
        return self.robot_model_type in _OMNIDIRECTIONAL

    @property
    def alphas(self) -> Alphas:
        """The five noise factors."""
        return self.alpha1, self.alpha2, self.alpha3, self.alpha4, self.alpha5


@dataclass(frozen=True, kw_only=True)
class LaserSettings(Settings):
    """How likely a scan is, given a pose."""

    laser_model_type: str = setting(
        "likelihood_field",
        "The sensor model.",
        choices=("likelihood_field", "likelihood_field_prob", "beam"),
    )
    max_beams: int = setting(60, "Beams that weigh the particles.", minimum=2, maximum=MAX_BEAMS)
    independent_beams: float = setting(
        10.0,
        "A scan weighs as much as this many independent beams, however many are used.",
        minimum=0.1,
        maximum=1000.0,
        tune=(3.0, 40.0),
    )
    laser_min_range: float = setting(
        -1.0, "Shorter returns are ignored; 0 or less keeps the scan's limit.", unit="m"
    )
    laser_max_range: float = setting(
        100.0, "Longer returns count as none; 0 or less keeps the scan's limit.", unit="m"
    )
    laser_likelihood_max_dist: float = setting(
        2.0, "A return's distance to the map counts up to this.", unit="m", above=0.0
    )
    sigma_hit: float = setting(
        0.2, "Spread of returns about obstacles.", unit="m", minimum=1e-3, tune=(0.05, 0.4)
    )
    z_hit: float = setting(0.5, "Weight of returns from mapped obstacles.", above=0, maximum=1e3)
    z_rand: float = setting(0.5, "Weight of random returns.", minimum=0.0, maximum=1e3)
    z_short: float = setting(0.05, "Weight of early returns; `beam` only.", minimum=0, maximum=1e3)
    z_max: float = setting(0.05, "Weight of lost returns; `beam` only.", minimum=0.0, maximum=1e3)
    lambda_short: float = setting(
        0.1, "Decay of early returns with range; `beam` only.", unit="1/m", minimum=0, maximum=1e3
    )
    do_beamskip: bool = setting(
        False, "Skip beams that few particles explain; `likelihood_field_prob` only."
    )
    beam_skip_distance: float = setting(
        0.5, "A particle explains a return this close to an obstacle.", unit="m", minimum=0.0
    )
    beam_skip_threshold: float = setting(
        0.3, "Share of particles that must explain a beam.", **_SHARE
    )
    beam_skip_error_threshold: float = setting(
        0.9, "If this share of beams would be skipped, none is.", **_SHARE
    )


@dataclass(frozen=True, kw_only=True)
class ParticleSettings(Settings):
    """How many particles there are, and how they are renewed."""

    min_particles: int = setting(500, "Fewest particles.", minimum=1, maximum=MAX_PARTICLES)
    max_particles: int = setting(2000, "Most particles.", minimum=1, maximum=MAX_PARTICLES)
    pf_err: float = setting(0.05, "KLD sampling's bound on the divergence.", minimum=1e-9)
    pf_z: float = setting(0.99, "KLD sampling's quantile, as a z-score.", minimum=0.0, maximum=100)
    resample_interval: int = setting(1, "Updates for each resampling.", minimum=1)
    recovery_alpha_slow: float = setting(
        0.0, "Rate of the slow mean likelihood for AMCL's random particles; 0 is off.", **_SHARE
    )
    recovery_alpha_fast: float = setting(
        0.0, "Rate of the fast mean likelihood for AMCL's random particles; 0 is off.", **_SHARE
    )

    def check(self) -> None:
        """The bounds must be in order."""
        if self.min_particles > self.max_particles:
            raise SettingsError(
                f"setting 'min_particles' ({self.min_particles}) must be at most "
                f"'max_particles' ({self.max_particles})"
            )


@dataclass(frozen=True, kw_only=True)
class RecoverySettings(Settings):
    """When the robot counts as lost, and what is done about it."""

    fit_distance: float = setting(
        0.2, "A return fits the map this close to an obstacle.", unit="m", above=0.0, maximum=2.0
    )
    lost_fit: float = setting(0.35, "A scan with a lower fit speaks against the pose.", **_SHARE)
    lost_conflict: float = setting(
        0.25, "So does one with a larger share of beams that pass through walls.", **_SHARE
    )
    lost_updates: int = setting(
        3, "Such scans in a row that raise the lost flag; good ones that lower it.", minimum=1
    )
    auto_recovery: bool = setting(True, "Search the whole map while the robot is lost.")
    search_positions: int = setting(
        20_000, "Most positions that one update's search tries.", minimum=1, maximum=MAX_PARTICLES
    )


@dataclass(frozen=True, kw_only=True)
class StartSettings(Settings):
    """Where the robot is at first."""

    set_initial_pose: bool = setting(False, "Start at `initial_pose`.")
    x: float = setting(0.0, "Start position.", name="initial_pose.x", unit="m", **_PLACE)
    y: float = setting(0.0, "Start position.", name="initial_pose.y", unit="m", **_PLACE)
    z: float = setting(0.0, "Poses are planar.", name="initial_pose.z", no_effect=True)
    yaw: float = setting(0.0, "Start heading.", name="initial_pose.yaw", unit="rad", **_PLACE)
    initial_position_spread: float = setting(
        0.3, "Standard deviation of a start position that states none.", unit="m", **_NOISE
    )
    initial_yaw_spread: float = setting(
        0.2, "Standard deviation of a start heading that states none.", unit="rad", **_NOISE
    )
    global_start: bool = setting(False, "Without a start pose, search the map instead of waiting.")
    always_reset_initial_pose: bool = setting(
        False, "Forget the last pose on a new map and on the lifecycle's clean-up."
    )
    initialize_at_saved_pose: bool = setting(
        False, "The node stores its pose, and starts there unless `set_initial_pose` is set."
    )
    saved_pose_filepath: str = setting(
        "", "Where the node stores its pose; by default a file named after it in ROS_HOME."
    )
    save_pose_rate: float = setting(0.5, "Rate of storing the pose; 0 or less is never.", unit="Hz")


@dataclass(frozen=True, kw_only=True)
class LocalizerSettings(Settings):
    """All settings of `Localizer`, `estimation-nodes localize` and `mcl_node`."""

    global_frame_id: str = setting("map", "The map's frame.")
    odom_frame_id: str = setting("odom", "The odometry frame.")
    base_frame_id: str = setting("base_footprint", "The body frame.")
    scan_topic: str = setting("scan", "Laser scans. Several scanners may share it.")
    extra_scan_topics: tuple[str, ...] = setting((), "The topics of further scanners.")
    odom_topic: str = setting("", "Odometry, for a robot that does not send it on tf.")
    map_topic: str = setting("map", "The map, unless `yaml_filename` is set.")
    yaml_filename: str = setting("", "A map file, to be used in place of the topic.")
    first_map_only: bool = setting(False, "Ignore all maps after the first.")
    scan_patience: float = setting(
        1.0, "How long a scan may wait for its transforms.", unit="s", minimum=0.0, maximum=60.0
    )
    motion: MotionSettings = section(MotionSettings)
    laser: LaserSettings = section(LaserSettings)
    particles: ParticleSettings = section(ParticleSettings)
    recovery: RecoverySettings = section(RecoverySettings)
    start: StartSettings = section(StartSettings)
    refine_pose: bool = setting(True, "Match every scan to the map to refine the reported pose.")
    random_seed: int = setting(-1, "Seed of the random numbers. A negative one counts as 0.")
    threads: int = setting(
        0, "Threads for very large clouds; 0 is one for each core.", minimum=0, maximum=64
    )
    tf_broadcast: bool = setting(True, "Broadcast the transform from the map to odometry.")
    transform_tolerance: float = setting(
        1.0, "That transform is dated this far after the scan.", unit="s", minimum=0, maximum=3600
    )
    autostart: bool = setting(
        False, "The node configures and activates itself.", aliases=("autostart_node",)
    )
    bond_heartbeat_period: float = setting(
        0.1, "Period of the bond with Nav2's lifecycle manager; 0 or less is no bond.", unit="s"
    )
    freespace_downsampling: bool = setting(False, "Free space is always thinned.", no_effect=True)
    allow_parameter_qos_overrides: bool = setting(True, "The QoS is fixed.", no_effect=True)

    @property
    def scan_topics(self) -> tuple[str, ...]:
        """All topics with scans, each once."""
        return tuple(dict.fromkeys(filter(None, (self.scan_topic, *self.extra_scan_topics))))

    def check(self) -> None:
        """The frames must differ, and some range must be left."""
        names = ("global_frame_id", "odom_frame_id", "base_frame_id")
        for name in names:
            object.__setattr__(self, name, getattr(self, name).lstrip("/"))
        if len({getattr(self, name) for name in names} - {""}) < 3:
            raise SettingsError(f"settings {', '.join(names)} must name three different frames")
        if not self.scan_topic:
            raise SettingsError("setting 'scan_topic' must not be empty")
        if 0.0 < self.laser.laser_max_range <= self.laser.laser_min_range:
            raise SettingsError("setting 'laser_min_range' must be below 'laser_max_range'")
