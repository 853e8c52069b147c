"""`estimation-nodes slam`."""

from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli.common import PATH, estimator_options, run_estimator


@click.command("slam")
@estimator_options
@click.option(
    "--method",
    type=click.Choice(["fastslam", "graph"]),
    help="A particle filter like GMapping's, or a pose graph.",
)
@click.option("--load-graph", type=PATH, metavar="FILE", help="Go on from this graph.npz.")
@click.option(
    "--initial-pose",
    type=(float, float, float),
    metavar="X Y YAW",
    help="Roughly where the robot starts in the loaded graph.",
)
@click.option("--gps", metavar="TOPIC", help="Georeference the graph with these fixes.")
@click.option(
    "--datum",
    type=(float, float, float),
    metavar="LAT LON ALT",
    help="Origin of the georeferenced map. By default the first fix.",
)
def command(
    method: str | None,
    load_graph: Path | None,
    initial_pose: tuple[float, ...] | None,
    gps: str | None,
    datum: tuple[float, ...] | None,
    **shared: Any,
) -> None:
    """Build an occupancy grid map from laser scans and odometry."""
    from estimation_nodes.offline.jobs.slam import JOB

    load = load_graph and str(load_graph.absolute())
    graph = {"load": load, "initial_pose": initial_pose, "gps_topic": gps, "datum": datum}
    overrides = {f"graph.{name}": value for name, value in graph.items()}
    run_estimator(JOB, {"method": method, **overrides}, **shared)
