"""Submaps: small grids of consecutive keyframes. They are drawn when needed and soon forgotten."""

from collections import OrderedDict
from functools import cached_property

import numpy as np

from estimation_nodes.geometry.se2 import Pose2, between
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.graph.search import SearchRaster

# These bound a submap's memory, whatever the scanner's range and the map's resolution.
_KEPT, _RANGE, _FINEST = 24, 40.0, 0.025
_MARGIN = 4
_FARTHEST_MARGIN = 5.0
# Grazing rays wear walls down, and the search must still see those.
_OCCUPIED = 0.1


class Submap:
    """`grid` is in a frame of its own, in which the keyframes had `poses` when it was drawn."""

    def __init__(self, graph: KeyframeGraph, keyframes: list[int], resolution: float) -> None:
        centre = graph.pose(keyframes[len(keyframes) // 2])
        self.poses: dict[int, Pose2] = {key: between(centre, graph.pose(key)) for key in keyframes}
        self.grid = OccupancyGrid(resolution)
        for key, pose in self.poses.items():
            self.grid.insert(pose, cropped(graph.outlines[key]))

    @cached_property
    def raster(self) -> SearchRaster:
        """For the wide search."""
        return SearchRaster(self.grid.to_map(_OCCUPIED))


class Submaps:
    """The submaps of a graph, by the number in its keyframes."""

    def __init__(self, graph: KeyframeGraph, resolution: float) -> None:
        self._graph, self._resolution = graph, max(resolution, _FINEST)
        self._drawn: OrderedDict[int, Submap] = OrderedDict()

    def __getitem__(self, number: int) -> Submap:
        if number not in self._drawn:
            self._drawn[number] = Submap(self._graph, self._keyframes(number), self._resolution)
            if len(self._drawn) > _KEPT:
                self._drawn.popitem(last=False)
        self._drawn.move_to_end(number)
        return self._drawn[number]

    def _keyframes(self, number: int) -> list[int]:
        """Its own, and the few before them that lie near, which have seen what is behind."""
        first, end = np.searchsorted(self._graph.keyframes["submap"], [number, number + 1]).tolist()
        positions = self._graph.poses[:, :2]
        before = np.arange(max(first - _MARGIN, 0), first)
        near = np.hypot(*(positions[before] - positions[first]).T) < _FARTHEST_MARGIN
        return [*before[near].tolist(), *range(first, end)]


def cropped(outline: Outline) -> Outline:
    """The part of `outline` that submaps hold."""
    near, clear = np.hypot(*outline.points.T) < _RANGE, np.hypot(*outline.clear.T) < _RANGE
    return Outline(
        outline.points[near], outline.normals[near], outline.origin, outline.clear[clear]
    )
