"""A frame is what one sensor detected at one time, as positions in the fixed frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.readings import Detections, Sightings
from estimation_nodes.tracking.detector.detector import Objects
from estimation_nodes.tracking.settings import TrackerSettings

# Beyond this many metres a position is a fault, and its square would lose the track's precision.
MAX_COORDINATE = 1e8
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-8, 1e8


@dataclass(frozen=True, slots=True)
class Frame:
    """`positions` (n, 3), of which the tracker uses the first d axes, seen from `origin` (3,).

    The error of detection k is `shapes[k]` (d, d) times a noise that is white if the sensor is as
    declared; its true covariance is learned. `scores` are NaN where there are none. Only `novel`
    ones can start a track. `in_sight` tells how well targets could be seen.
    `min_travel` is how far a track must have gone to be confirmed by this frame.
    """

    origin: FloatArray
    positions: FloatArray
    shapes: FloatArray
    scores: FloatArray
    novel: BoolArray
    in_sight: Callable[[FloatArray], FloatArray] | None = None
    min_travel: float = 0.0

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, kept: BoolArray) -> "Frame":
        return replace(
            self,
            positions=self.positions[kept],
            shapes=self.shapes[kept],
            scores=self.scores[kept],
            novel=self.novel[kept],
        )

    def sound(self) -> BoolArray:
        """Which detections are finite and within reach."""
        return np.all(np.abs(self.positions) < MAX_COORDINATE, axis=1)


def frame_of_detections(reading: Detections, pose: FloatArray, settings: TrackerSettings) -> Frame:
    """`pose` (4, 4) is the sensor in the fixed frame. An unusable covariance counts as none."""
    count, given = reading.positions.shape
    spread = settings.position_noise**2 * np.eye(3)[None]
    if reading.covariances is not None and count:
        spread = _declared_or(spread.repeat(count, axis=0), reading.covariances)
    positions = reading.positions @ pose[:3, :given].T + pose[:3, 3]
    shapes = _shapes(spread, pose, settings.dimensions)
    if len(shapes) != count:
        shapes = shapes.repeat(count, axis=0)
    return Frame(pose[:3, 3], positions, shapes, _scores(reading), np.ones(count, bool))


def frame_of_sightings(reading: Sightings, pose: FloatArray, settings: TrackerSettings) -> Frame:
    """Range and bearing become a position whose error lies along and across the line of sight."""
    usable = (reading.ranges > 0.0) & np.isfinite(reading.bearings)
    ranges = np.where(usable, reading.ranges, np.nan)
    cos, sin = np.cos(reading.bearings), np.sin(reading.bearings)
    along, across = (np.column_stack(pair) @ pose[:3, :2].T for pair in ((cos, sin), (-sin, cos)))
    up = np.broadcast_to(pose[:3, 2], along.shape)
    sideways = np.maximum(ranges * settings.bearing_noise, 1e-4)[:, None] * across
    shapes = np.stack([settings.range_noise * along, sideways, settings.position_noise * up], -1)
    axes = settings.dimensions
    positions = ranges[:, None] * along + pose[:3, 3]
    return Frame(
        pose[:3, 3],
        positions,
        shapes[:, :axes, :axes],
        _scores(reading),
        np.ones(len(ranges), bool),
    )


def frame_of_objects(objects: Objects, settings: TrackerSettings) -> Frame:
    """What the built-in detector found."""
    shapes = objects.spreads[:, None, None] * np.eye(settings.dimensions)
    origin = objects.view.pose[:3, 3]
    return Frame(
        origin,
        objects.positions,
        shapes,
        objects.scores,
        objects.novel,
        objects.in_sight,
        objects.min_travel,
    )


def _scores(reading: Detections | Sightings) -> FloatArray:
    count = len(reading.positions if isinstance(reading, Detections) else reading.ranges)
    return np.full(count, np.nan) if reading.scores is None else np.asarray(reading.scores, float)


def _declared_or(spread: FloatArray, declared: FloatArray) -> FloatArray:
    """Planar detectors leave the height's variance at zero, so the plane is tried alone as well."""
    declared = np.where(np.abs(declared) < _MOST_VARIANCE, declared, -1.0)
    declared = (declared + declared.transpose(0, 2, 1)) / 2.0
    for axes in range(2, declared.shape[1] + 1):
        block = declared[:, :axes, :axes]
        least, most = np.linalg.eigvalsh(block)[:, [0, -1]].T
        usable = least > _LEAST_VARIANCE * np.maximum(most, 1.0)
        spread[usable, :axes, :axes] = block[usable]
    return spread


def _shapes(spread: FloatArray, pose: FloatArray, axes: int) -> FloatArray:
    """Square roots of the covariances in the fixed frame, along axes that turn with the sensor."""
    rotation = pose[:3, :3]
    # Of an optical frame, x is the axis that lies level; of a body frame, any heading will do.
    cos, sin = rotation[:2, 0] if np.hypot(*rotation[:2, 0]) > 0.5 else rotation[:2, 1]
    heading = np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, np.hypot(cos, sin)]])
    heading /= heading[2, 2]
    level = (heading.T @ rotation)[:axes]
    return heading[:axes, :axes] @ np.linalg.cholesky(level @ spread @ level.T)
