"""A world from an occupancy grid: its walls, and a tour through its free space."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import InputError
from estimation_nodes.readings import GridMap
from estimation_nodes.sim.route import Route
from estimation_nodes.sim.world import OCCUPIED, Floor, World

_CLEARANCE = 0.4
_PLANNING_CELL = 0.15
_TOUR_STOPS = 4
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))


def world_from_grid(grid: GridMap, route: Route | None) -> World:
    """Without `route`, the robot tours the largest free area from its place nearest the origin."""
    floor = Floor(grid)
    route = route or _tour(floor)
    walks = (Route(route.corners[::-1]), route)
    return World(_walls(floor), np.empty((0, 2)), floor, route, walks)


def _neighbours(mask: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The cells (n, 2) of `mask` as row and column, and the indices of each pair that touches."""
    cells = np.argwhere(mask)
    numbers = np.full(np.add(mask.shape, 2), -1, dtype=np.int32)
    numbers[1:-1, 1:-1][mask] = np.arange(len(cells))
    others = np.concatenate([numbers[tuple((cells + step + 1).T)] for step in _NEIGHBOURS])
    own = np.tile(np.arange(len(cells)), len(_NEIGHBOURS))
    return cells, own[others >= 0], others[others >= 0]


def _walls(floor: Floor) -> FloatArray:
    """Lines between the centres of touching cells on the surface of what is occupied."""
    occupied = floor.grid.cells > OCCUPIED // 2
    cells, first, second = _neighbours(occupied & ~ndimage.binary_erosion(occupied))
    centres = floor.centres(*cells.T)
    alone = np.delete(centres, np.union1d(first, second), axis=0)
    half = floor.grid.resolution / 2.0
    crosses = [np.hstack([alone - arm, alone + arm]) for arm in ((half, 0.0), (0.0, half))]
    return np.vstack([np.hstack([centres[first], centres[second]]), *crosses])


def _tour(floor: Floor) -> Route:
    stride = max(1, round(_PLANNING_CELL / floor.grid.resolution))
    clearances = floor.clearances[::stride, ::stride]
    regions, count = ndimage.label(clearances >= _CLEARANCE)
    sizes = np.bincount(regions.ravel())[1:]
    if not count or sizes.max() < 50:
        raise InputError(f"the map has no free area to drive in, {_CLEARANCE} m from its walls")
    cells, first, second = _neighbours(regions == 1 + sizes.argmax())
    places = floor.centres(*(cells * stride).T)
    # Steps near a wall cost more, which keeps the tour in the middle of corridors.
    cost = 1.0 + 1.0 / clearances[tuple(cells.T)] ** 2
    lengths = np.hypot(*(places[first] - places[second]).T) * (cost[first] + cost[second])
    graph = sparse.csr_matrix((lengths, (first, second)), shape=(len(cells), len(cells)))

    stops = [int(np.hypot(*places.T).argmin())]
    for _ in range(_TOUR_STOPS):
        distances = csgraph.dijkstra(graph, directed=False, indices=stops, min_only=True)
        stops.append(int(distances.argmax()))
    path = []
    for here, goal in pairwise([*stops, stops[0]]):
        _, towards = csgraph.dijkstra(graph, directed=False, indices=goal, return_predecessors=True)
        while here != goal:
            path.append(here)
            here = towards[here]
    return Route(places[path[::2]])
