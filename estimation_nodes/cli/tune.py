"""`estimation-nodes tune`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli import common


@click.command()
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=common.PATH)
@common.out_option
@click.option(
    "--job",
    type=click.Choice(["fuse", "localize", "track"]),
    default="fuse",
    show_default=True,
    help="The estimator.",
)
@common.config_option
@common.node_option
@common.set_option
@common.truths_option
@click.option(
    "--trials",
    type=click.IntRange(1, 100_000),
    default=200,
    show_default=True,
    metavar="N",
    help="Settings to try.",
)
@click.option(
    "--tune",
    "chosen",
    multiple=True,
    metavar="NAME[=LOW:HIGH]",
    help="Search only this setting. Repeatable.",
)
@click.option(
    "--keep-model", is_flag=True, help="Stay with robot_localization's model, even without truth."
)
@common.seed_option
@common.static_tf_option
@common.column_option
@common.workers_option
@common.scheduler_option
@common.report_option
def command(
    recordings: Sequence[Path],
    out: Path,
    job: str,
    config: Path | None,
    node: str | None,
    assignments: Sequence[str],
    truth: str | None,
    trials: int,
    chosen: Sequence[str],
    keep_model: bool,
    seed: int | None,
    static_tf: Sequence[Sequence[Any]],
    columns: Sequence[str],
    workers: int,
    scheduler: str | None,
    no_report: bool,
) -> None:
    """Search an estimator's settings, with or without truth.

    The result is checked on data that the search did not see. If it is interrupted, the same
    command goes on where it was.
    """
    from estimation_nodes.offline.batch import fingerprint, truth_of
    from estimation_nodes.offline.job import RunOptions
    from estimation_nodes.offline.jobs import job_named
    from estimation_nodes.offline.run import Request, choose_settings
    from estimation_nodes.offline.tuning.loss import Case, Problem
    from estimation_nodes.offline.tuning.results import comparison, save_outcome, verdict
    from estimation_nodes.offline.tuning.search import Journal, search
    from estimation_nodes.offline.tuning.space import (
        judgeable_without_truth,
        knobs_of,
        sparing_lasting_errors,
    )
    from estimation_nodes.offline.workers import workers as start_workers

    estimator = job_named(job)
    options = RunOptions(common.static_transforms(static_tf), details=False, config=config)
    opened = [common.open_with_columns(path, columns) for path in recordings]
    request = Request(options, common.parse_assignments(assignments), node, seed or 0)
    settings = choose_settings(estimator, opened[0], request, common.say_choice)
    start = settings if truth or keep_model else judgeable_without_truth(settings)
    if start != settings:
        common.say("Without truth, GPS is tuned in the adaptive model. --keep-model forbids that.")
    knobs = knobs_of(start, chosen)
    if not (truth or chosen):
        knobs = sparing_lasting_errors(knobs)
    truths = [truth and truth_of(path, truth) for path in recordings]
    cases = [
        Case.of(recording, settings, estimator.load_truth(source, recording) if source else None)
        for recording, source in zip(opened, truths, strict=True)
    ]
    named = [
        each for each in (*truths, *settings.to_parameters().values()) if isinstance(each, str)
    ]
    key = fingerprint([*recordings, *named], job, start, static_tf, columns)
    journal = Journal(out / f"trials-{key}.jsonl")
    if len(journal):
        common.say(f"Going on from {len(journal)} earlier trials.")
    with (
        start_workers(workers, scheduler, Problem(job, cases, options)) as pool,
        common.progress_bar("tune") as progress,
    ):
        outcome = search(settings, start, knobs, trials, seed or 0, journal, pool, progress)
    save_outcome(out, job, settings, knobs, outcome, not no_report)
    common.say_table(comparison(outcome))
    click.echo(f"{verdict(outcome)}\nParameters: {out / 'params.yaml'}")
