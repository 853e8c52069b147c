"""Rates learned from counts: overall, or from place to place in a table of fixed size."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray

_CELL = 1.0
SLOTS = 65_521
_MIXERS = np.array([73_856_093, 19_349_663])
# Counts fade with this time constant in seconds, so that a changed scene is learned anew.
_MEMORY = 600.0
CELL_AREA = _CELL**2


def cells_of(positions: FloatArray, kinds: IntArray | int = 0) -> IntArray:
    """The slots of `positions` (n, 2 or more), apart for each of `kinds`. Far cells share slots."""
    indices = np.floor(positions[:, :2] / _CELL).astype(np.int64)
    return (indices @ _MIXERS + kinds * 83_492_791) % SLOTS


class Ratio:
    """A running quotient of two sums, which starts at `prior` with the weight `doubt`."""

    def __init__(self, prior: float, doubt: float, memory: float) -> None:
        self._above, self._below, self._memory = prior * doubt, doubt, memory

    def add(self, above: float, below: float) -> None:
        """Add to both sums. What lies `memory` of the lower sum back has faded."""
        kept = math.exp(-below / self._memory)
        self._above, self._below = kept * self._above + above, kept * self._below + below

    @property
    def value(self) -> float:
        """The quotient."""
        return float(self._above / self._below)


class Tally:
    """Sums of something over time: in `total`, and in each cell."""

    def __init__(self) -> None:
        self.total = 0.0
        self._cells = np.zeros(SLOTS)
        self._unfaded = 0.0

    def add(self, cells: IntArray, amounts: FloatArray) -> None:
        """Count `amounts` in `cells`."""
        np.add.at(self._cells, cells, amounts)
        self.total += float(amounts.sum())

    def __getitem__(self, cells: IntArray) -> FloatArray:
        return self._cells[cells]

    def fade(self, dt: float) -> float:
        """Let `dt` seconds pass. Returns the factor applied, which is 1 on most calls."""
        self._unfaded += dt
        if self._unfaded < _MEMORY / 50.0:
            return 1.0
        factor, self._unfaded = math.exp(-min(self._unfaded / _MEMORY, 1.0)), 0.0
        self._cells *= factor
        self.total *= factor
        return factor


def local_rate(
    events: FloatArray, exposure: FloatArray | float, overall: float, doubt: float
) -> FloatArray:
    """Events over exposure, under a gamma prior with the mean `overall`, worth `doubt` events."""
    return (events + doubt) / (exposure + doubt / overall)
