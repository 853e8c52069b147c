"""Where readings enter: odometry becomes a track, and every kind of sighting a `View`."""

import math
from collections import Counter

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2, between, compose, wrap_angle
from estimation_nodes.geometry.se3 import matrix_to_planar, pose_to_planar
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.readings import SECOND, Detections, Odometry, Sightings
from estimation_nodes.slam.landmarks.method import View
from estimation_nodes.slam.landmarks.odometry import OdometryTrack
from estimation_nodes.slam.landmarks.settings import LandmarkSettings

MAX_SIGHTINGS = 200
_UNMEASURED = 1e6
# Beyond these, in m/s, rad/s, m and s, a reading is a fault and not a motion.
_MAX_SPEED, _MAX_TURN_RATE, _MAX_LEAP, _MAX_GAP = 100.0, 30.0, 1.0, 3600.0
# So many stamps in a row that are wrong alike are a new clock.
_NEW_CLOCK = 5
_MIN_RANGE = 1e-3
_MAX_ID = 2**53
_ZONE_MEMORY = 2000


class OdometryIntake:
    """Fills `track`. Its times are seconds since the stamp `origin`; `time` is the newest.

    `pose` is the body's in the odometry frame. A reading whose pose is marked as unmeasured gives
    its twist instead, which holds until the next reading.
    """

    def __init__(self, base_frame: str, transforms: TransformTree, health: Health) -> None:
        self.track = OdometryTrack()
        self.origin, self.time = 0, -math.inf
        self.pose: Pose2 = (0.0, 0.0, 0.0)
        self._base, self._transforms, self._health = base_frame, transforms, health
        self._child_pose, self._twist = self.pose, (0.0, 0.0, 0.0)
        self._offset = self.pose
        self._odd_stamp = self._odd_count = 0

    def add(self, reading: Odometry) -> str:
        """Take a reading. Returns the reason to drop it, or an empty text."""
        has_pose, twist = reading.pose_covariance[0] < _UNMEASURED, reading.twist
        if has_pose:
            if not (sum(map(abs, reading.pose)) < 1e9 and any(reading.pose[3:])):
                return "invalid_pose"
        elif not (math.hypot(twist[0], twist[1]) < _MAX_SPEED and abs(twist[5]) < _MAX_TURN_RATE):
            return "invalid_twist"
        is_first = self.time == -math.inf
        if is_first:
            self.origin, self.time = reading.stamp, 0.0
        elif fault := self._stamp_fault(reading.stamp):
            if fault == "repeated_stamp" and not has_pose:
                self._twist = twist[0], twist[1], twist[5]
            return fault
        time = (reading.stamp - self.origin) / SECOND
        elapsed = time - self.time
        self.time = time
        if has_pose:
            self._child_pose = pose_to_planar(reading.pose)
        else:
            forward, sideways, turn = (elapsed * rate for rate in self._twist)
            self._child_pose = _along_arc(self._child_pose, forward, sideways, turn)
            self._twist = twist[0], twist[1], twist[5]
        before, self.pose = self.pose, self._child_pose
        if reading.child_frame != self._base:
            before = self._follow_offset(reading.child_frame, before)
        if has_pose or reading.child_frame != self._base:
            forward, sideways, turn = _arc_between(self.pose if is_first else before, self.pose)
            if (leap := math.hypot(forward, sideways)) > _MAX_LEAP + _MAX_SPEED * elapsed:
                text = f"Odometry leapt by {leap:.1f} m. That was taken as no motion."
                self._health.report("odometry_leap", text)
                forward = sideways = turn = 0.0
        self.track.append(time, forward, sideways, turn)
        return ""

    def _follow_offset(self, child: str, before: Pose2) -> Pose2:
        """Move `pose` from the reading's child frame to the body, and `before` if that is news."""
        offset = self._offset
        if self._transforms.linked(child, self._base):
            self._offset = matrix_to_planar(self._transforms.lookup(child, self._base))
        self.pose = compose(self.pose, self._offset)
        return compose(before, between(offset, self._offset))

    def _stamp_fault(self, stamp: int) -> str:
        elapsed = (stamp - self.origin) / SECOND - self.time
        if 0.0 < elapsed < _MAX_GAP:
            self._odd_count = 0
            return ""
        if elapsed == 0.0:
            return "repeated_stamp"
        step = stamp - self._odd_stamp
        self._odd_count = self._odd_count + 1 if 0 < step < 10 * SECOND else 1
        self._odd_stamp = stamp
        if self._odd_count < _NEW_CLOCK or -1.0 < elapsed < 0.0:
            return "out_of_order" if elapsed < 0.0 else "far_future"
        self._health.report("odometry_clock", f"Odometry's stamps jumped by {elapsed:.1f} s.")
        self.origin, self._odd_count = stamp - step - round(self.time * SECOND), 0
        return ""


@kernel
def _along_arc(pose: Pose2, forward: float, sideways: float, turn: float) -> Pose2:
    half = 0.5 * turn
    chord = math.sin(half) / half if half else 1.0
    cos, sin = chord * math.cos(half), chord * math.sin(half)
    return compose(pose, (cos * forward - sin * sideways, sin * forward + cos * sideways, turn))


@kernel
def _arc_between(first: Pose2, second: Pose2) -> Pose2:
    """The inverse of `_along_arc`. Unlike a chord, an arc can be cut anywhere."""
    x, y, turn = between(first, second)
    half = 0.5 * turn
    stretch = half / math.sin(half) if half else 1.0
    cos, sin = stretch * math.cos(half), stretch * math.sin(half)
    return cos * x + sin * y, cos * y - sin * x, turn


class ViewIntake:
    """Levels sightings, sifts them, and learns where the sensor sees well.

    `refused` counts the single sightings left out, and `assumed` holds the frames taken to be the
    body's for want of a transform.
    """

    def __init__(
        self, settings: LandmarkSettings, transforms: TransformTree, health: Health
    ) -> None:
        self.refused = 0
        self.assumed: set[str] = set()
        self._settings, self._transforms, self._health = settings, transforms, health
        self._base = settings.base_frame.lstrip("/")
        self._rigid: dict[str, tuple[FloatArray | None, Pose2]] = {}
        self._version = -1
        self._moments = np.zeros(4)

    def can_place(self, frame: str) -> bool:
        """Whether there is no need to wait for a transform."""
        return frame in self.assumed or self._transforms.linked(self._base, frame)

    def view(self, reading: Sightings | Detections, time: float, moved: bool) -> View:
        """Misses count only if the robot has `moved`: a standing one may have its view blocked."""
        tilt, mount = self._mount(reading.frame, reading.stamp)
        polar, heights = _level(reading, tilt)
        ids = (
            np.full(len(polar), -1)
            if reading.ids is None
            else np.maximum(reading.ids, -1, dtype=np.int64)
        )
        usable = _plausible(polar, self._settings.max_range)
        if reading.scores is not None:
            usable &= ~(reading.scores < self._settings.min_score)
        if reading.ids is not None:
            usable &= ~_doubtful(ids.tolist())
        if len(polar) > MAX_SIGHTINGS or False in usable.tolist():
            kept = np.flatnonzero(usable)
            kept = kept[np.argsort(polar[kept, 0], kind="stable")[:MAX_SIGHTINGS]]
            self.refused += len(polar) - len(kept)
            polar, heights, ids = polar[kept], heights[kept], ids[kept]
        zone = _learn_zone(polar, self._moments)
        return View(time, mount, polar, heights, ids, zone if moved else (0.0, 0.0, 0.0))

    def _mount(self, frame: str, stamp: int) -> tuple[FloatArray | None, Pose2]:
        """The (4, 4) way into a level sensor's axes unless it is trivial, and that one's mount."""
        tree = self._transforms
        if self._version != tree.version:
            self._version, self._rigid = tree.version, {}
        if frame in self._rigid:
            return self._rigid[frame]
        if not tree.linked(self._base, frame):
            if frame not in self.assumed and len(self.assumed) < 100:
                self.assumed.add(frame)
                text = (
                    f"No transform links the sensor's frame '{frame}' to '{self._base}', so the "
                    "sensor is taken to be at the body's origin, looking ahead."
                )
                self._health.report(f"no_mount:{frame}", text, Level.WARNING)
            return None, (0.0, 0.0, 0.0)
        self._health.clear(f"no_mount:{frame}")
        matrix = tree.lookup(self._base, frame, stamp, math.inf)
        # An optical frame has y down, and looks along z.
        axis = matrix[:2, 2] if abs(matrix[2, 1]) > 0.7 else matrix[:2, 0]
        mount = (float(matrix[0, 3]), float(matrix[1, 3]), math.atan2(axis[1], axis[0]))
        if frame in (self._settings.odom_frame.lstrip("/"), self._settings.map_frame.lstrip("/")):
            mount = (0.0, 0.0, 0.0)
        level = np.eye(4)
        cos, sin = math.cos(mount[2]), math.sin(mount[2])
        level[:2, :2] = [[cos, sin], [-sin, cos]]
        level[:2, 3] = -level[:2, :2] @ mount[:2]
        tilt = level @ matrix
        placed = None if np.allclose(tilt, np.eye(4)) else tilt, mount
        if tree.newest_stamp(self._base, frame) is None:
            self._rigid[frame] = placed
        return placed


def _level(
    reading: Sightings | Detections, tilt: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Ranges and bearings (n, 2) in the level plane, and heights where the sensor gives any."""
    count = len(reading.ranges if isinstance(reading, Sightings) else reading.positions)
    polar, heights = np.empty((count, 2)), np.full(count, np.nan)
    if isinstance(reading, Sightings) and tilt is None:
        polar[:, 0], polar[:, 1] = reading.ranges, reading.bearings
        return polar, heights
    points = np.zeros((count, 3))
    with np.errstate(all="ignore"):
        if isinstance(reading, Sightings):
            ranges = np.where(reading.ranges > 0.0, reading.ranges, np.nan)
            points[:, 0], points[:, 1] = (
                ranges * np.cos(reading.bearings),
                ranges * np.sin(reading.bearings),
            )
        elif count:
            points[:, : reading.positions.shape[1]] = reading.positions
        has_heights = points[:, 2].any()
        if tilt is not None:
            points = points @ tilt[:3, :3].T + tilt[:3, 3]
        polar[:, 0], polar[:, 1] = np.hypot(*points.T[:2]), np.arctan2(points[:, 1], points[:, 0])
    polar[~(np.abs(points[:, 2]) < 1e4), 0] = np.nan
    return polar, points[:, 2].copy() if has_heights else heights


def _doubtful(ids: list[int]) -> BoolArray:
    """Where an identity is too large, or stands twice: then nothing says which one is right."""
    uses = Counter(ids)
    return np.array([each > _MAX_ID or (each >= 0 and uses[each] > 1) for each in ids], dtype=bool)


@kernel
def _plausible(polar: FloatArray, max_range: float) -> BoolArray:
    """Which sightings are finite and within range. Wraps the bearings in place."""
    usable = np.empty(len(polar), np.bool_)
    for index in range(len(polar)):
        usable[index] = _MIN_RANGE < polar[index, 0] <= max_range and abs(polar[index, 1]) < 1e3
        polar[index, 1] = wrap_angle(polar[index, 1])
    return usable


@kernel
def _learn_zone(polar: FloatArray, moments: FloatArray) -> tuple[float, float, float]:
    """A `View.zone`: up to the mean range so far, and within the bulk of the bearings.

    `moments` holds a count, and running means of range, bearing and squared bearing.
    """
    for index in range(len(polar)):
        moments[0] = min(moments[0] + 1.0, _ZONE_MEMORY)
        moments[1] += (polar[index, 0] - moments[1]) / moments[0]
        moments[2] += (polar[index, 1] - moments[2]) / moments[0]
        moments[3] += (polar[index, 1] ** 2 - moments[3]) / moments[0]
    width = 1.5 * math.sqrt(max(moments[3] - moments[2] ** 2, 0.0))
    return moments[1], moments[2] - width, moments[2] + width
