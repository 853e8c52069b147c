"""The plots of a fusion's report."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.fusion.layout import GROUPS, USED
from estimation_nodes.offline.plots import path_plot, seconds_since, thinned
from estimation_nodes.offline.sections import Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOWEST, _HIGHEST = 1e-3, 1e3


def fused_path_plot(path: Trajectory, fixes: AnyArray) -> Plot:
    """The path over the GPS fixes."""
    plain = path_plot({"estimate": path})

    def draw(figure: "Figure") -> None:
        plain.draw(figure)
        axes = figure.axes[0]
        handles = {"estimate": axes.lines[0]}
        for used, name, style in ((True, "fixes", "C2."), (False, "refused fixes", "C3x")):
            points = fixes["position"][fixes["used"] == used]
            if len(points):
                points = points[thinned(len(points))]
                # A wild fix must not shrink the path to a dot.
                (handles[name],) = axes.plot(*points.T, style, ms=3, zorder=1, alpha=0.6)
        low, high = path.positions[:, :2].min(axis=0), path.positions[:, :2].max(axis=0)
        margin = 0.1 * (high - low).max() + (1.0 if len(fixes) else 0.1)
        axes.dataLim.set_points(np.array([low - margin, high + margin]))
        axes.autoscale_view()
        axes.legend(handles.values(), handles, loc="upper right")

    return Plot(plain.title, draw, plain.caption, plain.size)


def uncertainty_plot(path: Trajectory) -> Plot:
    """The stated standard deviations of position and heading."""

    def draw(figure: "Figure") -> None:
        assert path.covariances is not None
        rows = thinned(len(path))
        time, variances = seconds_since(path.stamps[rows]), path.covariances[rows]
        upper, lower = figure.subplots(2, sharex=True)
        for axes, sigma, label in (
            (upper, np.sqrt(np.abs(variances[:, 0, 0] + variances[:, 1, 1])), "position (m)"),
            (lower, np.degrees(np.sqrt(np.abs(variances[:, 2, 2]))), "heading (deg)"),
        ):
            axes.plot(time, sigma, lw=0.9)
            axes.set(ylabel=label, ylim=(0.0, 1.3 * max(np.percentile(sigma, 99), 1e-6)))
        lower.set_xlabel("time (s)")

    return Plot("Stated uncertainty", draw, "One standard deviation.", size=(9.0, 3.8))


def innovation_plots(trace: AnyArray, inputs: Mapping[int, str]) -> list[Plot]:
    """For each input that was tested, its normalised innovations over time."""
    plots = []
    for index, label in inputs.items():
        own = trace[trace["sensor"] == index]
        groups = np.flatnonzero(np.isfinite(own["nis"]).any(axis=0)).tolist()
        if groups:
            plots.append(_innovation_plot(own, groups, label, int(trace["stamp"][0])))
    return plots


def _innovation_plot(own: AnyArray, groups: list[int], label: str, start: int) -> Plot:
    def draw(figure: "Figure") -> None:
        panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
        for axes, group in zip(panels, groups, strict=True):
            tested = own[np.isfinite(own["nis"][:, group])]
            time = seconds_since(tested["stamp"], start)
            nis = np.clip(tested["nis"][:, group], _LOWEST, _HIGHEST)
            rows, refused = thinned(len(nis)), tested["outcome"] != USED
            axes.plot(time[rows], nis[rows], ".", ms=1.5, alpha=0.4)
            starts = np.arange(0, len(nis), max(10, len(nis) // 150))
            means = np.add.reduceat(nis, starts) / np.diff(starts, append=len(nis))
            axes.plot(time[starts], means, color="black", lw=0.9)
            marked = thinned(int(refused.sum()))
            axes.plot(time[refused][marked], nis[refused][marked], "C3x", ms=4)
            axes.axhline(1.0, color="C2", lw=0.8)
            axes.set(yscale="log", ylim=(0.5 * _LOWEST, 2.0 * _HIGHEST))
            axes.set_yticks([0.01, 1.0, 100.0], ["0.01", "1", "100"])
            axes.minorticks_off()
            axes.set_ylabel(GROUPS[group].replace("_", " "))
        panels[-1].set_xlabel("time (s)")

    caption = (
        "Normalised innovation squared, per variable. Its mean (black) is near 1 where the stated "
        "noise is right, and below where the filter is cautious. Crosses are refused readings."
    )
    return Plot(f"Innovations of {label}", draw, caption, size=(9.0, 0.8 + 1.5 * len(groups)))
