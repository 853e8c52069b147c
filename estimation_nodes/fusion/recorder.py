"""Keeps what a replay produces: the path, and on request the innovations and the readings."""

import tempfile
from array import array
from collections.abc import Iterator
from typing import IO

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.fusion import layout
from estimation_nodes.geometry.se3 import PLANAR_ENTRIES
from estimation_nodes.readings import SECOND

TRACE = np.dtype([("stamp", "i8"), ("sensor", "i1"), ("outcome", "i1"), ("nis", "f4", 5)])
FIX = np.dtype([("stamp", "i8"), ("used", "?"), ("position", "f8", 2)])


class Recorder:
    """Gets the estimate at each stamp, once all readings up to that stamp are in.

    Estimates at an IMU's stamps are kept only `imu_interval` seconds apart. `details` keeps every
    reading's innovation and every fix. `smoothing` keeps the readings in a temporary file.
    If time starts again, the longest pass is the one kept.
    """

    def __init__(
        self, imu_interval: float = 0.0, details: bool = False, smoothing: bool = False
    ) -> None:
        self.details, self.smoothing = details, smoothing
        self._interval = max(1, round(imu_interval * SECOND))
        self._kinds = np.zeros(0, np.int64)
        self._pass = self._longest = _Pass()

    def attach(self, kinds: IntArray) -> None:
        """`Fusion` tells each input's kind."""
        self._kinds = np.full(layout.PREDICTION + 1, -1)
        self._kinds[: len(kinds)] = kinds

    def take(self, rows: bytes, estimates: AnyArray) -> None:
        """Packed readings, which include all of their last stamp, and the estimates after them."""
        kept, stamps, kinds = self._pass, estimates["stamp"], self._kinds[estimates["sensor"]]
        last = np.flatnonzero(np.append(stamps[1:] != stamps[:-1], True))
        wanted = np.cumsum((kinds != layout.IMU) & (kinds >= 0))[last]
        slots = stamps[last] // self._interval
        due = np.diff(wanted, prepend=0) > 0
        due |= (np.diff(slots, prepend=kept.slot) > 0) & ~np.isin(slots, slots[due])
        chosen = last[due & (estimates["started"][last] > 0)]
        kept.slot = slots[-1]
        kept.stamps.frombytes(stamps[chosen].tobytes())
        kept.poses += estimates["pose"][chosen].tobytes()
        kept.covariances += estimates["pose_covariance"][chosen][:, PLANAR_ENTRIES].tobytes()
        kept.unplaced += int((estimates["placed"][chosen] == 0).sum())
        if self.details:
            kept.trace += _as(TRACE, **{name: estimates[name] for name in TRACE.names or ()})
            fixes = kinds == layout.GPS
            positions = np.frombuffer(rows, layout.ROW)["values"][fixes, :2]
            used = estimates["outcome"][fixes] == layout.USED
            kept.fixes += _as(FIX, stamp=stamps[fixes], used=used, position=positions)
        if self.smoothing:
            kept.file = kept.file or tempfile.TemporaryFile()  # noqa: SIM115
            kept.batches.append((kept.file.seek(0, 2), kept.file.write(rows)))
        if len(kept.stamps) > len(self._longest.stamps):
            self._longest = kept

    def start_again(self) -> None:
        """The filter was reset."""
        self._pass = _Pass()

    @property
    def stamps(self) -> IntArray:
        """(n,) in nanoseconds, rising."""
        return np.array(self._longest.stamps, dtype=np.int64)

    @property
    def poses(self) -> FloatArray:
        """(n, 7) as x y z qx qy qz qw."""
        return np.frombuffer(self._longest.poses).reshape(-1, 7)

    @property
    def covariances(self) -> FloatArray:
        """(n, 3, 3) over x, y and yaw."""
        return np.frombuffer(self._longest.covariances).reshape(-1, 3, 3)

    @property
    def unplaced(self) -> int:
        """How many of the first estimates came before any absolute position."""
        return self._longest.unplaced

    @property
    def trace(self) -> AnyArray:
        """A `TRACE` for each reading, with `details`."""
        return np.frombuffer(self._longest.trace, TRACE)

    @property
    def fixes(self) -> AnyArray:
        """A `FIX` for each GPS reading, with `details`."""
        return np.frombuffer(self._longest.fixes, FIX)

    def batches(self, backwards: bool = False) -> Iterator[bytes]:
        """The packed readings, as they were taken, with `smoothing`."""
        file, batches = self._longest.file, self._longest.batches
        for start, length in batches[:: -1 if backwards else 1]:
            assert file is not None
            file.seek(start)
            yield file.read(length)


class _Pass:
    def __init__(self) -> None:
        self.stamps = array("q")
        self.poses, self.covariances = bytearray(), bytearray()
        self.trace, self.fixes = bytearray(), bytearray()
        self.slot, self.unplaced = -1, 0
        self.file: IO[bytes] | None = None
        self.batches: list[tuple[int, int]] = []

    def __del__(self) -> None:
        if self.file is not None:
            self.file.close()


def _as(kind: np.dtype, **columns: AnyArray) -> bytes:
    records = np.empty(len(columns["stamp"]), kind)
    for name, column in columns.items():
        records[name] = column
    return records.tobytes()
