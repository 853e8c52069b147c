"""The report plots that localisation and mapping share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray, IntArray
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.offline.plots import thinned
from estimation_nodes.offline.sections import Plot
from estimation_nodes.readings import SECOND, GridMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PIXELS = 2000
_UNKNOWN_GREY = 0.85


def map_plot(grid: GridMap, trajectory: Trajectory, lost: BoolArray | None = None) -> Plot:
    """The map with the path on it. Poses marked in `lost` (n,) are drawn as red dots."""

    def draw(figure: "Figure") -> None:
        from matplotlib.transforms import Affine2D

        axes = figure.add_subplot()
        axes.set_facecolor(str(_UNKNOWN_GREY))
        axes.grid(False)
        image, (left, right, bottom, top) = _picture(grid)
        placement = Affine2D().rotate(grid.origin[2]).translate(*grid.origin[:2])
        axes.imshow(
            image,
            cmap="gray",
            vmin=0.0,
            vmax=1.0,
            origin="lower",
            extent=(left, right, bottom, top),
            transform=placement + axes.transData,
        )
        path = trajectory.positions[:, :2]
        doubtful = np.zeros(len(path), bool) if lost is None else lost
        if len(path):
            trusted = np.where(doubtful[:, None], np.nan, path)
            axes.plot(*_thinned(trusted).T, color="tab:blue", linewidth=0.9, label="path")
            if doubtful.any():
                axes.plot(*_thinned(path[doubtful]).T, ".", color="tab:red", ms=3, label="lost")
            axes.plot(*path[0], "o", color="tab:green", label="start")
            axes.plot(*path[-1], "s", color="tab:orange", label="end")
            axes.legend(loc="upper right")
        corners = placement.transform([(x, y) for x in (left, right) for y in (bottom, top)])
        shown = np.vstack([corners, path])
        low, high = shown.min(axis=0) - 0.5, shown.max(axis=0) + 0.5
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal")

    caption = f"Cells of {grid.resolution:.3g} m: black is occupied, white free, grey unknown."
    return Plot("Map and path", draw, caption, size=(9.0, 8.0))


def fit_plot(stamps: Sequence[int] | IntArray, fit: Sequence[float] | FloatArray) -> Plot:
    """The share, 0 to 1, of each scan's returns that lie on the map."""
    caption = "The share of each scan's returns that lie on a mapped obstacle."
    return _share_plot("Scan fit", "returns on the map (%)", caption, stamps, fit)


def sample_size_plot(stamps: Sequence[int] | IntArray, share: Sequence[float] | FloatArray) -> Plot:
    """The effective sample size as a share, 0 to 1, of the particle count."""
    caption = "Before resampling. Where it stays near zero, few particles explain the scans."
    return _share_plot("Effective sample size", "share of particles (%)", caption, stamps, share)


def _share_plot(
    title: str,
    label: str,
    caption: str,
    stamps: Sequence[int] | IntArray,
    shares: Sequence[float] | FloatArray,
) -> Plot:
    def draw(figure: "Figure") -> None:
        axes = figure.add_subplot()
        times = np.asarray(stamps, dtype=np.int64)
        seconds = (times - times[:1]) / SECOND
        axes.plot(_thinned(seconds), 100.0 * _thinned(np.asarray(shares)), linewidth=0.7)
        axes.set(xlabel="time (s)", ylabel=label, ylim=(0.0, 102.0))

    return Plot(title, draw, caption, size=(9.0, 2.8))


def _thinned(values: AnyArray) -> AnyArray:
    return values[thinned(len(values))]


def _picture(grid: GridMap) -> tuple[FloatArray, tuple[float, float, float, float]]:
    """Greys of the known part of `grid`, and its extent in metres from the grid's origin."""
    known = grid.cells >= 0
    if not known.any():
        known = ~known
    rows, columns = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
    cells = grid.cells[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    # The most occupied cell stands for its block, so that thin walls survive in a large map.
    block = 1 + max(cells.shape) // _MAX_PIXELS
    for axis in (0, 1):
        cells = np.maximum.reduceat(cells, np.arange(0, cells.shape[axis], block), axis=axis)
    left, bottom = columns[0] * grid.resolution, rows[0] * grid.resolution
    height, width = (count * block * grid.resolution for count in cells.shape)
    greys = np.where(cells < 0, _UNKNOWN_GREY, 1.0 - cells / 100.0)
    return greys, (left, left + width, bottom, bottom + height)
