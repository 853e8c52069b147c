"""`estimation-nodes batch`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from estimation_nodes.cli import common


@click.command()
@click.argument("recordings", metavar="RECORDING...", nargs=-1, required=True, type=common.PATH)
@common.out_option
@click.option(
    "--job",
    type=click.Choice(["fuse", "localize", "slam", "landmarks", "track"]),
    default="fuse",
    show_default=True,
    help="The estimator.",
)
@click.option(
    "--config",
    "configs",
    multiple=True,
    metavar="FILE",
    help="A parameter file, or `auto` for the automatic set-up. Repeatable.",
)
@click.option(
    "--seed",
    "seeds",
    multiple=True,
    type=click.IntRange(0, 2**31 - 1),
    metavar="N",
    help="A seed. Repeatable.",
)
@common.node_option
@common.set_option
@common.truths_option
@common.static_tf_option
@common.column_option
@click.option("--smooth", is_flag=True, help="The best path after the fact, where the job has one.")
@click.option("--reports", is_flag=True, help="Also write each run's own report.")
@common.workers_option
@common.scheduler_option
def command(
    recordings: Sequence[Path],
    out: Path,
    job: str,
    configs: Sequence[str],
    seeds: Sequence[int],
    node: str | None,
    assignments: Sequence[str],
    truth: str | None,
    static_tf: Sequence[Sequence[Any]],
    columns: Sequence[str],
    smooth: bool,
    reports: bool,
    workers: int,
    scheduler: str | None,
) -> None:
    """Run recordings x configurations x seeds into one table.

    A bad recording fails alone, and a rerun skips what is finished.
    """
    from estimation_nodes.errors import InputError
    from estimation_nodes.offline import batch
    from estimation_nodes.offline.job import RunOptions
    from estimation_nodes.offline.run import Request
    from estimation_nodes.offline.workers import workers as start_workers

    options = RunOptions(common.static_transforms(static_tf), smooth, details=reports)
    request = Request(options, common.parse_assignments(assignments), node, truth=truth)
    runs = batch.plan(
        job,
        recordings,
        configs or [batch.AUTOMATIC],
        seeds or [None],
        request,
        common.parse_columns(columns),
        out,
    )
    open_runs = batch.unfinished(runs)
    common.say(f"{len(runs)} runs, of which {len(runs) - len(open_runs)} are finished already.")
    with start_workers(workers, scheduler) as pool, common.progress_bar("batch") as progress:
        failures = batch.run_all(open_runs, pool, progress)
    table = batch.tabulate(runs, failures)
    failed = [row for row in table.rows if row[3] == "failed"]
    if len(failed) == len(runs):
        raise InputError(f"every run failed. The first: {failed[0][-1]}")
    batch.save_table(out, job, table)
    common.say_table(
        replace(table, columns=table.columns[:5], rows=[row[:5] for row in table.rows])
    )
    for row in failed:
        common.say(f"Failed: {row[0]} with {row[1]}: {row[-1]}")
    click.echo(f"Report: {out / 'report.html'}")
