"""`estimation-nodes evaluate`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from estimation_nodes.cli.common import PATH, say, say_table

if TYPE_CHECKING:
    from estimation_nodes.offline.evaluation import Evaluation


@click.command()
@click.argument("estimates", metavar="ESTIMATE...", nargs=-1, required=True)
@click.argument("truth")
@click.option("--out", type=PATH, metavar="DIR", help="Also write summary.json and report.html.")
@click.option("--align", is_flag=True, help="Take `error`, coverage and plots after alignment.")
@click.option(
    "--max-gap",
    type=click.FloatRange(0, 1e6),
    default=0.01,
    show_default=True,
    metavar="S",
    help="Stamps this near match.",
)
@click.option(
    "--delta",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    metavar="N",
    help="Poses that a relative error spans.",
)
@click.option(
    "--match-distance",
    type=click.FloatRange(0, 1e6, min_open=True),
    default=1.0,
    show_default=True,
    metavar="M",
    help="Tracks this near the truth match.",
)
@click.option(
    "--fail-above",
    "limits",
    multiple=True,
    metavar="[METRIC=]LIMIT",
    help="Exit with 1 if `error`, or that metric, is higher. Repeatable.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def command(
    estimates: Sequence[str],
    truth: str,
    out: Path | None,
    align: bool,
    max_gap: float,
    delta: int,
    match_distance: float,
    limits: Sequence[str],
    as_json: bool,
) -> int:
    """Score paths or tracks against the truth.

    ESTIMATE and TRUTH are result folders, TUM or CSV files, or RECORDING:TOPIC. TRUTH may also be
    a .relations file, or a CSV of tracks. `error` is the RMS position error, the mean translation
    error of the relations, or the tracks' GOSPA.
    """
    from estimation_nodes.offline.evaluation import Comparison, evaluate
    from estimation_nodes.offline.report import write_report
    from estimation_nodes.offline.result_folder import result_folder, to_json, write_summary

    evaluation = evaluate(estimates, truth, Comparison(align, max_gap, delta, match_distance))
    breaches = [text for limit in limits for text in _breaches(evaluation, limit)]
    content = {"truth": truth, "estimates": evaluation.scores}
    if as_json:
        click.echo(to_json(content))
    else:
        say_table(evaluation.table())
    if out:
        if (out / "trajectory.csv").exists() or (out / "tracks.csv").exists():
            raise click.UsageError(f"{out} holds an estimator's results: choose another --out")
        with result_folder(out, "evaluate") as folder:
            write_summary(folder, "evaluate", content)
            sections = [evaluation.table(), *evaluation.sections]
            write_report(folder / "report.html", f"evaluate against {truth}", sections)
        say(f"Report: {out / 'report.html'}")
    for text in breaches:
        say(text)
    return int(bool(breaches))


def _breaches(evaluation: "Evaluation", flag: str) -> list[str]:
    metric, _, number = flag.rpartition("=")
    rows = {row[0]: row[1:] for row in evaluation.table().rows}
    try:
        limit = float(number)
    except ValueError:
        limit = math.nan
    if math.isnan(limit) or (metric := metric or "error") not in rows:
        known = ", ".join(map(str, rows))
        raise click.UsageError(f"--fail-above takes [METRIC=]LIMIT, not '{flag}'; metrics: {known}")
    return [
        f"Failed: {metric} of {name} is {value}, above {limit:g}."
        for name, value in zip(evaluation.scores, rows[metric], strict=True)
        if not (isinstance(value, int | float) and value <= limit)
    ]
