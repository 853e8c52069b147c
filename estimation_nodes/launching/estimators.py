"""Which estimator nodes run, and which of them owns each transform."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from estimation_nodes.errors import SettingsError
from estimation_nodes.launching import sections
from estimation_nodes.launching.plan import Plan, Process, Request
from estimation_nodes.launching.sections import Role, load_files, sections_for
from estimation_nodes.settings import Parameters

ROLES = {
    "fusion": sections.FILTER,
    "localization": sections.LOCALIZER,
    "slam": sections.MAPPER,
    "landmarks": sections.LANDMARKS,
    "tracking": sections.TRACKER,
}
_FILTERS = ("ekf_node", "ukf_node")
# For the nodes that place the robot in a map: the switch of map -> odom, and the odom frame's name.
_MAP_OWNERS = {
    "mcl_node": ("tf_broadcast", "odom_frame_id"),
    "slam_node": ("transform_publish_period", "odom_frame"),
    "landmark_slam_node": ("publish_tf", "odom_frame"),
}

# Takes a job for which the user's files have no section, and returns its parameters, or None to
# leave the job out.
Fallback = Callable[[str], Parameters | None]


def chosen_jobs(request: Request) -> list[str]:
    """The jobs of `bringup`, in the order in which data flows."""
    mode = request.text("mode")
    if mode == "auto":
        mode = _likeliest_mode(request)
    wanted = {"fusion": request.flag("fusion"), mode: True, "tracking": request.flag("tracking")}
    return [job for job in ROLES if wanted.get(job)]


def from_file(request: Request, name: str, notes: list[str]) -> Fallback:
    """A fallback on one of the package's own parameter files."""

    def fallback(job: str) -> Parameters:
        path = request.config / f"{name}.yaml"
        notes.append(f"{job}: settings from {path}")
        return next(iter(sections_for(ROLES[job], load_files(request, str(path)), "").values()))

    return fallback


def add_estimators(plan: Plan, request: Request, jobs: Sequence[str], fallback: Fallback) -> None:
    """Add the nodes of `jobs` to `plan`, so that no transform has two owners."""
    files = load_files(request, request.text("params_file"))
    found = {job: sections_for(ROLES[job], files, request.namespace) for job in jobs}
    for file in files:
        roles = (*ROLES.values(), sections.NAVSAT, sections.SIMULATOR)
        usable = any(sections_for(role, [file], request.namespace) for role in roles)
        if not usable or (len(jobs) == 1 and not found[jobs[0]]):
            raise SettingsError(
                f"{file.path} has no section for {' or '.join(ROLES[job].names[0] for job in jobs)}"
                f" in the namespace '{request.namespace or '/'}', only {', '.join(file.sections)}"
            )
    for job in jobs:
        nodes = found[job]
        if not nodes:
            if (parameters := fallback(job)) is None:
                continue
            nodes = {ROLES[job].names[0]: parameters}
        if job == "fusion":
            navsats = sections_for(sections.NAVSAT, files, request.namespace)
            plan.processes += _filters(request, nodes, navsats)
        else:
            plan.processes.append(_single(request, job, ROLES[job], nodes))
    _settle_map_frame(plan)


def owned_frames(processes: Sequence[Process]) -> list[str]:
    """The child frame of each transform that these nodes broadcast."""
    frames = []
    for process in processes:
        given = process.parameters
        if process.executable in _FILTERS and given.get("publish_tf", True):
            if _in_map_frame(given):
                frames.append(given.get("odom_frame", "odom"))
            if not _in_map_frame(given) or given.get("publish_odom_tf", "gps0" in given):
                base = given.get("base_link_frame", "base_link")
                frames.append(given.get("base_link_frame_output") or base)
        elif process.executable in _MAP_OWNERS:
            switch, odom_frame = _MAP_OWNERS[process.executable]
            if given.get(switch, True):
                frames.append(given.get(odom_frame, "odom"))
    return [str(frame).lstrip("/") for frame in frames]


def _likeliest_mode(request: Request) -> str:
    files = load_files(request, request.text("params_file"))
    if request.text("map"):
        return "localization"
    modes = ("slam", "localization", "landmarks")
    set_up = [
        mode for mode in modes if not files or sections_for(ROLES[mode], files, request.namespace)
    ]
    return set_up[0] if set_up else "none"


def _filters(
    request: Request, filters: dict[str, Parameters], navsats: dict[str, Parameters]
) -> list[Process]:
    """One filter, or several with navsat_transform, wired as in robot_localization's example."""
    processes = []
    output = "odometry/filtered"
    for name, parameters in filters.items():
        usual = parameters.get("filter_type", "ukf" if name.startswith("ukf") else "ekf")
        kind = usual if request.text("filter") == "auto" else request.text("filter")
        process = Process(f"{kind}_node", name, parameters)
        parameters.pop("filter_type", None)
        if len(filters) > 1:
            scope = "global" if _in_map_frame(parameters) else "local"
            process.remappings["odometry/filtered"] = f"odometry/{scope}"
            output = "odometry/global" if scope == "global" else output
        processes.append(process)
    for name, parameters in navsats.items():
        imu = next(iter(filters.values())).get("imu0", "imu/data")
        remappings = {"imu": imu, "odometry/filtered": output}
        processes.append(Process(sections.NAVSAT.executable, name, parameters, [], remappings))
    return processes


def _single(request: Request, job: str, role: Role, nodes: dict[str, Parameters]) -> Process:
    if len(nodes) > 1:
        raise SettingsError(f"the parameters set up {job} more than once: {', '.join(nodes)}")
    ((name, parameters),) = nodes.items()
    if method := request.text(f"{job}_method"):
        parameters["method"] = method
    if job == "localization":
        parameters.pop("autostart_node", None)
        parameters["autostart"] = request.flag("autostart")
        if request.text("map"):
            parameters["yaml_filename"] = request.path("map")
        if request.text("initial_pose"):
            x, y, yaw = request.numbers("initial_pose", 3)
            parameters |= {"initial_pose.x": x, "initial_pose.y": y, "initial_pose.yaw": yaw}
            parameters["set_initial_pose"] = True
    if job == "slam" and request.text("save_map"):
        parameters["map_file"] = str(Path(request.text("save_map")).expanduser().absolute())
        parameters["save_on_shutdown"] = True
    return Process(role.executable, name, parameters)


def _in_map_frame(filter_parameters: Parameters) -> bool:
    world = filter_parameters.get("world_frame")
    map_frame = filter_parameters.get("map_frame", "map")
    return world == map_frame if world else "gps0" in filter_parameters


def _settle_map_frame(plan: Plan) -> None:
    """Where a localiser or mapper gives map -> odom, the filters must not."""
    owners = [each for each in plan.processes if each.executable in _MAP_OWNERS]
    if not owned_frames(owners):
        return
    for process in plan.processes:
        given = process.parameters
        if process.executable not in _FILTERS or not _in_map_frame(given):
            continue
        if given.get("publish_odom_tf", "gps0" in given):
            for key in [key for key in given if re.match(r"gps\d+(_|$)", key)]:
                del given[key]
            given.pop("publish_odom_tf", None)
            given["world_frame"] = given.get("odom_frame", "odom")
            change = "works in the odom frame, without GPS"
        else:
            given["publish_tf"] = False
            change = "broadcasts no transform"
        plan.notes.append(f"{owners[0].name} owns map -> odom, so {process.name} {change}")
