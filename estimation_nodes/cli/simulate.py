"""`estimation-nodes simulate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli import common


@click.command(short_help="Simulate a drive into a bag, with its truth.")
@click.argument("scenario", default="default")
@common.out_option
@click.option("--duration", type=float, metavar="S", help="Seconds to simulate.  [default: 120]")
@common.seed_option
@click.option("--world", metavar="NAME|MAP.yaml", help="courtyard, office, field, or a map file.")
@common.set_option
def command(scenario: str, out: Path, assignments: Sequence[str], **flags: Any) -> None:
    """Write DIR/bag, and the true path, map, landmarks and people beside it.

    SCENARIO is default, clean, indoor, outdoor, faults, kidnap, or a parameter file of sim_node.
    """
    from estimation_nodes.compiled import announce_compiling
    from estimation_nodes.formats.parameters import ParameterFile
    from estimation_nodes.offline.result_folder import result_folder
    from estimation_nodes.offline.simulation import save_simulation
    from estimation_nodes.sim import SimSettings

    announce_compiling(common.say)
    parameters: dict[str, Any] = {"scenario": scenario}
    if Path(scenario).suffix or Path(scenario).is_file():
        parameters = ParameterFile.load(scenario).select(SimSettings, ("sim", "sim_node"))
    parameters |= common.parse_assignments(assignments)
    parameters |= {name: value for name, value in flags.items() if value is not None}
    settings = SimSettings.from_parameters(parameters)
    with result_folder(out, "simulate") as folder, common.progress_bar("simulate") as progress:
        save_simulation(folder, settings, progress)
    click.echo(f"Bag: {out / 'bag'}\nTruth: {out / 'truth.tum'}")
    click.echo("Datum: " + " ".join(map(str, settings.datum)))
