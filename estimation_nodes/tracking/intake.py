"""Where every sensor reading enters: it is checked, waits for tf, and is put in order of time."""

from typing import TypeAlias

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.lidar.intake import scan_fault
from estimation_nodes.lidar.waiting import TransformQueue
from estimation_nodes.readings import SECOND, Detections, PointCloud, Scan, Sightings

Sensed: TypeAlias = Scan | PointCloud | Detections | Sightings
Placed: TypeAlias = tuple[str, Sensed, FloatArray]

MAX_CLOUD_POINTS = 5_000_000
# A leap ahead by more than this is believed only when the next reading agrees.
_LEAP = 10 * SECOND
# After this many readings in a row from the past, the clock has been set back.
_NEW_CLOCK_AFTER = 5


def fault_of(reading: Sensed) -> str:
    """Why `reading` is useless, as a reason to count it under; empty for a sound one."""
    if isinstance(reading, Scan):
        return scan_fault(reading)
    if isinstance(reading, PointCloud):
        if len(reading.points) > MAX_CLOUD_POINTS:
            return "too_many_points"
        sound = np.shape(reading.points)[1:] == (3,)
    else:
        if isinstance(reading, Sightings):
            count = len(reading.ranges)
            sound = np.shape(reading.ranges) == np.shape(reading.bearings) == (count,)
        else:
            count, *axes = np.shape(reading.positions)
            sound = axes in ([2], [3])
            if reading.covariances is not None:
                sound = sound and np.shape(reading.covariances) == (count, *axes, *axes)
        sound = sound and (reading.scores is None or np.shape(reading.scores) == (count,))
    return "" if sound else "wrong_shape"


def root_of(frame: str, tree: TransformTree) -> str:
    """The topmost frame above `frame`, which is itself if it has no parent."""
    parents = tree.parents()
    while frame in parents:
        frame = parents[frame]
    return frame


class FixedFrameQueue(TransformQueue[Sensed]):
    """Places readings in the fixed frame or, for as long as tf has none, in the sensor's root."""

    def __init__(self, tree: TransformTree, health: Health, fixed: str, patience: float) -> None:
        super().__init__(tree, health, fixed, patience)
        self._fixed, self._placed_any = fixed, False

    def _place(self, reading: Sensed, tolerance: float) -> FloatArray:
        tree = self.transforms
        if self.target != self._fixed and tree.linked(self._fixed, self.target):
            self.target = self._fixed
            self.health.clear("no_fixed_frame")
        if not reading.frame or reading.frame == self.target:
            self._placed_any = True
            return np.eye(4)
        if tolerance and not self._placed_any and not self._has_fixed_frame():
            self.target = root_of(reading.frame, tree)
            self.health.report(
                "no_fixed_frame",
                f"tf has no frame '{self._fixed}', so tracks are in the frame '{self.target}'. "
                "If that moves, their velocities are relative to it.",
            )
        pose = super()._place(reading, tolerance)
        self._placed_any = True
        return pose

    def _has_fixed_frame(self) -> bool:
        return any(self._fixed in link for link in self.transforms.parents().items())


class StampGuard:
    """Lets slightly late readings pass, and keeps one wild stamp from ending every track.

    `restarts` counts the times that the clock was set back.
    """

    def __init__(self, health: Health, max_lateness: float) -> None:
        self._health, self._lateness = health, round(max_lateness * SECOND)
        self.restarts = 0
        self._held: Placed | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the time, and drop a reading that is held."""
        if self._held:
            self._health.input(self._held[0]).drop("reset")
        self._held = None
        self._newest: int | None = None
        self._interval = self._late_in_a_row = 0
        self._last: dict[str, Sensed] = {}

    def admit(self, placed: Placed) -> list[Placed]:
        """The readings to use now."""
        topic, reading, _ = placed
        admitted = []
        if self._held and reading.stamp >= self._held[1].stamp - self._lateness:
            admitted = self.flush()
        elif self._held:
            self._health.input(self._held[0]).drop("stamp_in_future")
            self._held = None
        ahead = 0 if self._newest is None else reading.stamp - self._newest
        # A sensor that merely lags behind the others has not gone back on its own stamps.
        went_back = topic in self._last and reading.stamp < self._last[topic].stamp - self._lateness
        if ahead > max(_LEAP, 5 * self._interval):
            self._held = placed
        elif ahead < -self._lateness and not (
            went_back and self._late_in_a_row >= _NEW_CLOCK_AFTER
        ):
            self._drop_late(topic, -ahead)
        elif topic in self._last and _same(reading, self._last[topic]):
            self._health.input(topic).drop("repeated")
        else:
            if ahead < -self._lateness:
                self.reset()
                self.restarts += 1
                self._health.report("clock", "Stamps jumped back, so all tracks began anew.")
            admitted.append(self._accept(placed))
        return admitted

    def flush(self) -> list[Placed]:
        """The reading that is held, if any."""
        held, self._held = self._held, None
        return [self._accept(held)] if held else []

    def _accept(self, placed: Placed) -> Placed:
        topic, reading, _ = placed
        if self._newest is None or reading.stamp > self._newest:
            self._interval = 0 if self._newest is None else reading.stamp - self._newest
            self._newest = reading.stamp
        self._last[topic], self._late_in_a_row = reading, 0
        self._health.clear(f"late:{topic}")
        return placed

    def _drop_late(self, topic: str, lateness: int) -> None:
        self._late_in_a_row += 1
        self._health.input(topic).drop("too_late")
        self._health.report(
            f"late:{topic}",
            f"Readings on '{topic}' are dropped: they come {lateness / SECOND:.2f} s after newer "
            "ones, which is more than the setting 'max_lateness'.",
        )


def _same(reading: Sensed, last: Sensed) -> bool:
    """Whether a message came twice. One with other content is used, whatever its stamp."""
    if reading.stamp != last.stamp or type(reading) is not type(last):
        return False
    name = {Detections: "positions", PointCloud: "points"}.get(type(reading), "ranges")
    return np.array_equal(getattr(reading, name), getattr(last, name), equal_nan=True)
