"""The filter together with its recent readings, so that a late one gives the in-order result."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.fusion import layout
from estimation_nodes.fusion.assembly import Assembly, Memory
from estimation_nodes.fusion.loop import run
from estimation_nodes.models.body_sensors import OBSERVATION

# A reading's key is its stamp, shifted, plus its input's index: one total order for all.
KEY_SHIFT = 6
NO_TAPE = np.zeros((0, 3, 1, 1))
_CHECKPOINT_EVERY = 8  # readings
_UNUSED = bytes(layout.ROW.itemsize - 15 * 8)

# Gets packed readings that will not change again, and the estimates after them.
Listener = Callable[[bytes, AnyArray], object]


def bare_row(stamp: int, sensor: int, twist: tuple[float, ...] = (0.0,) * 6) -> bytes:
    """A row that is no measurement."""
    return layout.pack_head(stamp, sensor, *(0.0,) * 7, *twist) + _UNUSED


class Core:
    """Runs the kernel on a memory."""

    def __init__(self, assembly: Assembly) -> None:
        self._model, self._sensors = assembly.model, assembly.sensors
        self._observation = np.zeros(1, OBSERVATION)

    def run(self, memory: Memory, rows: bytes, tape: FloatArray = NO_TAPE) -> AnyArray:
        """Fuse packed rows. Returns the `ESTIMATE` after each."""
        records = np.frombuffer(rows, layout.ROW)
        estimates = np.empty(len(records), layout.ESTIMATE)
        run(
            self._model,
            self._sensors,
            memory.status,
            memory.tracks,
            self._observation,
            memory.x,
            memory.P,
            records,
            estimates,
            tape,
        )
        return estimates


class History:
    """Readings in stamp order, of which the first `_done` are in `memory`.

    With a `listener`, `_base` is the filter before the oldest reading kept, and advances in batches.
    """

    def __init__(self, core: Core, memory: Memory, listener: Listener | None = None) -> None:
        self.memory, self.listener = memory, listener
        self.keys: list[int] = []
        self.floor = -1  # Readings up to this key have been let go.
        self._core, self._spare = core, memory.copy()
        self._rows: list[bytes] = []
        self._done = 0
        self._checkpoints: list[tuple[int, AnyArray]] = [(0, memory.block.copy())]
        self._estimate: AnyArray | None = None

    def insert(self, key: int, row: bytes) -> bool:
        """Queue a reading with a key above `floor`. False if that key is taken."""
        keys = self.keys
        if not keys or key > keys[-1]:
            keys.append(key)
            self._rows.append(row)
            return True
        index = bisect_left(keys, key)
        if keys[index] == key:
            return False
        keys.insert(index, key)
        self._rows.insert(index, row)
        if index < self._done:
            self._rewind(index)
        return True

    def catch_up(self, until: int | None = None) -> AnyArray | None:
        """Fuse the readings with stamps up to `until`. Returns the `ESTIMATE` (1,), if any."""
        stop = len(self.keys) if until is None else bisect_left(self.keys, until + 1 << KEY_SHIFT)
        if stop > self._done:
            if self._done - self._checkpoints[-1][0] >= _CHECKPOINT_EVERY:
                self._checkpoints.append((self._done, self.memory.block.copy()))
            rows = b"".join(self._rows[self._done : stop])
            self._estimate, self._done = self._core.run(self.memory, rows)[-1:], stop
        return self._estimate

    def predict(self, stamp: int) -> AnyArray:
        """The `ESTIMATE` (1,) at a later stamp. The filter stays as it is."""
        self._spare.block[:] = self.memory.block
        return self._core.run(self._spare, bare_row(stamp, layout.PREDICTION))

    def let_go(self, before: int) -> None:
        """Readings with stamps below `before` need not be taken back any more."""
        count = bisect_left(self.keys, before << KEY_SHIFT)
        if count and (self.listener is not None or count >= self._done):
            self._fuse_for_good(count)
        kept = [each for each in self._checkpoints if each[0] > count]
        first = self._checkpoints[-len(kept) - 1]
        if dropped := first[0]:
            self.floor = self.keys[dropped - 1]
            del self.keys[:dropped], self._rows[:dropped]
            self._done -= dropped
            self._checkpoints = [(index - dropped, block) for index, block in (first, *kept)]

    def restart(self, estimate: AnyArray | None = None) -> None:
        """Forget all readings, and go on from `memory` as it is now."""
        self.keys.clear()
        self._rows.clear()
        self._done, self._estimate, self.floor = 0, estimate, -1
        self._checkpoints = [(0, self.memory.block.copy())]

    def _fuse_for_good(self, count: int) -> None:
        if self.listener is not None:
            self._rewind(0)
        if count > self._done:
            rows = b"".join(self._rows[self._done : count])
            estimates = self._core.run(self.memory, rows)
            self._estimate, self._done = estimates[-1:], count
            if self.listener is not None:
                self.listener(rows, estimates)
        self._checkpoints = [(count, self.memory.block.copy())]

    def _rewind(self, index: int) -> None:
        while self._checkpoints[-1][0] > index:
            self._checkpoints.pop()
        self._done, self.memory.block[:] = self._checkpoints[-1]
