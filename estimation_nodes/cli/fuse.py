"""`estimation-nodes fuse`."""

from typing import Any

import click

from estimation_nodes.cli.common import estimator_options, parse_assignments, run_estimator


@click.command()
@estimator_options
@click.option(
    "--filter", "kind", type=click.Choice(["ekf", "ukf"]), help="Extended or unscented filter."
)
@click.option("--smooth", is_flag=True, help="The best path after the fact, not the causal one.")
@click.option(
    "--datum",
    type=(float, float, float),
    metavar="LAT LON ALT",
    help="Origin of east-north-up, in degrees and metres. Without it, the first fix.",
)
def command(
    kind: str | None, smooth: bool, datum: tuple[float, float, float] | None, **common: Any
) -> None:
    """Fuse odometry, IMU and GPS into one path."""
    from estimation_nodes.offline.jobs.fuse_chain import job_for

    overrides = parse_assignments(common["assignments"]) | ({"filter_type": kind} if kind else {})
    job = job_for(common["config"], common["node"], overrides)
    run_estimator(job, {"filter_type": kind, "datum": datum}, smooth=smooth, **common)
