"""Recordings times configurations times seeds, into one table."""

import glob
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimation_nodes import __version__
from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import plain_name
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.table_writer import write_table
from estimation_nodes.offline.jobs import job_named
from estimation_nodes.offline.jobs.fuse_chain import job_for
from estimation_nodes.offline.report import flattened, write_report
from estimation_nodes.offline.result_folder import (
    SUMMARY,
    read_summary,
    result_folder,
    write_summary,
)
from estimation_nodes.offline.run import Request, choose_settings, run_job, save_result
from estimation_nodes.offline.sections import Plot, Section, Table
from estimation_nodes.offline.workers import Failure, Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AUTOMATIC = "auto"
_KEYS = ("recording", "config", "seed", "status")


@dataclass(frozen=True)
class Run:
    """One replay. `labels` are its recording, configuration and seed as the user wrote them."""

    job: str
    recording: Path
    columns: Mapping[str, str]
    request: Request
    labels: tuple[str, str, int | None]
    folder: Path


def plan(
    job: str,
    recordings: Sequence[Path],
    configs: Sequence[str],
    seeds: Sequence[int | None],
    request: Request,
    columns: Mapping[str, str],
    out: Path,
) -> list[Run]:
    """Every combination. A run's folder is named by a hash of all that its result depends on."""
    runs = []
    for recording, config, seed in dict.fromkeys(product(recordings, configs, seeds)):
        file = None if config == AUTOMATIC else Path(config).absolute()
        sections = ParameterFile.load(file).sections if file else {}
        truth = request.truth and truth_of(recording, request.truth)
        own = replace(
            request, options=replace(request.options, config=file), seed=seed, truth=truth
        )
        # Settings may name files, such as a map or a model.
        values = [
            value for each in (request.overrides, *sections.values()) for value in each.values()
        ]
        named = [value for value in (truth, *values) if isinstance(value, str)]
        key = fingerprint([recording, *named], job, own, sections, columns)
        name = re.sub(r"[^\w.-]", "_", _short_name(recording))[:60]
        labels = (str(recording), config, seed)
        runs.append(
            Run(
                job,
                recording.absolute(),
                columns,
                own,
                labels,
                out.absolute() / "runs" / f"{name}-{key}",
            )
        )
    return runs


def truth_of(recording: Path, pattern: str) -> str:
    """A file in the recording's folder, beside the recording, or as given; or else a topic.

    `{name}` in the pattern stands for the recording's name without its endings.
    """
    pattern = pattern.replace("{name}", plain_name(recording.absolute()).rsplit(".", 1)[0])
    places = (recording / pattern, recording.absolute().parent / pattern, Path(pattern))
    return next((str(place.absolute()) for place in places if place.is_file()), pattern)


def fingerprint(files: Sequence[Path | str], *values: object) -> str:
    """A short hash of the release, of `values`, and of the names, sizes and ages of `files`."""
    states = []
    for file in files:
        try:
            path = Path(file).absolute()
            members = sorted(path.iterdir()) if isinstance(file, Path) and path.is_dir() else [path]
            if path.suffix in (".yaml", ".yml") and path.is_file():  # A map's image lies beside it.
                members += sorted(path.parent.glob(f"{glob.escape(path.stem)}.p[gn][mg]"))
            states.append(
                [
                    (str(each), each.stat().st_size, each.stat().st_mtime_ns)
                    for each in members
                    if each.is_file()
                ]
                or str(file)
            )
        except (OSError, ValueError):  # Text that is no file's name.
            states.append(str(file))
    return hashlib.sha256(repr((__version__, states, values)).encode()).hexdigest()[:12]


def unfinished(runs: Sequence[Run]) -> list[Run]:
    """Those without a result. The summary is the last file of a result to appear."""
    return [run for run in runs if not (run.folder / SUMMARY).exists()]


def run_all(
    runs: Sequence[Run], pool: Workers, progress: Callable[[int, int], object]
) -> dict[Path, str]:
    """Carry out the runs, and return why each failed one did, by its folder."""
    failures = {}
    for done, (index, result) in enumerate(pool.run(_carry_out, runs), start=1):
        if isinstance(result, Failure):
            failures[runs[index].folder] = result.message
        progress(done, len(runs))
    return failures


def tabulate(runs: Sequence[Run], failures: Mapping[Path, str]) -> Table:
    """One row a run, with all of its metrics."""
    rows = [
        dict(zip(_KEYS, (*run.labels, "done"), strict=True))
        | _figures(run, failures.get(run.folder))
        for run in runs
    ]
    names = dict.fromkeys([*_KEYS, *(name for row in rows for name in row)])
    columns = sorted(
        names, key=lambda name: (name not in (*_KEYS, "error"), name == "message", name == "folder")
    )
    return Table("Runs", columns, [[row.get(name) for name in columns] for row in rows])


def save_table(out: Path, job: str, table: Table) -> None:
    """Write `table.csv`, `summary.json` and `report.html`."""
    columns = {name: [row[at] for row in table.rows] for at, name in enumerate(table.columns)}
    sections: list[Section] = [_error_plot(columns)] if "error" in columns else []
    with result_folder(out, "batch") as folder:
        write_table(folder / "table.csv", columns)
        runs = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
        write_summary(folder, "batch", {"job": job, "runs": runs})
        write_report(folder / "report.html", f"batch of {job}", [*sections, table])


def _carry_out(_: None, run: Run) -> None:
    job, recording = job_named(run.job), open_recording(run.recording, run.columns)
    if run.job == "fuse":
        job = job_for(run.request.options.config, run.request.node, dict(run.request.overrides))
    settings = choose_settings(job, recording, run.request)
    result = run_job(job, recording, settings, run.request)
    save_result(run.folder, job, recording, settings, run.request, result)


def _figures(run: Run, failure: str | None) -> dict[str, Any]:
    try:
        if failure is not None:
            raise InputError(failure)
        summary = read_summary(run.folder)
    except InputError as error:
        return {"status": "failed", "message": str(error)}
    inputs = summary["inputs"].values()
    return flattened(summary["metrics"]) | {
        "dropped": sum(sum(each["dropped"].values()) for each in inputs),
        "warnings": sum(notice["level"] != "info" for notice in summary["notices"]),
        "folder": f"runs/{run.folder.name}",
    }


def _short_name(recording: Path) -> str:
    path = recording.absolute()
    return path.parent.name if path.name == "bag" else plain_name(path)


def _error_plot(columns: Mapping[str, list[Any]]) -> Plot:
    recordings, configs = (list(dict.fromkeys(columns[name])) for name in _KEYS[:2])

    def draw(figure: "Figure") -> None:
        axes, marks = figure.subplots(), []
        for number, config in enumerate(configs):
            shift = 0.5 * (number + 0.5) / len(configs) - 0.25
            rows = zip(columns["recording"], columns["config"], columns["error"], strict=True)
            points = [
                (error, recordings.index(name) + shift)
                for name, own, error in rows
                if own == config and error is not None
            ]
            marks += axes.plot([x for x, _ in points], [y for _, y in points], "o")
        axes.set_yticks(range(len(recordings)), [name[-40:] for name in recordings])
        axes.set(xlabel="error (m; for tracks, 1 less the mean of MOTA and IDF1)", xlim=(0, None))
        axes.invert_yaxis()
        axes.legend(marks, [name[-40:] for name in configs])

    return Plot(
        "Error of each run", draw, "One dot a seed.", (9.0, min(30.0, 2.0 + 0.35 * len(recordings)))
    )
