"""Where every scan enters: it is checked, waits for tf, and comes out in the body frame."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.errors import TransformError
from estimation_nodes.estimator import store_transforms
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.geometry.se3 import matrix_to_planar, matrix_to_pose, pose_to_matrix
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.lidar.waiting import TransformQueue
from estimation_nodes.readings import Odometry, Reading, Scan, Transforms

MAX_BEAMS = 100_000
MAX_RANGE = 1000.0
MAX_TILT = math.radians(45.0)

_FAULTS = {
    "empty_header": "have no frame, no angle increment or no range limits",
    "no_beams": "have no ranges",
    "too_many_beams": f"have more than {MAX_BEAMS} beams",
    "not_level": "come from a scanner that is tilted by more than 45 degrees",
}


@dataclass(slots=True)
class BodyScan:
    """A scan seen from above, in the body frame. Beams run anticlockwise under any mount.

    `odometry` is the body's pose in the odometry frame at `stamp`, and `origin` the scanner's
    position. `points` (n, 2) are the returns. `misses` (m, 2) are the unit directions of the beams
    that met nothing within `max_range`. Beams that are NaN, zero or too close are in neither.
    """

    topic: str
    stamp: int
    frame: str
    odometry: Pose2
    origin: tuple[float, float]
    points: FloatArray
    misses: FloatArray
    max_range: float


class ScanIntake:
    """Turns `Scan`, `Transforms` and `Odometry` readings into `BodyScan`s, in order of arrival.

    Odometry comes from tf, or from `Odometry` readings while tf does not link the two frames.
    `min_range` and `max_range` tighten each scan's own limits; `patience` is the wait for tf in
    seconds. All is counted in `health`, but for the scans returned: the caller uses or drops those.
    """

    def __init__(
        self,
        transforms: TransformTree,
        health: Health,
        *,
        odom_frame: str,
        base_frame: str,
        min_range: float = 0.0,
        max_range: float = math.inf,
        patience: float = 1.0,
    ) -> None:
        self._transforms, self._health = transforms, health
        self._min_range, self._max_range = max(min_range, 0.0), min(max_range, MAX_RANGE)
        self._queue = _ScanQueue(
            transforms, health, odom_frame.lstrip("/"), base_frame.lstrip("/"), patience
        )

    def add(self, topic: str, reading: Reading) -> list[BodyScan]:
        """Take one reading, and return the scans that it completes."""
        if isinstance(reading, Transforms):
            store_transforms(self._transforms, reading, self._health, topic)
            return self._project(self._queue.release())
        counts = self._health.input(topic)
        counts.received += 1
        if isinstance(reading, Scan):
            if fault := scan_fault(reading):
                self._drop(topic, fault)
                return []
            return self._project(self._queue.add(topic, reading))
        if not isinstance(reading, Odometry):
            counts.drop("wrong_type")
        elif self._queue.store_odometry(reading):
            counts.used += 1
        else:
            counts.drop("invalid_pose")
        return self._project(self._queue.release())

    def finish(self) -> list[BodyScan]:
        """Input has ended: return or drop what still waits."""
        return self._project(self._queue.release(final=True))

    def reset(self) -> None:
        """Drop what waits, and forget all but the static transforms."""
        self._queue.reset()
        self._queue.from_topic.clear_moving()
        self._transforms.clear_moving()

    def odometry_at(self, stamp: int | None, tolerance: float = 0.0) -> Pose2:
        """The body's pose in the odometry frame, as `TransformTree.lookup` finds or refuses it."""
        return matrix_to_planar(self._queue.odometry_at(stamp, tolerance))

    def _project(self, ready: list[tuple[str, Scan, FloatArray]]) -> list[BodyScan]:
        scans = []
        for topic, scan, body in ready:
            mount = self._queue.mount_of(scan)
            if abs(mount[2, 2]) < math.cos(MAX_TILT):
                self._drop(topic, "not_level")
                continue
            points, misses = split_scan(scan, mount, self._min_range, self._max_range)
            far = float(min(self._max_range, scan.range_max))
            odometry, origin = matrix_to_planar(body), (float(mount[0, 3]), float(mount[1, 3]))
            scans.append(
                BodyScan(topic, scan.stamp, scan.frame, odometry, origin, points, misses, far)
            )
            if self._health.notices:
                self._health.clear(f"bad_scan:{topic}")
        return scans

    def _drop(self, topic: str, fault: str) -> None:
        counts = self._health.input(topic)
        counts.drop(fault)
        # Only at 1, 2, 4, 8 ...: good and bad scans in turn must not flood the log.
        if counts.dropped[fault].bit_count() == 1:
            message = f"Scans on '{topic}' are dropped: they {_FAULTS[fault]}."
            self._health.report(f"bad_scan:{topic}", message)


class _ScanQueue(TransformQueue[Scan]):
    """Places the body, not the scanner, in the odometry frame."""

    def __init__(
        self, transforms: TransformTree, health: Health, odom: str, base: str, patience: float
    ) -> None:
        super().__init__(transforms, health, odom, patience)
        self.from_topic = TransformTree()
        self._base = base
        self._rigid_mounts: dict[str, FloatArray] = {}
        self._version = -1

    def store_odometry(self, reading: Odometry) -> bool:
        pose, child = reading.pose, reading.child_frame
        if not (all(map(math.isfinite, pose)) and any(pose[3:])):
            return False
        if child != self._base and self.transforms.linked(child, self._base):
            pose = matrix_to_pose(pose_to_matrix(pose) @ self.transforms.lookup(child, self._base))
        return self.from_topic.add(self.target, self._base, pose, reading.stamp)

    def odometry_at(self, stamp: int | None, tolerance: float) -> FloatArray:
        in_tf = self.transforms.linked(self.target, self._base)
        tree = self.transforms if in_tf else self.from_topic
        return tree.lookup(self.target, self._base, stamp, tolerance)

    def mount_of(self, scan: Scan) -> FloatArray:
        if self._version != self.transforms.version:
            self._version, self._rigid_mounts = self.transforms.version, {}
        mount = self._rigid_mounts.get(scan.frame)
        if mount is None:
            # Fixed mounts are often sent on /tf, slowly or post-dated: the nearest sample serves.
            mount = self.transforms.lookup(self._base, scan.frame, scan.stamp, math.inf)
            if self.transforms.newest_stamp(self._base, scan.frame) is None:
                self._rigid_mounts[scan.frame] = mount
        return mount

    def _place(self, reading: Scan, tolerance: float) -> FloatArray:
        if not self.transforms.linked(self._base, reading.frame):
            raise TransformError(
                f"no transform links the scanner's frame '{reading.frame}' "
                f"to the body frame '{self._base}'"
            )
        return self.odometry_at(reading.stamp, tolerance)


def scan_fault(scan: Scan) -> str:
    """Why `scan` is useless, as a reason to count it under; empty for a sound scan."""
    has_angles = abs(scan.angle_min) < 1e3 and 0.0 < abs(scan.angle_increment) < 1e3
    if not (scan.frame and has_angles and scan.range_max > max(0.0, scan.range_min)):
        return "empty_header"
    if len(scan.ranges) == 0:
        return "no_beams"
    return "too_many_beams" if len(scan.ranges) > MAX_BEAMS else ""


def split_scan(
    scan: Scan, mount: FloatArray, min_range: float = 0.0, max_range: float = MAX_RANGE
) -> tuple[FloatArray, FloatArray]:
    """`points` and `misses`, as in `BodyScan`, of a sound scan moved by the (4, 4) `mount`."""
    near, far = float(max(min_range, scan.range_min)), float(min(max_range, scan.range_max))
    # A copy, so that the kernel meets one array type even if the message is read-only.
    ranges = np.array(scan.ranges, dtype=np.float32)
    angles = float(scan.angle_min), float(scan.angle_increment)
    return _split_beams(ranges, *angles, near, far, mount)


@kernel
def _split_beams(
    ranges: AnyArray, first: float, increment: float, near: float, far: float, mount: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns and misses, by REP 117: NaN is an error, -inf too close, and +inf no return."""
    count = len(ranges)
    points, misses = np.empty((count, 2)), np.empty((count, 2))
    hit_count = miss_count = 0
    clockwise = increment * mount[2, 2] < 0.0
    # Rounded as the ranges are, so that a range which equals the limit counts as no return.
    limit = np.float32(far)
    for step in range(count):
        beam = count - 1 - step if clockwise else step
        distance = ranges[beam]
        if not (distance > 0.0 and distance >= near):
            continue
        cos, sin = math.cos(first + beam * increment), math.sin(first + beam * increment)
        x, y = mount[0, 0] * cos + mount[0, 1] * sin, mount[1, 0] * cos + mount[1, 1] * sin
        if distance < limit:
            points[hit_count, 0] = mount[0, 3] + distance * x
            points[hit_count, 1] = mount[1, 3] + distance * y
            hit_count += 1
        else:
            length = math.sqrt(x * x + y * y)
            misses[miss_count, 0], misses[miss_count, 1] = x / length, y / length
            miss_count += 1
    return points[:hit_count], misses[:miss_count]
