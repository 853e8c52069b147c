"""From a g2o file to a result folder with the optimised graph."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.g2o import read_g2o, write_g2o
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_trajectory_csv, write_tum
from estimation_nodes.health import Health, Notice
from estimation_nodes.offline.graph_plots import draw_edges
from estimation_nodes.offline.report import figures_table, write_report
from estimation_nodes.offline.result_folder import result_folder, write_summary
from estimation_nodes.offline.sections import Plot, Section, Table
from estimation_nodes.offline.truth import load_trajectory, score_trajectory
from estimation_nodes.readings import SECOND
from estimation_nodes.slam.posegraph import Optimum, PoseGraph, optimize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SET_ASIDE_WEIGHT = 0.1
_LISTED_EDGES = 10
# Larger ids, such as GTSAM's symbols, do not fit into a stamp.
_LARGEST_ID_AS_TIME = 4_000_000_000


def optimize_file(
    path: Path, out: Path, report: bool = True, truth: str | None = None, **options: Any
) -> tuple[dict[str, Any], list[Notice]]:
    """Write the result folder, and return its metrics and notices. `options` are `optimize`'s."""
    graph = read_g2o(path)
    try:
        optimum = optimize(graph, **options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    metrics, health = _metrics(optimum), Health()
    if not optimum.converged:
        health.report("not_converged", "The cost was still falling: raise --max-iterations.")
    trajectory, scored = _trajectory(optimum.graph), list[Section]()
    if truth is not None:
        scores, scored = score_trajectory(trajectory, load_trajectory(truth), align=True)
        metrics |= scores
    notices = list(health.notices.values())
    with result_folder(out, "optimize") as folder:
        write_g2o(folder / "graph.g2o", optimum.graph)
        write_tum(folder / "trajectory.tum", trajectory)
        write_trajectory_csv(folder / "trajectory.csv", trajectory)
        content = {"graph": path.name, "options": options, "chi2": optimum.chi2, "metrics": metrics}
        write_summary(folder, "optimize", content | health.summary())
        if report:
            sections = [
                *_plots(optimum),
                *scored,
                figures_table("Figures", metrics),
                _worst_edges(optimum),
            ]
            write_report(folder / "report.html", f"optimize: {path.name}", sections, notices)
    return metrics, notices


def _metrics(optimum: Optimum) -> dict[str, Any]:
    graph = optimum.graph
    return {
        "vertices": len(graph.ids),
        "edges": len(graph.edges),
        "loop_closures": int(graph.closures.sum()),
        "closures_set_aside": int((optimum.weights < _SET_ASIDE_WEIGHT).sum()),
        "start": optimum.start,
        "iterations": len(optimum.costs) - 1,
        "converged": optimum.converged,
        "initial_chi2": optimum.initial_chi2,
        "chi2": optimum.chi2,
    }


def _trajectory(graph: PoseGraph) -> Trajectory:
    """A graph has no time, so each vertex's id stands for seconds."""
    fits = graph.ids.min() >= 0 and graph.ids.max() <= _LARGEST_ID_AS_TIME
    stamps = (graph.ids if fits else np.arange(len(graph.ids))) * SECOND
    if graph.dimension == 2:
        return Trajectory.from_planar(stamps, graph.poses)
    return Trajectory(stamps, graph.poses)


def _plots(optimum: Optimum) -> list[Section]:
    graph, set_aside = optimum.graph, optimum.weights < _SET_ASIDE_WEIGHT
    views = ("y",) if graph.dimension == 2 else ("y", "z")

    def draw_graphs(figure: "Figure") -> None:
        for row, axis in zip(figure.subplots(len(views), 2, squeeze=False), views, strict=True):
            stages = {"before": optimum.initial, "after": graph.poses}
            for axes, (title, poses) in zip(row, stages.items(), strict=True):
                draw_edges(
                    axes, poses[:, [0, "xyz".index(axis)]][graph.edges], graph.closures, set_aside
                )
                axes.set(title=title, xlabel="x (m)", ylabel=f"{axis} (m)")
        figure.axes[1].legend(loc="upper right")

    def draw_errors(figure: "Figure") -> None:
        left, right = figure.subplots(1, 2)
        left.plot(optimum.costs, ".-")
        left.set(xlabel=f"step from the {optimum.start} start", ylabel="cost")
        left.xaxis.get_major_locator().set_params(integer=True)
        right.plot(np.sqrt(optimum.edge_chi2), ".", markersize=2)
        right.set(xlabel="edge", ylabel="error (standard deviations)")

    return [
        Plot("Graph", draw_graphs, size=(9.0, 4.5 * len(views))),
        Plot("Convergence, and the errors that remain", draw_errors, size=(9.0, 3.5)),
    ]


def _worst_edges(optimum: Optimum) -> Table:
    graph = optimum.graph
    rows = [
        (
            *graph.ids[graph.edges[k]].tolist(),
            float(optimum.edge_chi2[k]),
            float(optimum.weights[k]),
        )
        for k in np.argsort(-optimum.edge_chi2, kind="stable")[:_LISTED_EDGES]
    ]
    return Table("Edges that fit worst", ("from", "to", "chi2", "weight of the loss"), rows)
