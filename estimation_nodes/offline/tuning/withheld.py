"""How well a filter foretells stretches of GPS that it is not given."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from estimation_nodes.formats.recording import MemoryRecording, Record, Recording
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.geometry.geodesy import LocalTangentPlane, is_geodetic
from estimation_nodes.offline.job import Result
from estimation_nodes.readings import GpsFix

WITHHELD = "distance to withheld fixes (m)"
WITHHELD_LIKELIHOOD = "withheld fixes' log-likelihood"

# Of Student's t, by which a false fix does not decide the likelihood alone.
_DEGREES_OF_FREEDOM = 5.0

# Stamp, latitude, longitude, and the variance that the settings give the fix along one axis.
Withheld = tuple[int, float, float, float]


def withheld_fixes(
    recording: MemoryRecording,
    settings: FusionSettings,
    stretch: int,
    replay: Callable[[Recording], Result],
) -> Iterator[tuple[str, float, float]]:
    """(name, sum, count) from two replays, which withhold the odd and the even stretches.

    `stretch` is in nanoseconds.
    """
    scales = {recording.find(each.topic): each.noise_scale for each in settings.receivers}
    for parity in (0, 1):
        kept, withheld = _split(recording, scales, stretch, parity)
        result = replay(MemoryRecording(recording.name, kept))
        if withheld and "datum" in result.health.values:
            yield from _compare(result, withheld)


def _split(
    recording: MemoryRecording, scales: Mapping[str | None, float], stretch: int, parity: int
) -> tuple[list[Record], list[Withheld]]:
    first = next((arrival for topic, arrival, _ in recording.records if topic in scales), 0)
    kept, withheld = [], []
    for record in recording.records:
        topic, arrival, fix = record
        number, into_stretch = divmod(arrival - first, stretch)
        if not (topic in scales and isinstance(fix, GpsFix) and number and number % 2 == parity):
            kept.append(record)
        # A stretch's first fixes share the error of the last ones used, so they prove little.
        elif (
            2 * into_stretch > stretch
            and fix.status >= 0
            and is_geodetic(fix.latitude, fix.longitude, 0)
        ):
            stated = 0.5 * float(fix.covariance[0] + fix.covariance[4])
            variance = scales[topic] * stated if 0.0 < stated < math.inf else 0.0
            withheld.append((fix.stamp, fix.latitude, fix.longitude, variance))
    return kept, withheld


def _compare(result: Result, withheld: list[Withheld]) -> Iterator[tuple[str, float, float]]:
    path = result.trajectory
    assert path is not None and path.covariances is not None
    plane = LocalTangentPlane(*map(float, str(result.health.values["datum"]).split()))
    stamps, latitudes, longitudes, variances = map(np.array, zip(*withheld, strict=True))
    east, north, _ = plane.to_local(latitudes, longitudes, np.full(len(stamps), plane.datum[2]))
    x, y, xx, xy, yy = (
        np.interp(stamps - path.stamps[0], path.stamps - path.stamps[0], column)
        for column in (*path.positions[:, :2].T, *path.covariances[:, [0, 0, 1], [0, 1, 1]].T)
    )
    dx, dy, xx, yy = x - east, y - north, xx + variances, yy + variances
    determinant = np.maximum(xx * yy - xy**2, 1e-24)
    squares = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
    tail = (0.5 * _DEGREES_OF_FREEDOM + 1.0) * np.log1p(squares / _DEGREES_OF_FREEDOM)
    likelihoods = -math.log(2 * math.pi) - 0.5 * np.log(determinant) - tail
    yield WITHHELD, float(np.hypot(dx, dy).sum()), len(stamps)
    yield WITHHELD_LIKELIHOOD, float(likelihoods.sum()), len(stamps)
