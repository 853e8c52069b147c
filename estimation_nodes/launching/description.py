"""Turn a plan into the actions of ROS's `launch`."""

import os
import shlex
from pathlib import Path
from typing import Any

from ament_index_python import PackageNotFoundError, get_package_share_directory
from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch.launch_description import LaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from estimation_nodes.errors import MissingDependencyError
from estimation_nodes.launching.plan import PACKAGE, Process, Request, Stack

# A mapper saves its map when it is told to stop, and must not be killed half-way.
_SECONDS_TO_STOP = "30"


def describe(stack: Stack) -> LaunchDescription:
    """The arguments of `stack`, and the nodes that their values call for."""
    declarations = [
        DeclareLaunchArgument(
            each.name,
            default_value=each.default,
            description=each.description,
            choices=each.choices or None,
        )
        for each in stack.arguments
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=_start, args=[stack])])


def _start(context: Any, stack: Stack) -> list[Any]:
    request = Request(context.launch_configurations, _share(PACKAGE) / "config")
    plan = stack.plan(request.values, request.config)
    actions = [LogInfo(msg=note) for note in plan.notes]
    if plan.gazebo_arguments:
        actions += _gazebo(plan.gazebo_arguments, request.config / "gazebo")
    return actions + [_node(process, request) for process in plan.processes]


def _node(process: Process, request: Request) -> Node:
    _share(process.package)  # Before anything starts, not half-way through.
    is_estimator = process.package == PACKAGE and not process.essential
    name = f"{request.namespace}/{process.name}".lstrip("/").replace("/", ".")
    return Node(
        package=process.package,
        executable=process.executable,
        name=process.name,
        exec_name=process.name,
        namespace=request.namespace or None,
        parameters=[process.parameters],
        arguments=process.arguments,
        ros_arguments=["--log-level", f"{name}:={request.text('log_level')}"],
        remappings=list(process.remappings.items()),
        output="screen",
        respawn=is_estimator and request.flag("respawn"),
        respawn_delay=1.0,
        sigterm_timeout=_SECONDS_TO_STOP,
        on_exit=Shutdown(reason=f"{process.name} has ended") if process.essential else _if_refused,
    )


def _if_refused(event: Any, _: Any) -> Shutdown | None:
    """A node that refuses its settings would do so again, and the others would wait for it."""
    return Shutdown(reason="a node refused its settings") if event.returncode == 2 else None


def _gazebo(arguments: list[str], models: Path) -> list[Any]:
    source = PythonLaunchDescriptionSource(str(_share("ros_gz_sim") / "launch/gz_sim.launch.py"))
    # ros_gz_sim hands gz_args to a shell.
    values = {"gz_args": shlex.join(arguments), "on_exit_shutdown": "true"}
    folders = filter(None, (str(models), os.environ.get("GZ_SIM_RESOURCE_PATH")))
    return [
        SetEnvironmentVariable("GZ_SIM_RESOURCE_PATH", os.pathsep.join(folders)),
        IncludeLaunchDescription(source, launch_arguments=values.items()),
    ]


def _share(package: str) -> Path:
    try:
        return Path(get_package_share_directory(package))
    except PackageNotFoundError:
        debian_name = f"ros-{os.environ.get('ROS_DISTRO', 'jazzy')}-{package.replace('_', '-')}"
        remedy = "source your workspace" if package == PACKAGE else f"install {debian_name}"
        raise MissingDependencyError(f"the ROS package {package} is missing: {remedy}") from None
