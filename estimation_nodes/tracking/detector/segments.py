"""From points to objects: thinning, ground removal, clustering, and the pairing of legs."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_erosion
from scipy.spatial import cKDTree

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.tracking.association import clusters
from estimation_nodes.tracking.beliefs import totals

_GROUND_CELL = 1.0
_GROUND_SLOPE = 0.2
_GROUND_REACH = 3
_NEIGHBOURS = 10


@dataclass(frozen=True)
class Segments:
    """Groups of points: `centres` (n, 3), `widths` from above, `counts`, and how many `moved`."""

    centres: FloatArray
    widths: FloatArray
    counts: FloatArray
    moved: FloatArray

    def __getitem__(self, which: BoolArray | IntArray) -> "Segments":
        return Segments(
            self.centres[which], self.widths[which], self.counts[which], self.moved[which]
        )


def thin(points: FloatArray, cell: float) -> tuple[IntArray, IntArray]:
    """One point of each occupied cell, and for every point the number of its cell."""
    indices = np.floor((points - points[:1]) / cell).astype(np.int64)
    keys = indices @ (1 << 20) ** np.arange(points.shape[1])
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def height_above_ground(points: FloatArray) -> FloatArray:
    """The ground is the highest surface of bounded slope that lies under all of `points` (n, 3)."""
    rows, columns = ((points[:, :2] - points[:, :2].min(axis=0)) / _GROUND_CELL).astype(int).T
    lowest = np.full((rows.max() + 1, columns.max() + 1), points[:, 2].max())
    np.minimum.at(lowest, (rows, columns), points[:, 2])
    offsets = np.arange(-_GROUND_REACH, _GROUND_REACH + 1) * _GROUND_CELL
    cone = -_GROUND_SLOPE * np.hypot(offsets[:, None], offsets)
    return points[:, 2] - grey_erosion(lowest, structure=cone, mode="nearest")[rows, columns]


def segment(points: FloatArray, moved: BoolArray, links: FloatArray) -> tuple[Segments, IntArray]:
    """Group `points` (n, 3), seen from above, by chains of steps shorter than their `links`.

    Also returns each point's group.
    """
    if not len(points):
        return Segments(points, *np.zeros((3, 0))), np.zeros(0, np.int64)
    kept, cell_of = thin(points[:, :2], links.min() / 3.0)
    flat = points[kept, :2]
    gaps, neighbours = cKDTree(flat).query(flat, _NEIGHBOURS, distance_upper_bound=links.max())
    ends, ranks = np.nonzero(gaps <= links[kept, None])
    # Every point is its own first neighbour, so that edge tells its group.
    group = clusters(ends, neighbours[ends, ranks])[ranks == 0]
    group = np.unique(group, return_inverse=True)[1][cell_of]

    counts = np.bincount(group).astype(float)
    centres = np.column_stack([np.bincount(group, axis) for axis in points.T]) / counts[:, None]
    radii = np.zeros(len(counts))
    np.maximum.at(radii, group, np.linalg.norm((points - centres[group])[:, :2], axis=1))
    return Segments(centres, 2.0 * radii, counts, totals(group, moved.astype(float))), group


def pair_legs(segments: Segments, leg_width: float, stride: float) -> tuple[Segments, BoolArray]:
    """Join narrow segments in twos, the closest first. Also tells which are still single legs."""
    single = segments.widths <= leg_width
    legs = np.flatnonzero(single)
    pairs = legs[cKDTree(segments.centres[legs, :2]).query_pairs(stride, output_type="ndarray")]
    gaps = np.linalg.norm(np.subtract(*segments.centres[pairs.T, :2]), axis=1)
    centres, widths = segments.centres.copy(), segments.widths.copy()
    counts, moved = segments.counts.copy(), segments.moved.copy()
    kept = np.ones(len(widths), bool)
    for first, second in pairs[np.argsort(gaps, kind="stable")].tolist():
        if single[first] and single[second]:
            single[first] = single[second] = kept[second] = False
            centres[first] = (centres[first] + centres[second]) / 2.0
            widths[first] = max(widths[first], widths[second])
            counts[first] += counts[second]
            moved[first] += moved[second]
    return Segments(centres, widths, counts, moved)[kept], single[kept]
