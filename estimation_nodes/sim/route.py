"""A closed path, and how robot and people follow one."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import SettingsError

Point = tuple[float, float]


class Route:
    """A polygon, addressed by the distance along it in metres. Distances wrap around."""

    def __init__(self, corners: Sequence[Sequence[float]] | FloatArray) -> None:
        points = np.asarray(corners, dtype=float).reshape(-1, 2)
        steps = np.roll(points, -1, axis=0) - points
        lengths = np.hypot(*steps.T)
        kept = lengths > 1e-6
        self.length = float(lengths[kept].sum())
        if self.length < 2.0:
            raise SettingsError("a route must be at least 2 m long, there and back")
        self.corners = points[kept]
        self._starts = (np.cumsum(lengths[kept]) - lengths[kept]).tolist()
        self._sides = np.column_stack([self.corners, steps[kept] / lengths[kept, None]]).tolist()

    def point(self, distance: float) -> Point:
        """The place at `distance`."""
        return self.pose(distance)[:2]

    def pose(self, distance: float) -> tuple[float, float, float]:
        """The place at `distance`, and the heading of the side that it lies on."""
        distance %= self.length
        index = bisect_right(self._starts, distance) - 1
        x, y, dx, dy = self._sides[index]
        along = distance - self._starts[index]
        return x + along * dx, y + along * dy, math.atan2(dy, dx)


class Follower:
    """Leads along a route by a point that stays `lead` metres ahead and never goes back."""

    def __init__(self, route: Route, distance: float, lead: float) -> None:
        self.route = route
        self.distance = distance
        # On a route that fits inside the lead, the point would run round for ever.
        self._lead = min(lead, float(np.ptp(route.corners, axis=0).max()) / 4.0)

    def target(self, x: float, y: float) -> Point:
        """The point to head for from (x, y)."""
        while True:
            target = self.route.point(self.distance)
            short = self._lead - math.hypot(target[0] - x, target[1] - y)
            if short < 1e-3:
                return target
            self.distance += short
