"""`estimation-nodes localize`."""

from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli.common import PATH, estimator_options, run_estimator


@click.command("localize")
@estimator_options
@click.option(
    "--map",
    "map_file",
    type=PATH,
    metavar="MAP.yaml",
    help="A map in Nav2's format. Without it, the map that the recording holds.",
)
@click.option(
    "--initial-pose",
    type=(float, float, float),
    metavar="X Y YAW",
    help="The rough start pose, in metres and radians. Without it, the whole map is searched.",
)
@click.option("--smooth", is_flag=True, help="Improve each pose by the scans after it.")
def command(
    map_file: Path | None, initial_pose: tuple[float, float, float] | None, **shared: Any
) -> None:
    """Find a robot's path in a map, from its laser scans and odometry."""
    from estimation_nodes.offline.jobs.localize import JOB

    overrides: dict[str, Any] = {"yaml_filename": map_file and str(map_file.absolute())}
    if initial_pose:
        names = ("initial_pose.x", "initial_pose.y", "initial_pose.yaw")
        overrides |= dict(zip(names, initial_pose, strict=True), set_initial_pose=True)
    run_estimator(JOB, overrides, **shared)
