"""The plots that every report can have. matplotlib is loaded only when one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.offline.sections import Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estimation_nodes.offline.metrics import Pairs

MAX_POINTS = 20_000


def thinned(count: int) -> slice:
    """Picks at most `MAX_POINTS` of `count` points, which is all that a picture can show."""
    return slice(None, None, max(1, -(-count // MAX_POINTS)))


def seconds_since(stamps: IntArray, start: int | None = None) -> FloatArray:
    """Nanosecond stamps as seconds since `start`, which by default is the first of them."""
    return (np.asarray(stamps) - (stamps[0] if start is None else start)) / 1e9


def path_plot(
    paths: Mapping[str, Trajectory], truth: Trajectory | None = None, title: str = "Path"
) -> Plot:
    """Paths seen from above, each with a dot at its start."""

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        lines = []
        if truth is not None:
            lines += axes.plot(*truth.positions[thinned(len(truth)), :2].T, ".", color="0.55", ms=2)
        for path in paths.values():
            points = path.positions[thinned(len(path)), :2]
            lines += axes.plot(*points.T, "-o", lw=1.1, markevery=[0])
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(lines, [*["truth"] * (truth is not None), *paths], loc="upper right")

    return Plot(title, draw, "A dot marks the start.", size=(9.0, 6.5))


def error_plot(pairs: "Pairs") -> Plot:
    """The error along x and y over time, inside the band that the estimate states."""

    def draw(figure: "Figure") -> None:
        rows = thinned(len(pairs.truth))
        time = seconds_since(pairs.truth.stamps[rows])
        panels = figure.subplots(2, sharex=True)
        for axis, axes in enumerate(panels):
            error = pairs.offsets[rows, axis]
            axes.plot(time, error, lw=0.9, label="error")
            if pairs.estimate.covariances is not None:
                bound = 1.96 * np.sqrt(np.abs(pairs.estimate.covariances[rows, axis, axis]))
                axes.fill_between(time, -bound, bound, alpha=0.2, lw=0, label="stated 95 % bounds")
                # A start that is wholly uncertain would flatten all the rest.
                reach = max(np.abs(error).max(), np.percentile(np.nan_to_num(bound), 90), 1e-9)
                axes.set_ylim(-1.2 * reach, 1.2 * reach)
            axes.set_ylabel(f"error in {'xy'[axis]} (m)")
        panels[0].legend(loc="upper right", ncols=2)
        panels[1].set_xlabel("time (s)")

    return Plot(
        "Error against truth", draw, "An honest estimate stays in its band 95 % of the time."
    )
