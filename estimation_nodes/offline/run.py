"""From a recording and a job to a result folder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.parameters import EVERY_NODE, ParameterFile, write_parameters
from estimation_nodes.formats.recording import Record, Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_trajectory_csv, write_tum
from estimation_nodes.geometry.se3 import planar_to_pose_covariance
from estimation_nodes.health import Level
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.plots import path_plot
from estimation_nodes.offline.report import figures_table, inputs_table, write_report
from estimation_nodes.offline.result_folder import result_folder, write_summary
from estimation_nodes.offline.sections import Section, Table
from estimation_nodes.readings import Pose
from estimation_nodes.settings import Parameters, Settings, SettingsType


@dataclass(frozen=True)
class Request:
    """What the user asked of a run. `overrides` go on top of the parameter file or the self-set-up.

    `node` picks a section of `options.config`. A report is written if `options.details` is set.
    """

    options: RunOptions = field(default_factory=RunOptions)
    overrides: Mapping[str, Any] = field(default_factory=dict)
    node: str | None = None
    seed: int | None = None
    truth: str | None = None
    write_bag: bool = False


def choose_settings(
    job: Job[SettingsType],
    recording: Recording,
    request: Request,
    on_choice: Callable[[Parameters], object] | None = None,
) -> SettingsType:
    """The settings for a run. `on_choice` is told what was chosen from the recording's topics."""
    overrides = dict(request.overrides)
    if request.seed is not None and job.seed_parameter:
        overrides[job.seed_parameter] = request.seed
    if request.options.config:
        parameters = job.read_parameters(ParameterFile.load(request.options.config), request.node)
    else:
        parameters = job.choose_parameters(recording, request.options)
        if on_choice:
            on_choice({name: value for name, value in parameters.items() if name not in overrides})
    return job.settings_type.from_parameters(parameters | overrides)


def run_job(
    job: Job[SettingsType], recording: Recording, settings: SettingsType, request: Request
) -> Result:
    """Replay the recording, and score the result if the request names a truth."""
    truth = None if request.truth is None else job.load_truth(request.truth, recording)
    result = job.run(recording, settings, request.options)
    for index, note in enumerate(recording.notes):
        result.health.report(f"recording:{index}", note)
    if ignored := settings.without_effect():
        text = f"These settings have no effect here: {', '.join(ignored)}."
        result.health.report("no_effect", text, Level.INFO)
    if truth is not None:
        scores, sections = job.score(result, truth)
        result.metrics |= scores
        result.sections += sections
    return result


def save_result(
    out: Path,
    job: Job[Any],
    recording: Recording,
    settings: Settings,
    request: Request,
    result: Result,
) -> None:
    """Write the result folder, all or nothing."""
    source = Path(recording.name).resolve()
    if request.write_bag and (
        source == out.resolve() or source.is_relative_to(out.resolve() / "bag")
    ):
        raise InputError(f"--write-bag would replace the recording in {out}: choose another --out")
    with result_folder(out, job.name) as folder:
        if result.trajectory is not None:
            write_tum(folder / "trajectory.tum", result.trajectory)
            write_trajectory_csv(folder / "trajectory.csv", result.trajectory)
        write_parameters(folder / "params.yaml", {EVERY_NODE: settings.to_parameters()})
        for name, write in result.files.items():
            write(folder / name)
        if request.write_bag:
            from estimation_nodes.formats.bag_writer import write_bag

            records = [*_pose_records(result.trajectory), *result.records()]
            write_bag(folder / "bag", sorted(records, key=lambda record: record[1]))
        content = {"recording": recording.name, "metrics": result.metrics}
        write_summary(folder, job.name, content | result.health.summary())
        if request.options.details:
            title, notices = f"{job.name}: {recording.name}", list(result.health.notices.values())
            write_report(folder / "report.html", title, _sections(result, settings), notices)


def _pose_records(trajectory: Trajectory | None) -> Iterator[Record]:
    if trajectory is None:
        return
    planar = trajectory.covariances
    for row, stamp in enumerate(trajectory.stamps.tolist()):
        covariance = np.zeros(36) if planar is None else planar_to_pose_covariance(planar[row])
        yield (
            "/pose",
            stamp,
            Pose(stamp, trajectory.frame, tuple(trajectory.poses[row]), covariance),
        )


def _sections(result: Result, settings: Settings) -> list[Section]:
    sections = list(result.sections)
    if result.trajectory is not None and not sections:
        sections.append(path_plot({"estimate": result.trajectory}))
    if figures := result.metrics | result.health.values:
        sections.append(figures_table("Figures", figures))
    changed = [
        (entry.name, str(list(entry.value)) if isinstance(entry.value, tuple) else str(entry.value))
        for entry in settings.entries()
        if entry.value != entry.default
    ]
    caption = "Those that differ from the defaults. params.yaml has all."
    return [
        *sections,
        inputs_table(result.health),
        Table("Settings", ("name", "value"), changed, caption),
    ]
