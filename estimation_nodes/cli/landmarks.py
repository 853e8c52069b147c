"""`estimation-nodes landmarks`."""

from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli.common import PATH, estimator_options, run_estimator


@click.command()
@estimator_options
@click.option("--method", type=click.Choice(["ekf", "fastslam", "graph"]), help="By default ekf.")
@click.option(
    "--map", "known_map", type=PATH, metavar="CSV", help="Only localise, in these landmarks."
)
@click.option(
    "--initial-pose", type=(float, float, float), metavar="X Y YAW", help="The start in the map."
)
def command(
    method: str | None,
    known_map: Path | None,
    initial_pose: tuple[float, float, float] | None,
    **common: Any,
) -> None:
    """Map point landmarks from odometry and sightings, or localise among known ones."""
    from estimation_nodes.offline.jobs.landmarks import JOB

    overrides = {
        "method": method,
        "known_map": known_map and str(known_map.absolute()),
        "initial_pose": initial_pose,
    }
    run_estimator(JOB, overrides, **common)
