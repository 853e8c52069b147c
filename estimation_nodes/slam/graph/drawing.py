"""The occupancy grid of a whole graph."""

import numpy as np

from estimation_nodes.errors import LimitError
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.readings import GridMap
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.settings import SlamSettings

_USUAL_RANGE = 5.0


class Drawing:
    """Adds new keyframes to the grid, and starts again only when old ones have moved by a cell."""

    def __init__(self, settings: SlamSettings, health: Health) -> None:
        self._grid = OccupancyGrid(settings.resolution, max_mebibytes=settings.max_map_memory)
        self._threshold, self._health = settings.occupied_threshold, health
        self.clear()

    def clear(self) -> None:
        """Have the next map drawn afresh."""
        self._grid.clear()
        self._drawn = np.empty((0, 3))

    def of(self, graph: KeyframeGraph) -> GridMap:
        """The map of `graph`, which has at least the keyframes that it had last time."""
        x, y, turn = (graph.poses[: len(self._drawn)] - self._drawn).T
        if (
            np.hypot(x, y) + 2.0 * _USUAL_RANGE * np.abs(np.sin(turn / 2)) > self._grid.resolution
        ).any():
            self.clear()
        for keyframe in range(len(self._drawn), len(graph)):
            try:
                self._grid.insert(graph.pose(keyframe), graph.outlines[keyframe])
            except LimitError as error:
                self._health.report("not_drawn", f"Keyframes are not drawn: {error}.", Level.ERROR)
        self._drawn = np.vstack([self._drawn, graph.poses[len(self._drawn) :]])
        return self._grid.to_map(self._threshold)
