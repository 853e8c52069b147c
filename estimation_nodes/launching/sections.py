"""Find each node's section in the user's parameter files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.launching.plan import Request
from estimation_nodes.settings import Parameters


@dataclass(frozen=True)
class Role:
    """A section belongs to `executable` if it has one of its `names`, or a `telltale` key."""

    executable: str
    names: tuple[str, ...]
    telltale: str

    def fits(self, name: str, parameters: Parameters) -> bool:
        """Whether a section of this name and content is for this kind of node."""
        return name in self.names or any(re.fullmatch(self.telltale, key) for key in parameters)


FILTER = Role("ekf_node", ("ekf_filter_node", "ukf_filter_node"), r"(odom|imu|pose|twist|gps)0")
NAVSAT = Role(
    "navsat_transform_node",
    ("navsat_transform_node", "navsat_transform"),
    "magnetic_declination_radians|use_odometry_yaw|zero_altitude|publish_filtered_gps",
)
LOCALIZER = Role(
    "mcl_node", ("amcl", "mcl_node"), r"alpha[1-5]|m(in|ax)_particles|laser_model_type"
)
MAPPER = Role("slam_node", ("slam_gmapping", "slam_node"), "maxUrange|linearUpdate|srr|delta")
LANDMARKS = Role("landmark_slam_node", ("landmark_slam", "landmark_slam_node"), "sightings_topic")
TRACKER = Role(
    "tracker_node", ("tracker", "tracker_node"), "(cloud|pose|detection)_topics|fixed_frame"
)
SIMULATOR = Role("sim_node", ("sim", "sim_node"), r"(robot|wheels|lidar|people)\..*")


def load_files(request: Request, names: str) -> list[ParameterFile]:
    """The files in a comma-separated list. A bare name such as `outdoor` is one in `config/`."""
    files = []
    for name in filter(None, map(str.strip, names.split(","))):
        path, shipped = Path(name).expanduser(), request.config / name
        if not path.is_file() and shipped.with_suffix(".yaml").is_file():
            path = shipped.with_suffix(".yaml")
        files.append(ParameterFile.load(path))
    return files


def sections_for(
    role: Role, files: Sequence[ParameterFile], namespace: str
) -> dict[str, Parameters]:
    """Node names with their parameters. A later file overrides an earlier one.

    A section without a namespace serves in any, so that one file can start several robots.
    """
    found: dict[str, Parameters] = {}
    for file in files:
        for name in _node_names(role, file, namespace):
            parameters = file.for_node(f"/{name}") | file.for_node(f"{namespace}/{name}")
            found.setdefault(name, {}).update(_for_ros(parameters, file.path))
    return found


def _node_names(role: Role, file: ParameterFile, namespace: str) -> list[str]:
    names = []
    wildcards: Parameters = {}
    for key, section in file.sections.items():
        place, _, name = key.rpartition("/")
        if name.endswith("*"):
            wildcards |= section
        elif role.fits(name, section) and (place in ("", namespace) or "*" in place):
            names.append(name)
    return list(dict.fromkeys(names)) or ([role.names[0]] if role.fits("", wildcards) else [])


def _for_ros(parameters: Parameters, path: Path) -> Parameters:
    """ROS takes no empty value, and only lists of one type: mixed numbers become floats."""
    return {
        key: _uniform(key, value, path) if isinstance(value, list) else value
        for key, value in parameters.items()
        if value is not None and value != []
    }


def _uniform(key: str, values: list[Any], path: Path) -> list[Any]:
    kinds = set(map(type, values))
    if kinds == {int, float}:
        return list(map(float, values))
    if len(kinds) > 1 or not kinds <= {bool, int, float, str}:
        raise SettingsError(f"{path}: '{key}' must be a list of numbers, of texts or of booleans")
    return values
