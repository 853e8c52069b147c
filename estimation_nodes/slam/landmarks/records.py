"""A landmark's life: tentative, confirmed, and dropped if it proves false.

Each method keeps one row of floats per landmark, with these columns, beside its position.
"""

import math
from typing import NamedTuple

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel, kernel_with
from estimation_nodes.filters.kernels.kinematics import range_bearing
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.settings import LandmarkSettings

# For kernels that allocate nothing. Counting references to arrays would take most of their time.
lean = kernel_with(_nrt=False)

LABEL, MISSING_HITS, SCORE, SEEN, RIPE, HEIGHT, HEIGHT_WEIGHT = range(7)
RECORD_SIZE = 7

# What became of a sighting.
MATCHED, TENTATIVE, NEW, OUTLIER, UNMAPPED = range(5)
OUTCOMES = ("matched", "tentative", "new", "outlier", "not_in_map")

# Errors that last from one view to the next are invisible to a filter, so matching assumes this
# many times the variance that the filter does.
CAUTION = 2.0
# An unmatched sighting this many gates from a landmark is a poor sighting of it, not a new one.
KEEP_OUT = 1.5
# Beyond this squared distance, a sighting's pull stops growing.
SOFT_GATE = 6.0
_BEST_SCORE, _MISS, _CONTRADICTION = 20.0, 0.2, 1.0
_IDENTIFIED_TIMEOUT = 300.0


class Rules(NamedTuple):
    """The settings that kernels need. `gate` is a squared Mahalanobis distance."""

    gate: float
    confirm: float
    ripening: float
    timeout: float
    mapping: bool

    @classmethod
    def of(cls, settings: LandmarkSettings, mapping: bool) -> "Rules":
        """From the settings."""
        confirm = float(settings.confirm_sightings)
        return cls(
            settings.gate**2, confirm, settings.confirm_time, settings.tentative_timeout, mapping
        )


@lean
def open_record(record: FloatArray, label: float, time: float, rules: Rules) -> None:
    """Start a record. Its first hit is still to be noted."""
    record[LABEL] = label
    record[MISSING_HITS] = min(rules.confirm, 2.0) if label >= 0 else rules.confirm
    record[RIPE] = time if label >= 0 or rules.confirm <= 2.0 else time + rules.ripening
    record[SCORE] = record[HEIGHT] = record[HEIGHT_WEIGHT] = 0.0


@lean
def note_hit(record: FloatArray, time: float, height: float, variance: float) -> None:
    """The landmark was seen, at `height` unless that is NaN."""
    # Until it is ripe, it stays two hits short: one would let the next sighting move the robot.
    if time >= record[RIPE] or record[MISSING_HITS] != 2.0:
        record[MISSING_HITS] = max(record[MISSING_HITS] - 1.0, 0.0)
        record[SCORE] = min(record[SCORE] + 1.0, _BEST_SCORE)
    record[SEEN] = time
    if not math.isnan(height):
        record[HEIGHT_WEIGHT] += 1.0 / variance
        record[HEIGHT] += (height - record[HEIGHT]) / (variance * record[HEIGHT_WEIGHT])


@lean
def note_miss(record: FloatArray) -> None:
    """The landmark was in plain view, and not seen."""
    record[SCORE] -= _MISS


@lean
def note_contradiction(record: FloatArray) -> None:
    """The landmark's identity was seen somewhere else."""
    record[SCORE] -= _CONTRADICTION


@lean
def is_false(record: FloatArray, time: float, rules: Rules) -> bool:
    """Whether the landmark is to be dropped."""
    timeout = _IDENTIFIED_TIMEOUT if record[LABEL] >= 0 else rules.timeout
    return bool(
        record[SCORE] <= 0.0 or (record[MISSING_HITS] > 0 and time - record[SEEN] > timeout)
    )


@lean
def height_fits(record: FloatArray, height: float, variance: float, rules: Rules) -> bool:
    """False only if both heights are known, and differ."""
    if math.isnan(height) or record[HEIGHT_WEIGHT] == 0.0:
        return True
    spread = CAUTION * (variance + 1.0 / record[HEIGHT_WEIGHT])
    return bool((height - record[HEIGHT]) ** 2 <= rules.gate * spread)


@lean
def is_missed(
    record: FloatArray, sensor: Pose2, zone: tuple[float, float, float], x: float, y: float
) -> bool:
    """Whether an unseen landmark at (x, y) has no identity and is in plain view."""
    square = (x - sensor[0]) ** 2 + (y - sensor[1]) ** 2
    if record[LABEL] >= 0 or not (0.25 * zone[0]) ** 2 < square < zone[0] ** 2:
        return False
    return zone[1] < range_bearing(sensor, x, y)[1] < zone[2]


@kernel
def labels_of(records: FloatArray, rows: IntArray, outcomes: IntArray) -> IntArray:
    """The label of each sighting's landmark, or -1."""
    labels = np.full(len(rows), -1)
    for seen in range(len(rows)):
        if rows[seen] >= 0 and outcomes[seen] != OUTLIER:
            labels[seen] = int(records[rows[seen], LABEL])
    return labels


def known_records(known: LandmarkMap) -> FloatArray:
    """The records of a given map."""
    records = np.zeros((len(known), RECORD_SIZE))
    records[:, LABEL], records[:, SCORE] = known.ids, _BEST_SCORE
    high = np.isfinite(known.heights[:, 0])
    records[high, HEIGHT] = known.heights[high, 0]
    records[high, HEIGHT_WEIGHT] = 1.0 / np.fmax(known.heights[high, 1], 1e-6)
    return records


def confirmed_map(
    records: FloatArray, positions: FloatArray, covariances: FloatArray
) -> LandmarkMap:
    """The map of those landmarks that are confirmed, and not found false since."""
    kept = (records[:, MISSING_HITS] == 0) & (records[:, SCORE] > 0)
    records = records[kept]
    heights, high = np.full((len(records), 2), np.nan), records[:, HEIGHT_WEIGHT] > 0
    heights[high, 0], heights[high, 1] = records[high, HEIGHT], 1.0 / records[high, HEIGHT_WEIGHT]
    labels = records[:, LABEL].astype(np.int64)
    return LandmarkMap(labels, positions[kept], covariances[kept], heights)
