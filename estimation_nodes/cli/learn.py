"""`estimation-nodes learn`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from estimation_nodes.cli import common

if TYPE_CHECKING:
    from estimation_nodes.formats.recording import Recording


@click.command()
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=common.PATH)
@click.option("--out", required=True, type=common.PATH, metavar="MODEL", help="The model's file.")
@click.option(
    "--for",
    "purpose",
    type=click.Choice(["fusion", "tracking"]),
    help="What the model is for. By default fusion if there is odometry, unless the truth has ids.",
)
@click.option(
    "--truth",
    "truths",
    multiple=True,
    metavar="FILE|TOPIC",
    help="Once for each recording; or once for all, as a topic or a file in or beside each "
    "recording, where {name} stands for its name.",
)
@common.config_option
@common.node_option
@common.set_option
@common.seed_option
@common.static_tf_option
@common.column_option
@click.option(
    "--steps", type=click.IntRange(1, 100_000), default=150, help="Most steps of each training."
)
@click.option("--device", default="cpu", show_default=True, help="Where PyTorch trains.")
def command(
    recordings: Sequence[Path],
    out: Path,
    purpose: str | None,
    truths: Sequence[str],
    config: Path | None,
    node: str | None,
    assignments: Sequence[str],
    seed: int | None,
    static_tf: Sequence[Sequence[Any]],
    columns: Sequence[str],
    steps: int,
    device: str,
) -> None:
    """Train a model of odometry for fuse, or of motion for track.

    The last recording, or the end of an only one, is held out to compare the results with and
    without the model. Use it with --set learned_model=MODEL.
    """
    from estimation_nodes.compiled import announce_compiling
    from estimation_nodes.formats.model_file import check_replaceable, write_model
    from estimation_nodes.learning import require
    from estimation_nodes.offline.job import RunOptions
    from estimation_nodes.offline.learn import course_for, learn
    from estimation_nodes.offline.run import Request

    if len({each.resolve() for each in recordings}) < len(recordings):
        raise click.UsageError("a recording is named twice, so that it would not be held out")
    sources = _sources(recordings, truths, columns)
    check_replaceable(out)
    require("torch")
    from estimation_nodes.learning.corrections import Effort

    announce_compiling(common.say)
    with common.progress_bar("learn") as progress:
        effort = Effort(steps, seed or 0, device, progress)
        options = RunOptions(common.static_transforms(static_tf), progress=progress, config=config)
        request = Request(options, common.parse_assignments(assignments), node)
        outcome = learn(course_for(purpose, *sources[0])(request, common.say), sources, effort)
    write_model(out, outcome.model)
    common.say_table(outcome.table())
    click.echo(f"{outcome.verdict()}\nModel: {out}")


def _sources(
    recordings: Sequence[Path], truths: Sequence[str], columns: Sequence[str]
) -> "list[tuple[Recording, str | None]]":
    from estimation_nodes.offline.batch import truth_of

    if len(truths) not in (0, 1, len(recordings)):
        raise click.UsageError("give --truth once, or once for each recording")
    found: Sequence[str | None] = truths or [None] * len(recordings)
    if len(truths) == 1 and (len(recordings) > 1 or not Path(truths[0]).exists()):
        found = [truth_of(recording, truths[0]) for recording in recordings]
    opened = (common.open_with_columns(recording, columns) for recording in recordings)
    return list(zip(opened, found, strict=True))
