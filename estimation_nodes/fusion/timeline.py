"""Which stamps belong to the run: not too late, and not from the future or another epoch."""

from collections import deque
from collections.abc import Callable

from estimation_nodes.readings import SECOND

DEFAULT_HISTORY = 10 * SECOND
_AHEAD = 3 * SECOND  # A stamp may be so far ahead of the clock, and waits.
_OTHER_EPOCH = 10 * SECOND
_PROOF = 2 * SECOND  # Stamps out of line must go on for this long, alone, to become the new line.
_MOST_SUSPECTS = 5000
_TICKS_OF_GRACE = 10

# (stamp, index of the input, packed reading)
Entry = tuple[int, int, bytes]


class Timeline:
    """Passes readings on to `accept`, or their input and a reason to `drop`.

    A stamp far from the newest one may be a fault, the end of a pause, or a bag that starts again.
    The driver's `clock` tells which. Without one, such readings are held until others tell.
    """

    def __init__(
        self,
        history: int,
        accept: Callable[[int, int, bytes], None],
        drop: Callable[[int, str], None],
        restart: Callable[[], None],
    ) -> None:
        self.history = history or DEFAULT_HISTORY
        self.clock: int | None = None
        self.newest: int | None = None
        self._jump = max(self.history, _AHEAD)
        self._accept, self._drop, self._restart = accept, drop, restart
        self._suspects: list[Entry] = []
        self._newest_of: dict[int, int] = {}
        self._early: deque[tuple[int, Entry]] = deque()
        self._accepted = self._ticks = 0

    def add(self, stamp: int, index: int, row: bytes) -> None:
        """Take a reading."""
        newest, clock = self.newest, self.clock
        if clock is not None and stamp > clock + _AHEAD:
            self._early.append((self._ticks, (stamp, index, row)))
            if len(self._early) > _MOST_SUSPECTS:
                self._drop(self._early.popleft()[1][1], "future_stamp")
        elif newest is None or stamp > newest:
            if newest is not None and stamp - newest > self._jump and clock is None:
                self._hold(stamp, index, row)
                return
            if self._suspects:
                self._dismiss()
            self.newest = self._newest_of[index] = stamp
            self._accepted += 1
            self._accept(stamp, index, row)
        elif newest - stamp <= self._jump:
            self._newest_of[index] = stamp
            self._accept(stamp, index, row)
        elif self._accepted < 3 or self._newest_of.get(index, stamp) - stamp > self._jump:
            self._hold(stamp, index, row)
        else:
            self._pass_on_stray(stamp, index, row)

    def tick(self, now: int) -> None:
        """Take the clock. It may have been behind, after a stall, so early readings get some ticks."""
        self.clock, self._ticks = now, self._ticks + 1
        for _ in range(len(self._early)):
            since, entry = self._early.popleft()
            if entry[0] <= now + _AHEAD:
                self.add(*entry)
            elif self._ticks - since < _TICKS_OF_GRACE:
                self._early.append((since, entry))
            else:
                self._drop(entry[1], "future_stamp")

    def flush(self) -> None:
        """No more readings are coming to tell. Those after a plausible pause are taken."""
        while self._early:
            self._drop(self._early.popleft()[1][1], "future_stamp")
        if self._suspects and 0 < self._suspects[0][0] - (self.newest or 0) < 600 * SECOND:
            self._believe()
        self._dismiss()

    def clear(self, newest: int | None = None) -> None:
        """Start a new line."""
        self._dismiss()
        self.newest, self._accepted = newest, 0
        self._newest_of.clear()

    def _hold(self, stamp: int, index: int, row: bytes) -> None:
        if self._suspects and abs(stamp - self._suspects[-1][0]) > 600 * SECOND:
            self._dismiss()
        self._suspects.append((stamp, index, row))
        span, count = stamp - self._suspects[0][0], len(self._suspects)
        if (span >= _PROOF and count >= 3) or count >= _MOST_SUSPECTS:
            self._believe()

    def _believe(self) -> None:
        suspects, self._suspects = sorted(self._suspects), []
        if suspects[0][0] < (self.newest or 0):
            self._restart()
        for stamp, index, row in suspects:
            self.newest = self._newest_of[index] = stamp
            self._accepted += 1
            self._accept(stamp, index, row)

    def _dismiss(self) -> None:
        for suspect in self._suspects:
            self._pass_on_stray(*suspect)
        self._suspects.clear()

    def _pass_on_stray(self, stamp: int, index: int, row: bytes) -> None:
        age = (self.newest or 0) - stamp
        if 0 <= age <= self._jump + _OTHER_EPOCH:
            self._accept(stamp, index, row)
        else:
            self._drop(index, "future_stamp" if age < 0 else "other_epoch")
