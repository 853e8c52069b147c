"""The course for `track`: how targets speed up, slow down and turn.

The tracker's own beliefs are the inputs, so the model learns what that tracker leaves out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.learning.corrections import Effort, Signature, fit_motion
from estimation_nodes.models.learned import Corrector
from estimation_nodes.models.learned_motion import HORIZON, INPUTS, OUTPUTS, motion_inputs
from estimation_nodes.offline.job import Result
from estimation_nodes.offline.jobs.track import JOB, TrackResult
from estimation_nodes.offline.learn import Course, Lesson
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.readings import SECOND
from estimation_nodes.tracking import Tracks
from estimation_nodes.tracking.motion import RECENT_TIMES, remember_velocities

_LEAST_EXAMPLES = 100
_MOST_EXAMPLES = 10_000
_MATCH_DISTANCE = 0.5  # m
_FRAMES_BEFORE_CONFIRMED = 2


class TrackingCourse(Course):
    """Without a truth, where a track was next seen stands in for where its target went."""

    purpose, job = "tracking", JOB
    # The next detections would have mended a part of each miss anyway.
    forms: ClassVar = {
        "by a quarter": (0.25, False),
        "by half": (0.5, False),
        "in full": (1.0, False),
    }

    def topics(self, lesson: Lesson) -> list[str]:
        if lesson.settings.dimensions != 2:
            raise SettingsError("a motion model is for targets on the ground: set dimensions to 2")
        return list(lesson.settings.sensor_topics)

    def train(self, lessons: Sequence[Lesson], effort: Effort) -> dict[str, Corrector]:
        pieces = []
        for lesson in lessons:
            self.topics(lesson)
            result = self.replay(lesson)
            assert isinstance(result, TrackResult)
            density = float(result.health.values["acceleration_noise"]) ** 2
            pieces += list(_examples(result.frames, lesson.truth, density))
        count = sum(len(piece[0]) for piece in pieces)
        if count < _LEAST_EXAMPLES:
            raise InputError(
                f"there is too little to learn from: {count} of the {_LEAST_EXAMPLES} predictions "
                f"that it takes. Tracks must last {HORIZON:g} s, and match the truth if one is given"
            )
        kept = slice(None, None, -(-count // _MOST_EXAMPLES))
        inputs, misses, horizons, believed, added, shares = (
            np.concatenate(column)[kept] for column in zip(*pieces, strict=True)
        )
        weight = float(shares.mean()) * count
        # Whether people keep left or right is a local custom: each example is also mirrored.
        inputs, misses = (
            np.vstack([values, values * [-1 if "across" in name else 1 for name in names]])
            for values, names in ((inputs, INPUTS), (misses, OUTPUTS))
        )
        horizons, believed, added = (np.tile(each, 2) for each in (horizons, believed, added))
        signature, variances = Signature(INPUTS, OUTPUTS), (believed, added)
        return {
            "motion": fit_motion(signature, inputs, misses, horizons, variances, weight, effort)
        }

    def score(self, lesson: Lesson, result: Result) -> dict[str, float]:
        assert isinstance(result, TrackResult)
        likelihood = float(result.health.values["log_likelihood"])
        if lesson.truth is None:
            # The area within which a detection is expected, as the likelihood implies it.
            return {"area of a prediction (m²)": float(np.exp(-likelihood))}
        truth, frames = lesson.truth, result.frames
        rows = (truth.stamps >= frames[0].stamp) & (truth.stamps <= frames[-1].stamp)
        truth = TrackTable(
            truth.stamps[rows], truth.ids[rows], truth.positions[rows], truth.visible[rows]
        )
        scores = score_tracks(TrackTable.of(frames), truth).metrics
        return {
            "GOSPA": scores["gospa"],
            "MOTA": scores["mota"],
            "IDF1": scores["idf1"],
            "id switches": scores["id_switches"],
        }


@dataclass(frozen=True)
class _Path:
    """Where one object was: `times` (n,) in seconds, rising, and `positions` (n, 2)."""

    times: FloatArray
    positions: FloatArray

    def at(self, times: FloatArray) -> FloatArray:
        """(m, 2), NaN beyond the ends and in long gaps."""
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        places = [np.interp(times, self.times, axis, np.nan, np.nan) for axis in self.positions.T]
        is_near = (np.diff(self.times)[after - 1] <= HORIZON)[:, None]
        return np.where(is_near, np.column_stack(places), np.nan)


def _examples(
    frames: Sequence[Tracks], truth: TrackTable | None, density: float
) -> Iterator[tuple[FloatArray, ...]]:
    """For each track: inputs, misses, horizons, their two variances, and each example's worth."""
    table, origin = TrackTable.of(frames), frames[0].stamp
    velocities, covariances, unseen = (
        np.concatenate([getattr(frame, name) for frame in frames])
        for name in ("velocities", "covariances", "unseen")
    )
    targets = None if truth is None else _Targets(truth, origin)
    for rows in _rows_by_id(table.ids):
        times, positions = (table.stamps[rows] - origin) / SECOND, table.positions[rows]
        seen = unseen[rows] <= 0.0
        if seen.sum() < 2:
            continue
        if targets is None:
            later = _Path(times[seen], positions[seen]).at(times + HORIZON)
        else:
            later = targets.later(times, positions)
        steps, own, P = np.gradient(times), velocities[rows, :2], covariances[rows]
        inputs, axes = motion_inputs(own, _running_means(own, steps))
        misses = (axes @ (later - positions - HORIZON * own)[..., None])[..., 0]
        ahead = P[:, :2, :2] + 2.0 * HORIZON * P[:, :2, 3:5] + HORIZON**2 * P[:, 3:5, 3:5]
        columns = (
            inputs,
            misses,
            np.full(len(rows), HORIZON),
            np.trace(ahead, axis1=1, axis2=2) / 2.0,
            np.full(len(rows), density * HORIZON**3 / 3.0),
            np.minimum(1.0, steps / HORIZON),
        )
        known = np.isfinite(misses).all(axis=1)
        yield tuple(column[known] for column in columns)


class _Targets:
    """The truth, to look up where the target nearest to a track went."""

    def __init__(self, truth: TrackTable, origin: int) -> None:
        times = (truth.stamps - origin) / SECOND
        self._paths = [_Path(times[rows], truth.positions[rows]) for rows in _rows_by_id(truth.ids)]
        self._owners = np.repeat(range(len(self._paths)), [len(path.times) for path in self._paths])
        # A second counts as two metres, so that the nearest row is one of about that time.
        events = [np.column_stack([2.0 * path.times, path.positions]) for path in self._paths]
        self._tree = KDTree(np.concatenate([np.empty((0, 3)), *events]))

    def later(self, times: FloatArray, positions: FloatArray) -> FloatArray:
        """(n, 2) after the horizon, or NaN where no target is near."""
        places = np.full_like(positions, np.nan)
        if not self._paths:
            return places
        owners = self._owners[self._tree.query(np.column_stack([2.0 * times, positions]))[1]]
        for owner in np.unique(owners):
            path = self._paths[owner]
            is_near = np.linalg.norm(path.at(times) - positions, axis=1) < _MATCH_DISTANCE
            rows = is_near & (owners == owner)
            places[rows] = path.at(times[rows] + HORIZON)
        return places


def _rows_by_id(ids: IntArray) -> list[IntArray]:
    order = np.argsort(ids, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(ids[order])) + 1)
    return [rows for rows in groups if len(rows) > 1]


def _running_means(velocities: FloatArray, steps: FloatArray) -> FloatArray:
    """(n, 3, 2), as the tracker keeps them: from zero at the track's birth."""
    recent, means = np.zeros((1, len(RECENT_TIMES), 2)), []
    recent = remember_velocities(recent, velocities[:1] / 2.0, _FRAMES_BEFORE_CONFIRMED * steps[0])
    for velocity, dt in zip(velocities, steps, strict=True):
        recent = remember_velocities(recent, velocity[None], dt)
        means.append(recent[0])
    return np.array(means)
