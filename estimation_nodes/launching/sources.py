"""Where the data comes from when there is no robot: a bag, the simulator, or Gazebo."""

from importlib import import_module
from pathlib import Path
from xml.etree import ElementTree

from estimation_nodes.errors import InputError
from estimation_nodes.launching import sections
from estimation_nodes.launching.estimators import (
    Fallback,
    add_estimators,
    chosen_jobs,
    from_file,
    owned_frames,
)
from estimation_nodes.launching.plan import Plan, Process, Request
from estimation_nodes.launching.sections import load_files, sections_for
from estimation_nodes.settings import Parameters

_COMMANDS = {
    "fusion": "fuse",
    "localization": "localize",
    "slam": "slam",
    "landmarks": "landmarks",
    "tracking": "track",
}
_OUTPUTS = {
    "ekf_node": ("odometry/filtered", "accel/filtered"),
    "ukf_node": ("odometry/filtered", "accel/filtered"),
    "navsat_transform_node": ("odometry/gps", "gps/filtered"),
    "mcl_node": ("amcl_pose", "particle_cloud"),
    "slam_node": ("map", "map_metadata"),
}


def replay(request: Request) -> Plan:
    """The chosen nodes, and a player that leaves out what they publish themselves."""
    plan, bag = Plan(), request.path("bag")
    add_estimators(plan, request, chosen_jobs(request), _from_recording(request, bag, plan))
    arguments = ["play", bag, "--rate", str(request.numbers("rate", 1)[0])]
    arguments += ["--loop"] * request.flag("loop")
    for frame in owned_frames(plan.processes):
        arguments += ["--drop-tf", frame]
    for node in plan.processes:
        arguments += ["--wait-for", node.name]
        for topic in _OUTPUTS.get(node.executable, ()):
            arguments += ["--exclude", node.remappings.get(topic, topic)]
    plan.processes.append(Process("estimation-nodes", "player", {}, arguments, essential=True))
    return plan


def simulation(request: Request) -> Plan:
    """The chosen nodes and the built-in simulator."""
    plan, jobs = Plan(), chosen_jobs(request)
    add_estimators(plan, request, jobs, from_file(request, "sim", plan.notes))
    files = load_files(request, request.text("params_file"))
    given = next(iter(sections_for(sections.SIMULATOR, files, request.namespace).values()), {})
    for argument, key in (("scenario", "scenario"), ("drive", "robot.drive"), ("world", "world")):
        if request.text(argument):
            given[key] = request.text(argument)
    for argument, key in (("seed", "seed"), ("rate", "real_time_factor"), ("duration", "duration")):
        if request.text(argument):
            given[key] = request.numbers(argument, 1)[0]
    if given.get("base_frame", "base_link") in owned_frames(plan.processes):
        given["wheels.publish_tf"] = False
    if plan.processes:
        given["wait_for"] = [node.name for node in plan.processes]
    simulator = Process("sim_node", sections.SIMULATOR.names[0], given, essential=True)
    if "localization" in jobs and not request.text("map"):
        simulator.remappings["ground_truth/map"] = "map"
    plan.processes.append(simulator)
    return plan


def gazebo(request: Request) -> Plan:
    """The chosen nodes, Gazebo, its bridge, and the transforms of the robot's sensors."""
    plan, folder = Plan(), request.config / "gazebo"
    add_estimators(plan, request, chosen_jobs(request), from_file(request, "sim", plan.notes))
    bridge = Process(
        "parameter_bridge",
        "gazebo_bridge",
        {"config_file": str(folder / "bridge.yaml")},
        package="ros_gz_bridge",
    )
    if "base_link" not in owned_frames(plan.processes):
        own_tf = request.namespace and not request.flag("share_tf")
        bridge.remappings["odom_tf"] = "tf" if own_tf else "/tf"
    plan.processes += [bridge, *_sensor_mounts(folder / "estimation_robot" / "model.sdf")]
    world = request.path("world") if request.text("world") else str(folder / "courtyard.sdf")
    without_window = [] if request.flag("gui") else ["-s", "--headless-rendering"]
    plan.gazebo_arguments = ["-r", *without_window, world]
    return plan


def _sensor_mounts(model: Path) -> list[Process]:
    processes = []
    for sensor in ElementTree.parse(model).iterfind("model/link[@name='base_link']/sensor"):
        frame, pose = sensor.findtext("gz_frame_id", ""), sensor.findtext("pose", "").split()
        arguments = ["--frame-id", "base_link", "--child-frame-id", frame]
        for axis, value in zip(("x", "y", "z", "roll", "pitch", "yaw"), pose, strict=True):
            arguments += [f"--{axis}", value]
        name = f"{frame}_mount"
        processes.append(
            Process("static_transform_publisher", name, {}, arguments, package="tf2_ros")
        )
    return processes


def _from_recording(request: Request, bag: str, plan: Plan) -> Fallback:
    """Set a job up from the recording's topics and frames, as the offline commands do."""

    def fallback(job: str) -> Parameters | None:
        try:
            from estimation_nodes.formats.opening import open_recording
            from estimation_nodes.offline.job import RunOptions

            offline = import_module(f"estimation_nodes.offline.jobs.{_COMMANDS[job]}").JOB
        except ImportError as error:
            plan.notes.append(f"{job}: the Python of ros2 launch cannot read the bag ({error})")
            return from_file(request, "indoor", plan.notes)(job)
        recording = open_recording(bag)
        try:
            chosen: Parameters = offline.choose_parameters(recording, RunOptions())
        except InputError as error:
            if job == request.text("mode"):
                raise
            plan.notes.append(f"{job}: left out, because {error}")
            return None
        plan.notes.append(f"{job}: set up from the recording with {chosen}")
        return {key: _relative(value, request.namespace) for key, value in chosen.items()}

    return fallback


def _relative(value: object, namespace: str) -> object:
    """The player puts recorded topics into the namespace, so the nodes must look there."""
    if isinstance(value, list | tuple):
        return [_relative(each, namespace) for each in value]
    if isinstance(value, str) and value.startswith("/"):
        return value.removeprefix(f"{namespace}/").lstrip("/")
    return value
