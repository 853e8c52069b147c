"""The launch files, each with its arguments."""

from collections.abc import Callable

from estimation_nodes.launching import sources
from estimation_nodes.launching.estimators import add_estimators, chosen_jobs, from_file
from estimation_nodes.launching.plan import Argument, Plan, Request, Stack

_COMMON = (
    Argument(
        "params_file",
        "",
        "Parameter files, separated by commas: your own (robot_localization's, AMCL's and "
        "GMapping's load as they are), or indoor, outdoor or car from the package's config folder.",
    ),
    Argument("namespace", "", "Namespace of all nodes and topics, tf included."),
    Argument("share_tf", "false", "Keep tf and the clock out of the namespace."),
    Argument(
        "log_level", "info", "What the nodes log.", ("debug", "info", "warn", "error", "fatal")
    ),
    Argument("respawn", "false", "Start a node again if it ends."),
    Argument("rviz", "false", "Open RViz."),
    Argument("rviz_config", "", "RViz layout, in place of the package's."),
)
_OF_JOB = {
    "fusion": (
        Argument("filter", "auto", "The filter; auto follows the file.", ("auto", "ekf", "ukf")),
    ),
    "localization": (
        Argument("map", "", "A map's YAML file to localise in, in place of the topic 'map'."),
        Argument("initial_pose", "", "The start in the map, as 'x y yaw'."),
        Argument(
            "autostart", "true", "The localiser activates itself; false under Nav2's manager."
        ),
    ),
    "slam": (
        Argument("slam_method", "", "fastslam or graph, in place of the file's method."),
        Argument("save_map", "", "The YAML file to which the map is saved at the end."),
    ),
    "landmarks": (
        Argument("landmarks_method", "", "ekf, fastslam or graph, in place of the file's method."),
    ),
    "tracking": (
        Argument("tracking_method", "", "Such as gnn, jpda or lmb, in place of the file's method."),
    ),
}
_SIM_TIME = Argument("use_sim_time", "false", "Take the time from /clock.")
_WHOLE = (
    Argument("fusion", "true", "Fuse odometry, IMU and GPS."),
    Argument(
        "mode",
        "auto",
        "What places the robot in a map. auto: localization if 'map' is given, else what "
        "params_file sets up, and without one slam.",
        ("auto", "localization", "slam", "landmarks", "none"),
    ),
    Argument("tracking", "true", "Track moving objects."),
    *(argument for arguments in _OF_JOB.values() for argument in arguments),
    *_COMMON,
)


def _on_robot(jobs: Callable[[Request], list[str]]) -> Callable[[Request], Plan]:
    def build(request: Request) -> Plan:
        plan = Plan()
        add_estimators(plan, request, jobs(request), from_file(request, "indoor", plan.notes))
        return plan

    return build


def _alone(job: str) -> Stack:
    return Stack((*_OF_JOB[job], *_COMMON, _SIM_TIME), _on_robot(lambda _: [job]))


STACKS = {
    **{job: _alone(job) for job in _OF_JOB},
    "bringup": Stack((*_WHOLE, _SIM_TIME), _on_robot(chosen_jobs)),
    "replay": Stack(
        (
            Argument("bag", None, "A ROS 2 or ROS 1 bag, a CARMEN log, or CSV."),
            Argument("rate", "1.0", "Speed of playback."),
            Argument("loop", "false", "Start again at the end, instead of ending."),
            *_WHOLE,
        ),
        sources.replay,
    ),
    "sim": Stack(
        (
            Argument("scenario", "", "default, clean, indoor, outdoor, faults or kidnap."),
            Argument("world", "", "courtyard, office, field, or a map's YAML file."),
            Argument("drive", "", "route, or cmd_vel to steer the robot yourself."),
            Argument("seed", "", "Seed of the noise."),
            Argument("rate", "", "Simulated seconds in a real one."),
            Argument("duration", "", "Simulated seconds after which everything ends."),
            *_WHOLE,
        ),
        sources.simulation,
    ),
    "gazebo": Stack(
        (
            Argument("world", "", "An SDF world that includes model://estimation_robot."),
            Argument("gui", "true", "Open Gazebo's window."),
            *_WHOLE,
        ),
        sources.gazebo,
    ),
}
