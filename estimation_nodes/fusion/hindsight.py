"""How poor the fixes were at each time, as a smoother has found it, for the next pass."""

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.fusion import layout
from estimation_nodes.fusion.sensor_errors import HINDSIGHT, PASSING, PASSING_SHARE
from estimation_nodes.readings import SECOND

_REACH = 15.0  # s over which a large error's roughness fades, before and after it


class Hindsight:
    """Collects the smoothed passing errors of fixes, and writes their roughness into the rows."""

    def __init__(self, sensors: AnyArray) -> None:
        states = enumerate(sensors["gps_error"].tolist())
        self._states = {index: state + PASSING for index, state in states if state >= 0}
        self._noted: dict[int, list[tuple[IntArray, FloatArray]]] = {}
        self._roughness: dict[int, tuple[IntArray, FloatArray]] = {}

    def note(self, estimates: AnyArray, states: FloatArray) -> None:
        """Take the smoothed x (k, n) after some readings. Later readings come first."""
        for index, state in self._states.items():
            own = estimates["sensor"] == index
            sizes = np.mean(states[own, state : state + 2] ** 2, axis=1) / PASSING_SHARE
            self._noted.setdefault(index, []).append((estimates["stamp"][own], sizes))

    def learn(self) -> bool:
        """End a pass. True if some errors were so large that another is worth it."""
        noted, self._noted, self._roughness = self._noted, {}, {}
        for index, parts in noted.items():
            stamps, sizes = (np.concatenate(column[::-1]) for column in zip(*parts, strict=True))
            if len(sizes) and sizes.max() > 2.0:
                fade, logs = (stamps - stamps[0]) / (_REACH * SECOND), np.log(sizes + 1e-9)
                after = np.maximum.accumulate(logs + fade) - fade
                before = np.maximum.accumulate((logs - fade)[::-1])[::-1] + fade
                self._roughness[index] = stamps, np.exp(np.maximum(after, before))
        return bool(self._roughness)

    def apply(self, rows: bytes) -> bytes:
        """Packed readings, with what has been learned."""
        if not self._roughness:
            return rows
        records = np.frombuffer(rows, layout.ROW).copy()
        for index, (stamps, roughness) in self._roughness.items():
            own = records["sensor"] == index
            records["values"][own, HINDSIGHT] = np.interp(records["stamp"][own], stamps, roughness)
        return records.tobytes()
