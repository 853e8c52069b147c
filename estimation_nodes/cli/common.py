"""The flags and the run that all estimator commands share.

Like every module of this package it imports only click at its top, so that `--help` is quick.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from estimation_nodes.formats.recording import Recording
    from estimation_nodes.health import Health
    from estimation_nodes.offline.job import Job
    from estimation_nodes.offline.sections import Table
    from estimation_nodes.readings import Transform

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)

out_option = click.option(
    "--out", required=True, type=PATH, metavar="DIR", help="Folder for the results."
)
config_option = click.option(
    "--config",
    type=PATH,
    metavar="FILE",
    help="The node's ROS parameter file. Without it, set-up is automatic.",
)
node_option = click.option(
    "--node", metavar="NAME", help="Which node of the parameter file, if several fit."
)
set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change one setting. Repeatable.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**31 - 1), metavar="N", help="Seed of the random numbers."
)
report_option = click.option("--no-report", is_flag=True, help="Write no report.html.")
static_tf_option = click.option(
    "--static-tf",
    multiple=True,
    type=(str, str, float, float, float, float, float, float),
    metavar="PARENT CHILD X Y Z ROLL PITCH YAW",
    help="A sensor's mount, in metres and radians. It overrides a recorded one. Repeatable.",
)
column_option = click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME=COLUMN",
    help="Which CSV column holds NAME. Repeatable.",
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(0, 1024),
    default=0,
    metavar="N",
    help="Local processes. By default, one a core.",
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster instead."
)
truths_option = click.option(
    "--truth",
    metavar="FILE|TOPIC",
    help="A file in or beside each recording, where {name} stands for its name; or a topic.",
)


def estimator_options(command: Command) -> Command:
    """Add RECORDING and the shared flags. Pass their values on to `run_estimator` by keyword."""
    for decorate in reversed(
        (
            click.argument("recording", type=PATH),
            out_option,
            config_option,
            node_option,
            set_option,
            seed_option,
            click.option("--truth", metavar="FILE|TOPIC", help="Score the result against this."),
            static_tf_option,
            column_option,
            click.option("--write-bag", is_flag=True, help="Also write the output to DIR/bag."),
            report_option,
        )
    ):
        command = decorate(command)
    return command


def run_estimator(
    job: "Job[Any]",
    overrides: Mapping[str, Any] | None = None,
    *,
    smooth: bool = False,
    recording: Path,
    out: Path,
    config: Path | None,
    node: str | None,
    assignments: Sequence[str],
    seed: int | None,
    truth: str | None,
    static_tf: Sequence[Sequence[Any]],
    columns: Sequence[str],
    write_bag: bool,
    no_report: bool,
) -> None:
    """Run `job`. `overrides` are the parameters that its own flags stand for; None means unset."""
    from estimation_nodes.compiled import announce_compiling
    from estimation_nodes.offline.job import RunOptions
    from estimation_nodes.offline.run import Request, choose_settings, run_job, save_result

    announce_compiling(say)
    parameters = parse_assignments(assignments)
    parameters |= {name: value for name, value in (overrides or {}).items() if value is not None}
    opened = open_with_columns(recording, columns)
    with progress_bar(job.name) as progress:
        options = RunOptions(static_transforms(static_tf), smooth, not no_report, progress, config)
        request = Request(options, parameters, node, seed, truth, write_bag)
        settings = choose_settings(job, opened, request, say_choice)
        result = run_job(job, opened, settings, request)
    save_result(out, job, opened, settings, request, result)
    say_health(result.health)
    say_figures(result.metrics)
    click.echo(f"Results: {out}" if no_report else f"Report: {out / 'report.html'}")


def open_with_columns(path: Path, columns: Sequence[str]) -> "Recording":
    """Open a recording with the mappings of `--column`."""
    from estimation_nodes.formats.opening import open_recording

    return open_recording(path, parse_columns(columns))


def parse_columns(columns: Sequence[str]) -> dict[str, str]:
    """The mappings of `--column`."""
    if wrong := [text for text in columns if "=" not in text]:
        raise click.UsageError(f"--column takes NAME=COLUMN, not '{wrong[0]}'")
    return dict(text.split("=", 1) for text in columns)


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """The parameters of `--set`."""
    from estimation_nodes.formats.parameters import parse_assignment

    return dict(map(parse_assignment, assignments))


def static_transforms(flags: Sequence[Sequence[Any]]) -> "list[Transform]":
    """The transforms of `--static-tf`."""
    import math

    from estimation_nodes.geometry.se3 import euler_to_pose
    from estimation_nodes.readings import Transform

    if not all(math.isfinite(value) for flag in flags for value in flag[2:]):
        raise click.UsageError("--static-tf takes finite numbers")
    return [
        Transform(0, parent.lstrip("/"), child.lstrip("/"), euler_to_pose(*values))
        for parent, child, *values in flags
    ]


def say(text: str) -> None:
    """Tell the user something that is not the command's result."""
    # Names from a recording must not steer the terminal.
    click.echo(
        "".join(each if each.isprintable() or each == "\n" else "?" for each in text), err=True
    )


def say_health(health: "Health") -> None:
    """Each input's counts, and every notice."""
    for topic, counts in health.inputs.items():
        say(f"{topic}: {counts.describe()}")
    for notice in health.notices.values():
        say(f"{notice.level.name.title()}: {notice.message}")


def say_figures(figures: Mapping[str, Any]) -> None:
    """Print metrics, one a line."""
    from estimation_nodes.offline.report import flattened, format_cell

    for name, value in flattened(figures).items():
        click.echo(f"{name}: {format_cell(value)}")


def say_table(table: "Table") -> None:
    """Print a table in aligned columns."""
    from estimation_nodes.offline.report import format_cell

    rows = [list(table.columns), *([format_cell(value) for value in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes (done, total): a bar on a terminal, and else a line now and then."""
    import sys
    import time

    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return

    last_said = time.monotonic()

    def say_share(done: int, total: int) -> None:
        nonlocal last_said
        if time.monotonic() - last_said > 5.0:
            last_said = time.monotonic()
            say(f"{label}: {100 * done // max(total, 1)} %")

    yield say_share


def say_choice(parameters: Mapping[str, Any]) -> None:
    """The parameters that the automatic set-up chose."""
    from estimation_nodes.formats.yaml_text import format_yaml

    say("Set up from the recording:")
    for name, value in parameters.items():
        say(f"  {name}: {format_yaml(value)}")
