"""Where readings enter: odometry becomes a track, and every kind of sighting a `View`."""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, between, compose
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
        if has_pose:
            self._child_pose = pose_to_planar(reading.pose)
        else:
            self._child_pose = compose(self._child_pose, _arc(self._twist, elapsed))
            self._twist = twist[0], twist[1], twist[5]
        before, self.pose, self.time = self.pose, self._child_pose, time
        if reading.child_frame != self._base:
            before = self._follow_offset(reading.child_frame, before)
        x, y, turn = (0.0, 0.0, 0.0) if is_first else between(before, self.pose)
        if math.hypot(x, y) > _MAX_LEAP + _MAX_SPEED * elapsed:
            text = f"Odometry leapt by {math.hypot(x, y):.1f} m. That was taken as no motion."
            self._health.report("odometry_leap", text)
            x = y = turn = 0.0
        # From the chord to the arc, so that the track can be cut anywhere.
        half = 0.5 * turn
        stretch = half / math.sin(half) if half else 1.0
        cos, sin = stretch * math.cos(half), stretch * math.sin(half)
        self.track.append(time, cos * x + sin * y, cos * y - sin * x, turn)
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


def _arc(twist: tuple[float, float, float], duration: float) -> Pose2:
    half = 0.5 * twist[2] * duration
    chord = duration * math.sin(half) / half if half else duration
    cos, sin = chord * math.cos(half), chord * math.sin(half)
    return cos * twist[0] - sin * twist[1], sin * twist[0] + cos * twist[1], 2.0 * half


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
        self._moments, self._weight = np.zeros(3), 0

    def can_place(self, frame: str) -> bool:
        """Whether there is no need to wait for a transform."""
        return frame in self.assumed or self._transforms.linked(self._base, frame)

    def view(self, reading: Sightings | Detections, time: float, moved: bool) -> View:
        """Misses count only if the robot has `moved`: a standing one may have its view blocked."""
        tilt, mount = self._mount(reading.frame, reading.stamp)
        polar, heights = _level(reading, tilt)
        ids = np.full(len(polar), -1) if reading.ids is None else np.maximum(reading.ids, -1)
        usable = (polar[:, 0] > _MIN_RANGE) & (polar[:, 0] <= self._settings.max_range)
        usable &= np.isfinite(polar[:, 1])
        if reading.scores is not None:
            usable &= ~(reading.scores < self._settings.min_score)
        if reading.ids is not None:
            usable &= (ids <= _MAX_ID) & ~_repeated(ids)
        if not usable.all() or len(polar) > MAX_SIGHTINGS:
            kept = np.flatnonzero(usable)
            kept = kept[np.argsort(polar[kept, 0], kind="stable")[:MAX_SIGHTINGS]]
            self.refused += len(polar) - len(kept)
            polar, heights, ids = polar[kept], heights[kept], ids[kept]
        view = View(time, mount, polar, heights, ids.astype(np.int64, copy=False))
        return view._replace(zone=self._zone(polar)) if moved else view

    def _zone(self, polar: FloatArray) -> tuple[float, float, float]:
        """Up to the mean range so far, and within the bulk of the bearings."""
        if count := len(polar):
            self._weight = min(self._weight + count, _ZONE_MEMORY)
            sums = (*polar.sum(axis=0).tolist(), float(polar[:, 1] @ polar[:, 1]))
            self._moments += (sums - count * self._moments) / self._weight
        distance, bearing, square = self._moments.tolist()
        width = 1.5 * math.sqrt(max(square - bearing**2, 0.0))
        return distance, bearing - width, bearing + width

    def _mount(self, frame: str, stamp: int) -> tuple[FloatArray | None, Pose2]:
        """The level sensor's pose on the body, and the (4, 4) way into its axes unless it is trivial."""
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
    if (
        isinstance(reading, Sightings)
        and tilt is None
        and (np.abs(reading.bearings) <= np.pi).all()
    ):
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


def _repeated(ids: IntArray) -> BoolArray:
    """Where an identity stands twice: at most one of them is right, and nothing says which."""
    values, places, uses = np.unique(ids, return_inverse=True, return_counts=True)
    return ((uses > 1) & (values >= 0))[places]
