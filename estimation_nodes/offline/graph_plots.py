"""Pictures of pose graphs."""

from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.offline.sections import Plot
from estimation_nodes.slam.graph.keyframes import EdgeKind, KeyframeGraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def keyframe_graph_plot(graph: KeyframeGraph) -> Plot:
    """The edges of lidar SLAM's graph, and the GPS fixes that it uses."""

    def draw(figure: "Figure") -> None:
        axes, edges = figure.add_subplot(), graph.edges
        ends = graph.poses[np.column_stack([edges["first"], edges["second"]]), :2]
        draw_edges(axes, ends, edges["kind"] != EdgeKind.MOTION, np.zeros(len(edges), dtype=bool))
        if graph.georeferenced:
            axes.plot(*graph.fixes["position"].T, ".", color="tab:green", markersize=3, label="GPS")
        axes.set(xlabel="x (m)", ylabel="y (m)")
        if len(edges):
            axes.legend(loc="upper right")

    return Plot("Pose graph", draw, size=(9.0, 7.0))


def draw_edges(axes: "Axes", ends: FloatArray, closures: BoolArray, set_aside: BoolArray) -> None:
    """Draw edges, whose `ends` are (m, 2, 2), coloured by their kind."""
    kinds = {
        "loop closures": (closures & ~set_aside, "tab:orange"),
        "odometry": (~closures, "tab:blue"),
        "set aside": (set_aside, "tab:red"),
    }
    for label, (chosen, colour) in kinds.items():
        if chosen.any():
            broken = np.pad(ends[chosen], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            axes.plot(*broken.reshape(-1, 2).T, color=colour, linewidth=0.5, label=label)
    axes.set_aspect("equal", "datalim")
