"""`estimation-nodes track`."""

from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli.common import PATH, estimator_options, run_estimator

# Repeated from the tracker's settings, whose import would slow down `--help`.
METHODS = ("nn", "gnn", "jpda", "mht", "phd", "cphd", "mb", "lmb")


@click.command()
@estimator_options
@click.option(
    "--method", type=click.Choice(METHODS), help="How detections are given to tracks. Default: lmb."
)
@click.option(
    "--map", "map_file", type=PATH, metavar="MAP.yaml", help="A map whose obstacles are background."
)
def command(method: str | None, map_file: Path | None, **shared: Any) -> None:
    """Track moving objects in scans, clouds or detections."""
    from estimation_nodes.offline.jobs.track import JOB

    run_estimator(
        JOB, {"method": method, "map_file": map_file and str(map_file.absolute())}, **shared
    )
