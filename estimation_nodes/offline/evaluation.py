"""Several estimates against one truth: paths, relations or tracks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.opening import is_bag, open_recording
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.track_files import ID_NAMES, read_tracks
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import TUM_COLUMNS, read_trajectory
from estimation_nodes.offline import metrics
from estimation_nodes.offline.plots import error_plot, path_plot, seconds_since, thinned
from estimation_nodes.offline.relations import is_relations_file, read_relations, score_relations
from estimation_nodes.offline.report import flattened
from estimation_nodes.offline.sections import Plot, Section, Table
from estimation_nodes.offline.truth import trajectory_on

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """`align`: whether the plots, `error` and the consistency are taken after alignment.

    Stamps match within `max_gap` seconds, relative errors span `delta` matched poses, and tracks
    match within `match_distance` metres.
    """

    align: bool = False
    max_gap: float = 0.01
    delta: int = 1
    match_distance: float = 1.0


@dataclass(frozen=True)
class Evaluation:
    """Each estimate's metrics by its name, of which `error` is the headline, and their plots."""

    scores: dict[str, dict[str, Any]]
    sections: list[Section]

    def table(self) -> Table:
        """One row a metric, and one column an estimate."""
        columns = [flattened(scores) for scores in self.scores.values()]
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [(name, *(column.get(name) for column in columns)) for name in names]
        caption = "Lengths are in metres. APE and RPE are absolute and relative pose error."
        return Table("Scores", ("metric", *self.scores), rows, caption)


def evaluate(estimates: Sequence[str], truth: str, comparison: Comparison) -> Evaluation:
    """Score each source. A source is a file, a result folder, or `RECORDING:TOPIC`."""
    if _holds_tracks(Path(truth)):
        return _evaluate_tracks(estimates, truth, comparison)
    paths = {source: load_source(source) for source in estimates}
    if not is_relations_file(truth):
        return _evaluate_paths(paths, load_source(truth), comparison)
    relations = read_relations(truth)
    return _gathered({name: score_relations(path, relations) for name, path in paths.items()})


def load_source(source: str) -> Trajectory:
    """The trajectory in a file, in a result folder, or on `RECORDING:TOPIC`."""
    path, _, topic = source.rpartition(":")
    if Path(source).exists() or not (path and Path(path).exists()):
        if is_bag(Path(source)) and not Path(source, "trajectory.csv").exists():
            raise InputError(
                f"{source} is a bag: name the topic too, as in {source}:/odometry/filtered"
            )
        return read_trajectory(source)
    recording = open_recording(path)
    return trajectory_on(recording, recording.find(topic) or topic)


def _holds_tracks(path: Path) -> bool:
    if path.is_dir():
        return (path / "tracks.csv").exists()
    if not path.is_file() or is_relations_file(path) or is_bag(path):
        return False
    return read_table(path, TUM_COLUMNS).has(*ID_NAMES)


def _evaluate_paths(
    paths: Mapping[str, Trajectory], truth: Trajectory, comparison: Comparison
) -> Evaluation:
    scores, shown, paired = {}, dict(paths), {}
    for name, path in paths.items():
        pairs = metrics.associate(path, truth, comparison.max_gap)
        errors = metrics.pose_errors(pairs, comparison.delta)
        if comparison.align:
            shown[name] = metrics.moved(path, *metrics.alignment(pairs))
            pairs = metrics.aligned(pairs)
        error = errors["ape_aligned" if comparison.align else "ape"]["rmse"]
        scores[name], paired[name] = {"error": error, **errors, **metrics.consistency(pairs)}, pairs
    title = "Paths and truth" + ", aligned" * comparison.align
    sections: list[Section] = [path_plot(shown, truth, title), _side_by_side(paired)]
    sections += [
        replace(error_plot(pairs), title=f"Error of {name}") for name, pairs in paired.items()
    ]
    return Evaluation(scores, sections)


def _evaluate_tracks(estimates: Sequence[str], truth: str, comparison: Comparison) -> Evaluation:
    from estimation_nodes.offline.track_metrics import score_tracks
    from estimation_nodes.offline.track_plots import score_plot

    true_tracks, scored = read_tracks(truth), {}
    for source in estimates:
        score = score_tracks(read_tracks(source), true_tracks, comparison.match_distance)
        scored[source] = {"error": score.metrics["gospa"], **score.metrics}, [score_plot(score)]
    return _gathered(scored)


def _gathered(scored: Mapping[str, tuple[dict[str, Any], Sequence[Section]]]) -> Evaluation:
    sections = [
        replace(section, title=f"{section.title}: {name}")
        for name, (_, own) in scored.items()
        for section in own
    ]
    return Evaluation({name: scores for name, (scores, _) in scored.items()}, sections)


def _side_by_side(paired: Mapping[str, metrics.Pairs]) -> Plot:
    def draw(figure: "Figure") -> None:
        nees = {name: metrics.position_nees(pairs) for name, pairs in paired.items()}
        has_nees = any(values is not None for values in nees.values())
        panels = figure.subplots(1 + has_nees, sharex=True, squeeze=False)[:, 0]
        start = min(int(pairs.truth.stamps.min()) for pairs in paired.values())
        lines = []
        for name, pairs in paired.items():
            rows = thinned(len(pairs.truth))
            time = seconds_since(pairs.truth.stamps[rows], start)
            lines += panels[0].plot(time, np.linalg.norm(pairs.offsets[rows], axis=1), lw=0.9)
            if (values := nees[name]) is not None:
                panels[1].semilogy(
                    time, values[rows].clip(1e-2, 1e6), lw=0.7, color=lines[-1].get_color()
                )
        panels[0].set_ylabel("position error (m)")
        panels[0].legend(lines, list(paired), loc="upper right")
        if has_nees:
            panels[1].axhline(metrics.ELLIPSE_95, color="black", ls="--", lw=1)
            panels[1].set_ylabel("horizontal NEES")
        panels[-1].set_xlabel("time (s)")

    caption = (
        "Where covariance is stated, an honest NEES stays under the dashed line 95 % of the time."
    )
    return Plot("Errors side by side", draw, caption)
