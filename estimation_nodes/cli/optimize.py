"""`estimation-nodes optimize`."""

from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli.common import (
    PATH,
    out_option,
    report_option,
    say,
    say_figures,
    seed_option,
)


@click.command()
@click.argument("graph", type=PATH, metavar="GRAPH.g2o")
@out_option
@click.option(
    "--loss",
    type=click.Choice(["none", "huber", "cauchy", "dcs"]),
    default="none",
    show_default=True,
    help="Robust loss on the loop closures.",
)
@click.option(
    "--loss-scale",
    default=3.0,
    show_default=True,
    metavar="SIGMAS",
    help="The error at which the loss sets in.",
)
@click.option(
    "--rotation-error",
    type=click.Choice(["quaternion", "angle"]),
    default="quaternion",
    show_default=True,
    help="What the information of a 3D edge weighs: quaternion as in g2o, angle as in GTSAM.",
)
@click.option(
    "--max-iterations",
    type=click.IntRange(1, 100_000),
    default=100,
    show_default=True,
    metavar="N",
    help="Most steps from each start.",
)
@click.option(
    "--truth", metavar="FILE", help="Score against this path, whose times are the vertex ids."
)
@seed_option
@report_option
def command(
    graph: Path, out: Path, truth: str | None, seed: int | None, no_report: bool, **options: Any
) -> None:
    """Optimise a 2D or 3D pose graph. The result is the same for any seed."""
    from estimation_nodes.offline.optimize import optimize_file

    metrics, notices = optimize_file(graph, out, not no_report, truth, **options)
    for notice in notices:
        say(f"{notice.level.name.title()}: {notice.message}")
    say_figures(metrics)
    click.echo(f"Results: {out}" if no_report else f"Report: {out / 'report.html'}")
