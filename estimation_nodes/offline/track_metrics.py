"""Scores of tracks against truth: CLEAR MOT, IDF1, OSPA and GOSPA, on positions seen from above."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import ArgumentError, InputError
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.tracking.association import best_assignment

# Times that differ by less, in nanoseconds, belong to one frame.
_SAME_TIME = 500_000


@dataclass(frozen=True)
class TrackScore:
    """`metrics` are plain values. The other fields have one entry a frame, for plots."""

    metrics: dict[str, Any]
    stamps: IntArray
    true_counts: IntArray
    track_counts: IntArray
    gospa: FloatArray


def score_tracks(
    tracks: TrackTable, truth: TrackTable, distance: float = 1.0, order: float = 1.0
) -> TrackScore:
    """Match within `distance` metres, which is also the cut-off of OSPA and GOSPA (alpha 2).

    Frames are the times in either table. If one has clearly the higher rate, or the times do not
    coincide, it is interpolated to the other's. Truth that is not `visible` is never missed, and a
    track on it is not false.
    """
    if not (0.0 < distance < np.inf and 1.0 <= order <= 16.0):
        raise ArgumentError("the match distance must be above 0, and the order from 1 to 16")
    stamps, tracks, truth = _on_common_frames(tracks, truth)
    if not truth.visible.any():
        raise InputError("the truth has no visible object at the times of the tracks")
    matcher = _Matcher(distance)
    series = []
    for own, true in zip(_frames(tracks, stamps), _frames(truth, stamps), strict=True):
        gaps = cdist(truth.positions[true, :2], tracks.positions[own, :2])
        visible = truth.visible[true]
        counted = _not_on_hidden(gaps, visible, distance)
        gaps = gaps[visible][:, counted]
        matcher.add(truth.ids[true][visible].tolist(), tracks.ids[own][counted].tolist(), gaps)
        series.append((*gaps.shape, *set_distances(gaps, distance, order)))
    true_counts, track_counts, ospa, gospa = np.array(series).T
    objects, reported, matches = int(true_counts.sum()), int(track_counts.sum()), matcher.matches
    occupied = true_counts + track_counts > 0
    mota = 1.0 - (objects + reported - 2 * matches + matcher.switches) / objects
    metrics = {
        "mota": mota,
        "idf1": 2.0 * matcher.identity_matches() / (objects + reported),
        "id_switches": matcher.switches,
        "ospa": float(ospa[occupied].mean()),
        "gospa": float(gospa[occupied].mean()),
        "motp": matcher.summed_gap / matches if matches else None,
        "recall": matches / objects,
        "misses": objects - matches,
        "false_positives": reported - matches,
        "objects": objects,
        "frames": int(occupied.sum()),
        "match_distance": distance,
    }
    return TrackScore(metrics, stamps, true_counts.astype(int), track_counts.astype(int), gospa)


def set_distances(gaps: FloatArray, cutoff: float, order: float) -> tuple[float, float]:
    """OSPA and GOSPA of two sets, from the distances between their members."""
    costs = np.minimum(gaps, cutoff) ** order
    paired = costs[linear_sum_assignment(costs)].sum()
    unpaired = abs(gaps.shape[0] - gaps.shape[1]) * cutoff**order
    ospa = (paired + unpaired) / max(*gaps.shape, 1)
    return ospa ** (1.0 / order), (paired + unpaired / 2.0) ** (1.0 / order)


class _Matcher:
    """CLEAR MOT (Bernardin and Stiefelhagen, 2008), and the overlaps that IDF1 needs."""

    def __init__(self, distance: float) -> None:
        self.matches = self.switches = 0
        self.summed_gap = 0.0
        self._distance = distance
        self._partners: dict[int, int] = {}
        self._overlaps: Counter[tuple[int, int]] = Counter()

    def add(self, true_ids: list[int], track_ids: list[int], gaps: FloatArray) -> None:
        near = gaps <= self._distance
        pairs = np.argwhere(near).tolist()
        self._overlaps.update((true_ids[row], track_ids[column]) for row, column in pairs)
        matched = []
        # A pair that is still close stays a pair, even if another track is closer.
        for row, column in pairs:
            if self._partners.get(true_ids[row]) == track_ids[column] and near[row, column]:
                matched.append((row, column))
                near[row, :] = near[:, column] = False
        for row, column in _closest_pairs(gaps, near):
            self.switches += (
                self._partners.get(true_ids[row], track_ids[column]) != track_ids[column]
            )
            self._partners[true_ids[row]] = track_ids[column]
            matched.append((row, column))
        self.matches += len(matched)
        self.summed_gap += float(sum(gaps[pair] for pair in matched))

    def identity_matches(self) -> int:
        """The most detections that one track for each object can explain (Ristani et al., 2016)."""
        if not self._overlaps:
            return 0
        objects, tracks = (
            np.unique(ids, return_inverse=True)[1] for ids in zip(*self._overlaps, strict=True)
        )
        counts = np.array(list(self._overlaps.values()))
        return round(best_assignment(objects, tracks, counts.astype(float)) @ counts)


def _closest_pairs(gaps: FloatArray, allowed: Any) -> list[tuple[int, int]]:
    """As many allowed pairs as there can be, and among those choices the closest."""
    if not allowed.any():
        return []
    forbidden = (gaps[allowed].max() + 1.0) * min(gaps.shape)
    rows, columns = linear_sum_assignment(np.where(allowed, gaps, forbidden))
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if allowed[pair]]


def _not_on_hidden(gaps: FloatArray, visible: Any, distance: float) -> Any:
    counted = np.ones(gaps.shape[1], bool)
    if not visible.all():
        for row, column in _closest_pairs(gaps, gaps <= distance):
            counted[column] = visible[row]
    return counted


def _frames(table: TrackTable, stamps: IntArray) -> Iterator[slice]:
    starts = np.searchsorted(table.stamps, stamps).tolist()
    return map(slice, starts, [*starts[1:], len(table.stamps)])


def _on_common_frames(
    tracks: TrackTable, truth: TrackTable
) -> tuple[IntArray, TrackTable, TrackTable]:
    """The first stamp of each frame, and both tables with rows at those frames only."""
    own, true = np.unique(tracks.stamps), np.unique(truth.stamps)
    if (
        len(own)
        and len(true)
        and (own[0] > true[-1] + _SAME_TIME or true[0] > own[-1] + _SAME_TIME)
    ):
        raise InputError(
            f"tracks ({own[0] / 1e9:.3f} to {own[-1] / 1e9:.3f} s) and truth "
            f"({true[0] / 1e9:.3f} to {true[-1] / 1e9:.3f} s) share no time"
        )
    both = np.union1d(own, true)
    both = both[np.diff(both, prepend=both[:1] - 2 * _SAME_TIME) > _SAME_TIME]
    if min(len(own), len(true)) < 10:
        return both, tracks, truth
    own_period, true_period = np.median(np.diff(own)), np.median(np.diff(true))
    if own_period > 1.4 * true_period:
        # Frames without tracks have no rows, but count all the same.
        edges = np.unique([min(true[0], own[0]), *own, max(true[-1], own[-1])])
        steps = np.maximum(np.round(np.diff(edges) / own_period), 1).astype(np.int64)
        steps = np.minimum(steps, len(true))
        filled = [
            start + np.arange(count) * (gap // count)
            for start, gap, count in zip(edges[:-1], np.diff(edges), steps, strict=True)
        ]
        stamps = np.concatenate([*filled, edges[-1:]])
        return stamps, tracks, _resampled(truth, stamps, true_period)
    shared = len(own) + len(true) - len(both)
    if true_period > 1.4 * own_period or shared < 0.5 * min(len(own), len(true)):
        return true, _resampled(tracks, true, own_period), truth
    return both, tracks, truth


def _resampled(table: TrackTable, stamps: IntArray, period: float) -> TrackTable:
    """Each id at those of `stamps` that lie within half a period of one of its rows."""
    order = np.argsort(table.ids, kind="stable")
    reach = round(period / 2) + _SAME_TIME
    parts = []
    for rows in np.split(order, np.flatnonzero(np.diff(table.ids[order])) + 1):
        known = table.stamps[rows]
        wanted = stamps[slice(*np.searchsorted(stamps, [known[0] - reach, known[-1] + reach]))]
        nearest = np.searchsorted(known[:-1] + np.diff(known) // 2, wanted)
        close = np.abs(known[nearest] - wanted) <= reach
        wanted, nearest = wanted[close], rows[nearest[close]]
        axes = [
            np.interp(wanted - known[0], known - known[0], axis) for axis in table.positions[rows].T
        ]
        parts.append((wanted, table.ids[nearest], np.column_stack(axes), table.visible[nearest]))
    return TrackTable.sorted(*map(np.concatenate, zip(*parts, strict=True)))
