"""Settings of lidar SLAM. They include all of slam_gmapping's, under its names."""

import math
from dataclasses import dataclass
from typing import Any

from estimation_nodes.errors import SettingsError
from estimation_nodes.lidar.matcher import SIGMA
from estimation_nodes.lidar.odometry import WheelNoise
from estimation_nodes.settings import Settings, section, setting
from estimation_nodes.slam.graph.settings import GraphSettings


def _unused(default: float, meaning: str, **details: Any) -> Any:
    return setting(default, meaning, no_effect=True, **details)


def _noise(default: float, meaning: str, name: str) -> Any:
    meaning = f"Standard deviation of the odometry's {meaning}."
    return setting(default, meaning, name=name, minimum=0.0, maximum=100.0, tune=(0.02, 0.5))


@dataclass(frozen=True, kw_only=True)
class GmappingSearchSettings(Settings):
    """GMapping's hill climbing and its first map size. Neither exists here."""

    sigma: float = _unused(0.05, "Spread of GMapping's match score; see `match_sigma`.")
    kernel_size: int = _unused(1, "GMapping's search window.", name="kernelSize")
    lstep: float = _unused(0.05, "GMapping's first linear search step.")
    astep: float = _unused(0.05, "GMapping's first angular search step.")
    iterations: int = _unused(5, "GMapping's number of step halvings.")
    lsigma: float = _unused(0.075, "Spread of GMapping's likelihood; see `match_sigma`.")
    lskip: int = _unused(0, "Beams that GMapping skips. Dense scans are thinned by distance.")
    llsamplerange: float = _unused(0.01, "GMapping's linear sampling range.")
    llsamplestep: float = _unused(0.01, "GMapping's linear sampling step.")
    lasamplerange: float = _unused(0.005, "GMapping's angular sampling range.")
    lasamplestep: float = _unused(0.005, "GMapping's angular sampling step.")
    xmin: float = _unused(-100.0, "First extent. The map is as large as what was seen.")
    ymin: float = _unused(-100.0, "First extent. The map is as large as what was seen.")
    xmax: float = _unused(100.0, "First extent. The map is as large as what was seen.")
    ymax: float = _unused(100.0, "First extent. The map is as large as what was seen.")


@dataclass(frozen=True, kw_only=True)
class SlamSettings(Settings):
    """The settings of `slam_node` and `estimation-nodes slam`."""

    method: str = setting("fastslam", "The mapping method.", choices=("fastslam", "graph"))
    base_frame: str = setting("base_link", "The robot's body frame.")
    odom_frame: str = setting("odom", "The odometry frame.")
    map_frame: str = setting("map", "The frame of the map.")
    scan_topic: str = setting("scan", "The LaserScan topic.")
    odom_topic: str = setting("", "An Odometry topic, for robots whose odometry is not on tf.")
    transform_timeout: float = setting(
        1.0, "How long a scan waits for its transform.", unit="s", minimum=0.0, maximum=30.0
    )
    throttle_scans: int = setting(1, "Use one scan in this many.", minimum=1)
    max_range: float | None = setting(
        None,
        "Longer readings mean no return. By default the scan's own limit.",
        name="maxRange",
        unit="m",
        above=0.0,
        maximum=math.inf,
    )
    usable_range: float | None = setting(
        None,
        "Longer readings only clear the map up to here. So do beams without a return, if this is "
        "below `maxRange` and the scan's limit. At most 2000 cells are used.",
        name="maxUrange",
        unit="m",
        above=0.0,
        maximum=math.inf,
    )

    resolution: float = setting(
        0.05, "Size of a cell.", name="delta", unit="m", minimum=0.005, maximum=5.0
    )
    occupied_threshold: float = setting(
        0.25,
        "A cell is occupied if more than this share of its beams ended in it.",
        name="occ_thresh",
        minimum=0.0,
        maximum=1.0,
    )
    max_map_memory: float = setting(
        2048.0, "Beyond this, the particles' maps stop growing.", unit="MiB", minimum=1.0
    )

    travel_from_travel: float = _noise(0.1, "travel, per metre", "srr")
    turn_from_travel: float = _noise(0.2, "turn, per metre", "srt")
    travel_from_turn: float = _noise(0.1, "travel, per radian", "str")
    turn_from_turn: float = _noise(0.2, "turn, per radian", "stt")
    match_sigma: float = setting(
        SIGMA,
        "Spread of a scan's points about the surface that they hit.",
        unit="m",
        minimum=0.001,
        maximum=5.0,
        tune=(0.015, 0.1),
    )
    minimum_score: float = setting(
        0.0,
        "A scan with fewer points than this on a particle's map does not move that particle.",
        name="minimumScore",
        minimum=0.0,
    )

    particles: int = setting(30, "FastSLAM's number of particles.", minimum=1, maximum=2000)
    resample_threshold: float = setting(
        0.5,
        "FastSLAM resamples when the effective share of particles is below this.",
        name="resampleThreshold",
        minimum=0.0,
        maximum=1.0,
    )
    likelihood_smoothing: float = setting(
        3.0, "Larger values make FastSLAM's weights more even.", name="ogain", above=0.0
    )
    linear_update: float = setting(
        0.5, "Travel between FastSLAM's updates.", name="linearUpdate", unit="m", minimum=0.0
    )
    angular_update: float = setting(
        0.4, "Turn between FastSLAM's updates.", name="angularUpdate", unit="rad", minimum=0.0
    )
    temporal_update: float = setting(
        -1.0,
        "Longest time between FastSLAM's updates; negative for none.",
        name="temporalUpdate",
        unit="s",
    )
    seed: int = setting(0, "Seed of the random numbers.", minimum=0)
    threads: int = setting(
        0,
        "Threads for the particles; 0 for one per core. The result is the same.",
        minimum=0,
        maximum=64,
    )

    map_update_interval: float = setting(
        5.0, "Least time between published maps.", unit="s", minimum=0.0
    )
    transform_publish_period: float = setting(
        0.05,
        "Time between broadcasts of map -> odom; 0 for none.",
        unit="s",
        minimum=0.0,
        maximum=3600.0,
    )
    tf_delay: float | None = setting(
        None,
        "How far map -> odom is dated ahead. By default one period.",
        unit="s",
        minimum=-60.0,
        maximum=3600.0,
    )
    map_file: str = setting(
        "", "The YAML file that the node saves. By default a new one in the working folder."
    )
    save_on_shutdown: bool = setting(True, "Whether the node saves the map when it ends.")

    gmapping_search: GmappingSearchSettings = section(GmappingSearchSettings)
    graph: GraphSettings = section(GraphSettings, "graph.")

    def check(self) -> None:
        frames = [each.lstrip("/") for each in (self.map_frame, self.odom_frame, self.base_frame)]
        if not all(frames) or frames[0] in frames[1:]:
            raise SettingsError(
                "settings 'map_frame', 'odom_frame' and 'base_frame' must not be empty, and the "
                f"first must differ from the others, not {frames}"
            )
        if self.method != "graph" and (self.graph.load or self.graph.gps_topic):
            raise SettingsError("settings 'graph.load' and 'graph.gps_topic' need method 'graph'")

        if self.map_file and not self.map_file.endswith((".yaml", ".yml")):
            raise SettingsError(f"setting 'map_file' must end in .yaml, not '{self.map_file}'")

    @property
    def wheel_noise(self) -> WheelNoise:
        """The four noise settings together."""
        return (
            self.travel_from_travel,
            self.turn_from_travel,
            self.travel_from_turn,
            self.turn_from_turn,
        )
