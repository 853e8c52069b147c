"""`estimation-nodes slam`."""

from typing import Any

import click

from estimation_nodes.cli.common import estimator_options, run_estimator


@click.command("slam")
@estimator_options
@click.option(
    "--method",
    type=click.Choice(["fastslam", "graph"]),
    help="A particle filter like GMapping's, or a pose graph.",
)
def command(method: str | None, **shared: Any) -> None:
    """Build an occupancy grid map from laser scans and odometry."""
    from estimation_nodes.offline.jobs.slam import JOB

    run_estimator(JOB, {"method": method}, **shared)
