"""`estimation-nodes check`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli import common


@click.command()
@click.argument("recording", type=common.PATH)
@click.option(
    "--config", type=common.PATH, metavar="FILE", help="Also check this ROS parameter file."
)
@common.node_option
@common.static_tf_option
@common.column_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not text.")
@click.option(
    "--write-config",
    type=common.PATH,
    metavar="FILE",
    help="Write parameters for ekf_node, with the cures that settings can give.",
)
def command(
    recording: Path,
    config: Path | None,
    node: str | None,
    static_tf: Sequence[Sequence[Any]],
    columns: Sequence[str],
    as_json: bool,
    write_config: Path | None,
) -> int:
    """Find set-up faults in a recording. Exit status 1 if there are any."""
    from estimation_nodes.compiled import announce_compiling
    from estimation_nodes.formats.bags import BagRecording
    from estimation_nodes.offline.checks.checkup import check_recording
    from estimation_nodes.offline.checks.cured_config import write_cured_config
    from estimation_nodes.offline.checks.printing import as_document, as_text
    from estimation_nodes.offline.job import RunOptions

    if node and not config:
        raise click.UsageError("--node needs --config")
    if write_config and config and write_config.resolve() == config.resolve():
        raise click.UsageError("--write-config would replace the file of --config: name another")
    announce_compiling(common.say)
    opened = common.open_with_columns(recording, columns)
    with common.progress_bar("check") as progress:
        options = RunOptions(common.static_transforms(static_tf), progress=progress, config=config)
        checkup = check_recording(opened, options, node, isinstance(opened, BagRecording))
    click.echo(as_document(checkup) if as_json else as_text(checkup))
    if write_config:
        write_cured_config(write_config, checkup)
        common.say(f"Parameters for ekf_node: {write_config}")
    return 1 if checkup.faults else 0
