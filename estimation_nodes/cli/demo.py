"""`estimation-nodes demo`."""

from pathlib import Path

import click

from estimation_nodes.cli import common


@click.command(short_help="Simulate a drive, and fuse, localise, map and track it.")
@click.option(
    "--out",
    default="demo",
    type=common.PATH,
    metavar="DIR",
    help="Folder for the results.  [default: demo]",
)
@click.option("--duration", default=120.0, metavar="S", help="Seconds to simulate.  [default: 120]")
@common.seed_option
def command(out: Path, duration: float, seed: int | None) -> None:
    """Show every estimator on one simulated drive with a GPS outage. It needs no ROS and no data."""
    from estimation_nodes.compiled import announce_compiling
    from estimation_nodes.offline.demo import run_demo
    from estimation_nodes.sim import scenario

    announce_compiling(common.say)
    settings = scenario(changes={"duration": duration, "seed": seed or 0})
    click.echo(f"Report: {run_demo(out, settings, common.say)}")
