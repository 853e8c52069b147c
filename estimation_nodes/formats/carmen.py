"""CARMEN text logs, presented as the topics that a ROS robot would have recorded."""

import math
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import open_text
from estimation_nodes.formats.recording import Record, Recording, Topic
from estimation_nodes.geometry.se2 import Pose2, between
from estimation_nodes.readings import SECOND, Floats, Odometry, Scan, Transform, Transforms

ODOM_FRAME, BASE_FRAME, LASER_FRAME = "odom", "base_link", "laser"

_FIRST_WORDS = re.compile(
    r"^(# message_name |# CARMEN|(PARAM|ODOM|FLASER|RLASER|ROBOTLASER\d|RAWLASER\d) \S+ )", re.M
)
# Logs may hold each scan in both forms. The newer one states its angles.
_SCAN_TAGS = ("ROBOTLASER1", "FLASER")
# The scanners of these logs reach 80 m at most, and use larger values as error codes.
_LONGEST_RANGE = 80.0
_SHORTEST_NO_RETURN = 4.0
_SURVEYED_SCANS = 512
_MAX_KEPT_BYTES, _LINE_OVERHEAD = 32 << 20, 64
_VELOCITY_SPAN = SECOND // 2
_UNKNOWN_COVARIANCE = np.zeros(36)
_UNKNOWN_COVARIANCE.flags.writeable = False
_DAMAGED = (ValueError, IndexError, ArithmeticError)


def looks_like_carmen(first_text: str) -> bool:
    """Whether the start of a text file holds CARMEN lines."""
    return _FIRST_WORDS.search(first_text) is not None


@dataclass(frozen=True)
class _LaserLine:
    """`laser` and `robot` are poses by raw odometry."""

    stamp: int
    ranges: AnyArray
    angle_min: float
    angle_increment: float
    range_max: float
    laser: Pose2
    robot: Pose2


class CarmenRecording(Recording):
    """The front scanner and the odometry of a log, in the file's order, whatever the stamps say.

    Each scan on `/scan` comes right after its own odom -> base_link on `/tf`. `/tf_static` holds
    base_link -> laser. Ranges that mean "no return" become infinite.
    """

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._kept: list[str] = []
        counts, samples, stated_offset, self._has_velocities = self._survey()
        self._scan_tag = next((tag for tag in _SCAN_TAGS if counts[tag]), "FLASER")
        scans, self._odometry_lines = counts[self._scan_tag], counts["ODOM"]
        if not scans and not self._odometry_lines:
            raise InputError(f"{path} has no FLASER, ROBOTLASER1 or ODOM lines")
        lines = list(_readable_scans(samples[self._scan_tag]))
        self._range_max = _usable_range(lines)
        self._mount = _laser_mount(lines, stated_offset)
        topics = [
            Topic("/scan", "sensor_msgs/msg/LaserScan", Scan, scans),
            Topic("/odom", "nav_msgs/msg/Odometry", Odometry, self._odometry_lines or scans),
            Topic("/tf", "tf2_msgs/msg/TFMessage", Transforms, scans),
            Topic("/tf_static", "tf2_msgs/msg/TFMessage", Transforms, min(scans, 1)),
        ]
        super().__init__(self._path.name, topics)
        if rear := counts["RLASER"] + counts["ROBOTLASER2"]:
            self.notes.append(f"{rear} scans of a second scanner are not read.")

    def read(self, topics: Collection[str]) -> Iterator[Record]:
        """Stream the readings of `topics`. Times of arrival never decrease, though stamps may."""
        self.unreadable.clear()
        wanted, arrival = set(topics), 0
        for topic, reading in self._readings(wanted):
            arrival = max(arrival, reading.stamp)
            if topic in wanted:
                yield topic, arrival, reading

    def _readings(self, wanted: set[str]) -> Iterator[tuple[str, Scan | Odometry | Transforms]]:
        recent: deque[tuple[int, Pose2]] = deque(maxlen=200)
        mount_sent = False
        for tag, text in self._lines():
            if tag == "ODOM" and "/odom" in wanted:
                try:
                    stamp, pose, velocities = _parse_odometry(text)
                except _DAMAGED:
                    self.unreadable["/odom"] += 1
                    continue
                twist = velocities if self._has_velocities else _twist_from(recent, stamp, pose)
                yield "/odom", _odometry(stamp, pose, twist)
            elif tag == self._scan_tag:
                try:
                    line = _parse_scan(text)
                except _DAMAGED:
                    if "/scan" in wanted:
                        self.unreadable["/scan"] += 1
                    continue
                if not mount_sent:
                    mount_sent = True
                    yield "/tf_static", _link(line.stamp, BASE_FRAME, LASER_FRAME, self._mount)
                if "/odom" in wanted and not self._odometry_lines:
                    twist = _twist_from(recent, line.stamp, line.robot)
                    yield "/odom", _odometry(line.stamp, line.robot, twist)
                yield "/tf", _link(line.stamp, ODOM_FRAME, BASE_FRAME, line.robot)
                yield "/scan", self._scan(line)

    def _scan(self, line: _LaserLine) -> Scan:
        range_max = min(self._range_max, line.range_max)
        line.ranges[line.ranges >= range_max] = np.inf
        return Scan(
            line.stamp,
            LASER_FRAME,
            line.angle_min,
            line.angle_increment,
            0.02,
            range_max,
            line.ranges,
        )

    def _lines(self) -> Iterator[tuple[str, str]]:
        for text in self._kept or self._read_lines():
            yield text[:16].partition(" ")[0], text

    def _read_lines(self) -> Iterator[str]:
        """The file's lines. Those of a small file are kept, because unpacking is slow."""
        kept, size = [], 0
        with open_text(self._path) as file:
            for text in file:
                size += len(text) + _LINE_OVERHEAD
                if size <= _MAX_KEPT_BYTES:
                    kept.append(text)
                else:
                    kept.clear()
                yield text
        self._kept = kept

    def _survey(self) -> tuple[Counter[str], dict[str, list[str]], float, bool]:
        """Line counts, scans from all over the log, the stated offset, and if speeds are logged."""
        counts: Counter[str] = Counter()
        samples: dict[str, list[str]] = {tag: [] for tag in _SCAN_TAGS}
        strides = dict.fromkeys(_SCAN_TAGS, 1)
        offset, has_velocities = 0.0, False
        for tag, text in self._lines():
            try:
                if tag in samples and counts[tag] % strides[tag] == 0:
                    samples[tag].append(text)
                    if len(samples[tag]) == _SURVEYED_SCANS:
                        del samples[tag][1::2]
                        strides[tag] *= 2
                elif tag == "ODOM" and not has_velocities:
                    has_velocities = any(map(float, text.split()[4:6]))
                elif text.startswith("PARAM robot_frontlaser_offset "):
                    offset = float(text.split()[2])
            except _DAMAGED:
                pass  # Counted when the log is read.
            counts[tag] += 1
        return counts, samples, offset, has_velocities


def _readable_scans(texts: list[str]) -> Iterator[_LaserLine]:
    for text in texts:
        try:
            yield _parse_scan(text)
        except _DAMAGED:
            continue


def _parse_scan(text: str) -> _LaserLine:
    words = text.split()
    first = 2 if words[0] == "FLASER" else 9
    count = int(words[first - 1])
    rest = words[first + count :]
    if words[0] == "FLASER":
        # Half a turn: an even count lacks the last beam.
        angle_min, step, range_max = -math.pi / 2, math.pi / (count - count % 2), math.inf
        complete = len(rest) == 9
    else:
        angle_min, step = float(words[2]), float(words[4])
        range_max = float(words[5]) if float(words[5]) > 0 else math.inf
        if len(rest) != 13:  # Only the earliest form lacks remissions.
            rest = rest[1 + int(rest[0]) :]
        complete = len(rest) in (13, 14)
    if count < 0 or not complete:
        raise ValueError("wrong number of fields")
    with np.errstate(over="ignore"):  # A range too large for the type is no return.
        ranges = np.array(words[first : first + count], dtype=np.float32)
    return _LaserLine(
        _stamp(rest[-3]), ranges, angle_min, step, range_max, _pose(rest[:3]), _pose(rest[3:6])
    )


def _parse_odometry(text: str) -> tuple[int, Pose2, Floats]:
    words = text.split()
    if len(words) != 10:
        raise ValueError("wrong number of fields")
    twist = (float(words[4]), 0.0, 0.0, 0.0, 0.0, float(words[5]))
    return _stamp(words[7]), _pose(words[1:4]), twist


def _stamp(word: str) -> int:
    seconds = Decimal(word)
    if not 0 <= seconds < 9_000_000_000:
        raise ValueError("not a time")
    return int(seconds * SECOND)


def _pose(words: list[str]) -> Pose2:
    x, y, yaw = map(float, words)
    if not math.isfinite(x + y + yaw):
        raise ValueError("not a pose")
    return x, y, yaw


def _usable_range(lines: list[_LaserLine]) -> float:
    """Logs do not say which value means "no return": it is the largest one, and it repeats."""
    ranges = np.concatenate([np.zeros(1), *(line.ranges for line in lines)])
    ranges = ranges[np.isfinite(ranges)]
    for candidates in (ranges, ranges[ranges < _LONGEST_RANGE]):
        largest = float(candidates.max())
        repeats = np.count_nonzero(candidates == largest)
        if _SHORTEST_NO_RETURN <= largest < _LONGEST_RANGE and repeats > 1 + len(ranges) / 2000:
            return 0.99 * largest
    return _LONGEST_RANGE


def _laser_mount(lines: list[_LaserLine], stated_offset: float) -> Pose2:
    """The offset between each scan's two poses, unless it is zero or (in corrected logs) varies."""
    if lines:
        offsets = np.array([between(line.robot, line.laser) for line in lines])
        middle = np.median(offsets, axis=0)
        if np.median(np.abs(offsets - middle), axis=0).max() < 0.005 < np.abs(middle).max():
            x, y, yaw = middle.round(4).tolist()
            return x, y, yaw
    return stated_offset, 0.0, 0.0


def _twist_from(recent: deque[tuple[int, Pose2]], stamp: int, pose: Pose2) -> Floats:
    """The velocity over the last half second, for logs that record none. Updates `recent`."""
    recent.append((stamp, pose))
    while len(recent) > 2 and stamp - recent[1][0] >= _VELOCITY_SPAN:
        recent.popleft()
    seconds = (stamp - recent[0][0]) / SECOND
    if seconds <= 0.0:
        return (0.0,) * 6
    x, y, turn = between(recent[0][1], pose)
    forward = x * math.cos(turn / 2) + y * math.sin(turn / 2)
    return forward / seconds, 0.0, 0.0, 0.0, 0.0, turn / seconds


def _spatial(pose: Pose2) -> Floats:
    return pose[0], pose[1], 0.0, 0.0, 0.0, math.sin(pose[2] / 2), math.cos(pose[2] / 2)


def _link(stamp: int, parent: str, child: str, pose: Pose2) -> Transforms:
    return Transforms(
        stamp, [Transform(stamp, parent, child, _spatial(pose))], static=child == LASER_FRAME
    )


def _odometry(stamp: int, pose: Pose2, twist: Floats) -> Odometry:
    unknown = _UNKNOWN_COVARIANCE
    return Odometry(stamp, ODOM_FRAME, BASE_FRAME, _spatial(pose), unknown, twist, unknown)
