"""One pass over a recording, into compact arrays."""

import zlib
from array import array
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.formats.recording import Recording
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.lidar.intake import scan_fault
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.replay import pin_static_transforms
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Scan, Transforms, Twist

MAX_READINGS = 5_000_000  # with transforms counted singly; about 150 bytes each
MAX_EDGES = 1000
_BURSTS, _PLACES_IN_BURST = 150, (0, 1, 2, 4, 8)
_MATRIX_EVERY, _MAX_MATRICES = 16, 2000
_MAX_FRAMES_NAMED = 8
_NO_POSE, _NO_TWIST, _NO_FORCE = (0.0,) * 6 + (1.0,), (0.0,) * 6, (0.0,) * 3
_ABSENT = np.full(15, -1.0).tobytes()

# The columns of `Stream.values`.
PLACE, QUATERNION, LINEAR = slice(0, 3), slice(3, 7), slice(7, 10)
ANGULAR, FORCE = slice(10, 13), slice(13, 16)


@dataclass
class Stream:
    """A topic or one transform, in the order of arrival. Stamps and arrivals are in nanoseconds.

    `values` are (n, 16) for motion sensors, in the columns above, and `variances` (n, 15) in the
    order of a `config`, with -1 for what such a message lacks. A fix has latitude, longitude,
    altitude and status in the first four. A transform has only the pose; a scan has a checksum and
    its share of invalid ranges. `matrices` are a sample of the full covariances, and `bursts` short
    runs of scans, each with its row.
    """

    name: str
    kind: type
    frame: str
    child_frame: str
    stamps: IntArray
    arrivals: IntArray
    values: FloatArray
    variances: AnyArray
    frames: Counter[str]
    static: bool = False
    matrices: list[tuple[FloatArray, ...]] = field(default_factory=list)
    bursts: list[list[tuple[int, Scan]]] = field(default_factory=list)

    @property
    def sensor_frame(self) -> str:
        """The frame whose motion or view the readings give; empty for the body."""
        return self.child_frame if self.kind in (Odometry, Pose, Transforms) else self.frame


@dataclass
class Streams:
    """`tree` has each transform's first pose, as if static. `start` is the first arrival."""

    topics: dict[str, Stream]
    edges: list[Stream]
    tree: TransformTree
    start: int
    duration: float


class _Collector:
    def __init__(self, name: str, first: Any, expected: int = 0, static: bool = False) -> None:
        self._name, self._first, self._static = name, first, static
        self._stamps, self._arrivals, self._values = array("q"), array("q"), array("d")
        self._variances = bytearray()
        self._frames: Counter[str] = Counter()
        self._matrices: list[tuple[FloatArray, ...]] = []
        self._bursts: list[list[tuple[int, Scan]]] = []
        self._burst_every = max(_PLACES_IN_BURST[-1] + 1, expected // _BURSTS)
        self._keep = getattr(self, f"_keep_{type(first).__name__.lower()}", None)

    def add(self, arrival: int, reading: Any) -> None:
        if self._keep:
            self._keep(reading)
        self._stamps.append(reading.stamp)
        self._arrivals.append(arrival)
        frame = getattr(reading, "frame", "")
        if frame in self._frames or len(self._frames) < _MAX_FRAMES_NAMED:
            self._frames[frame] += 1

    def finish(self, kind: type) -> Stream:
        count = len(self._stamps)
        return Stream(
            self._name,
            kind,
            self._frames.most_common(1)[0][0],
            getattr(self._first, "child_frame", ""),
            np.frombuffer(self._stamps, np.int64),
            np.frombuffer(self._arrivals, np.int64),
            np.array(self._values).reshape(count, -1),
            np.frombuffer(self._variances).reshape(count, -1),
            self._frames,
            self._static,
            self._matrices,
            self._bursts,
        )

    def _keep_odometry(self, reading: Odometry) -> None:
        self._values.extend((*reading.pose, *reading.twist, *_NO_FORCE))
        self._keep_covariances(0, reading.pose_covariance, reading.twist_covariance)

    def _keep_pose(self, reading: Pose) -> None:
        self._values.extend((*reading.pose, *_NO_TWIST, *_NO_FORCE))
        self._keep_covariances(0, reading.covariance)

    def _keep_twist(self, reading: Twist) -> None:
        self._values.extend((*_NO_POSE, *reading.twist, *_NO_FORCE))
        self._keep_covariances(6, reading.covariance)

    def _keep_gpsfix(self, reading: GpsFix) -> None:
        place = (reading.latitude, reading.longitude, reading.altitude, reading.status)
        self._values.extend((*place, *_NO_TWIST, *_NO_TWIST))
        self._keep_covariances(0, reading.covariance)

    def _keep_imu(self, reading: Imu) -> None:
        rest = (*reading.angular_velocity, *reading.acceleration)
        self._values.extend((*_NO_FORCE, *reading.orientation, *_NO_FORCE, *rest))
        turn, rate = reading.orientation_covariance, reading.angular_velocity_covariance
        force, none = reading.acceleration_covariance, _ABSENT[:24]
        self._variances += none + turn[::4].tobytes() + none
        self._variances += rate[::4].tobytes() + force[::4].tobytes()
        self._sample((turn, rate, force))

    def _keep_transform(self, reading: Any) -> None:
        self._values.extend(reading.pose)

    def _keep_scan(self, scan: Scan) -> None:
        row, ranges = len(self._stamps), scan.ranges
        invalid = 1.0 if scan_fault(scan) else 1.0 - np.mean(ranges >= max(scan.range_min, 1e-6))
        # In the open, a scan without returns repeats by right: its checksum is zero.
        returns = ranges[(ranges > scan.range_min) & (ranges < scan.range_max)]
        self._values.extend((zlib.crc32(returns.tobytes()), invalid))
        if not row % self._burst_every:
            self._bursts.append([])
        if row % self._burst_every in _PLACES_IN_BURST and invalid < 1.0:
            self._bursts[-1].append((row, scan))

    def _keep_covariances(self, first: int, *matrices: FloatArray) -> None:
        stated = b"".join([each[:: 7 if len(each) == 36 else 4].tobytes() for each in matrices])
        self._variances += _ABSENT[: 8 * first] + stated + _ABSENT[8 * first + len(stated) :]
        self._sample(matrices)

    def _sample(self, matrices: tuple[FloatArray, ...]) -> None:
        if not len(self._stamps) % _MATRIX_EVERY and len(self._matrices) < _MAX_MATRICES:
            self._matrices.append(tuple(map(np.array, matrices)))


def gather(recording: Recording, options: RunOptions) -> Streams:
    """Read every topic of a known type. Beyond `MAX_READINGS`, the recording gets a note."""
    wanted = [name for name, topic in recording.topics.items() if topic.kind and topic.count]
    total, kept = sum(recording.topics[name].count for name in wanted), 0
    topics: dict[str, _Collector] = {}
    edges: dict[tuple[str, str, bool], _Collector] = {}
    tree = TransformTree()
    pin_static_transforms(tree, options)
    for done, (topic, arrival, reading) in enumerate(recording.read(wanted)):
        if topic not in topics:
            topics[topic] = _Collector(topic, reading, recording.topics[topic].count)
        topics[topic].add(arrival, reading)
        kept += 1
        for each in reading.transforms if isinstance(reading, Transforms) else ():
            key = (each.frame, each.child_frame, reading.static)  # type: ignore[union-attr]
            if key not in edges and len(edges) < MAX_EDGES:
                edges[key] = _Collector(f"{key[0]} -> {key[1]}", each, static=key[2])
            if key in edges:
                edges[key].add(arrival, each)
                kept += 1
        if options.progress and not done % 256:
            options.progress(done, total)
        if kept >= MAX_READINGS:
            recording.note(f"Only the first {done + 1} of {total} messages were checked.")
            break
    if len(edges) == MAX_EDGES:
        recording.note(f"Only the first {MAX_EDGES} transforms were checked.")
    streams = {
        name: topics[name].finish(recording.topics[name].kind or object) for name in sorted(topics)
    }
    links = [edges[key].finish(Transforms) for key in sorted(edges)]
    # Of two parents the busier one goes last, and so stays.
    for link in sorted(links, key=lambda link: len(link.stamps)):
        any(tree.add(link.frame, link.child_frame, pose.tolist()) for pose in link.values[:100])
    start = min((int(each.arrivals.min()) for each in streams.values()), default=0)
    end = max((int(each.arrivals.max()) for each in streams.values()), default=0)
    return Streams(streams, links, tree, start, (end - start) / 1e9)
