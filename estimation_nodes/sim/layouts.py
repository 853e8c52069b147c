"""The built-in worlds. In each, the robot starts at the origin and faces east."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimation_nodes.sim.route import Point, Route
from estimation_nodes.sim.world import Floor, World, draw_grid

Line = Sequence[Point]


@dataclass(frozen=True)
class Layout:
    """`walls` are open lines; `route` and `walks` close by themselves. Places are in metres."""

    walls: list[Line]
    landmarks: Line
    route: Line
    walks: list[Line]
    resolution: float = 0.05

    def build(self) -> World:
        """The world, with its map."""
        sides = [(*start, *end) for line in self.walls for start, end in pairwise(line)]
        walls, landmarks = np.array(sides, dtype=float), np.array(self.landmarks, dtype=float)
        floor = Floor(draw_grid(walls, landmarks, self.route[0], self.resolution))
        return World(walls, landmarks, floor, Route(self.route), tuple(map(Route, self.walks)))


def _closed(*corners: Point) -> Line:
    return [*corners, corners[0]]


def _box(left: float, bottom: float, right: float, top: float) -> Line:
    return _closed((left, bottom), (right, bottom), (right, top), (left, top))


# fmt: off
LAYOUTS = {
    "courtyard": Layout(
        walls=[
            _closed((-6, -4), (4, -4), (4, -5.5), (9, -5.5), (9, -4), (22, -4), (22, 10), (18, 14),
                    (2, 14), (2, 15.5), (-6, 15.5)),
            _closed((1, 3), (5, 3), (5, 5), (3, 5), (3, 7), (1, 7)),
            _closed((11.5, 4), (13.5, 3), (15, 5.5), (13, 7), (11.2, 6)),
            _box(-6, 4, -5, 6),
            _box(13, -4, 15, -3.2),
        ],
        landmarks=[(-4.5, -2.8), (2, -3), (7, -4.2), (11.5, -3), (17, -3), (21, 0.5), (21, 6),
                   (17.5, 13), (12, 13), (6, 13), (0, 14), (-5, 10), (-5, 1.5), (4.5, 6.5),
                   (15, 7.2), (11, 2.8)],
        route=[(0, 0), (8, 0), (8, 10), (18, 10), (18, 0), (8, 0), (8, 10), (-2, 10), (-2, 0)],
        walks=[
            [(6.4, 1.6), (6.4, 8.4), (-0.4, 8.4), (-0.4, 1.6)],
            [(12, -1.6), (-3.6, -1.6), (-3.6, 11.6), (19.6, 11.6), (19.6, -1.6)],
            [(9.6, 1.5), (16.5, 1.5), (16.5, 8.5), (9.6, 8.5)],
            [(19.6, 11.2), (-3.4, 11.8), (-3.8, -1.8), (19.8, -1.8)],
        ],
    ),
    "office": Layout(
        walls=[
            _box(-3.5, -5, 15.5, 9.5),
            _closed((-0.5, 1.5), (4, 1.5), (4, 2.5), (6, 2.5), (6, 1.5), (10.5, 1.5), (10.5, 6.5),
                    (2, 6.5), (2, 5.5), (-0.5, 5.5)),
            [(-3.5, -1.5), (-1, -1.5)], [(0, -1.5), (5, -1.5)], [(6, -1.5), (11, -1.5)],
            [(12, -1.5), (15.5, -1.5)], [(2.5, -1.5), (2.5, -5)], [(8.5, -1.5), (8.5, -5)],
            [(13.5, 1), (15.5, 1)], [(13.5, 5), (15.5, 5)],
            _box(-3, -4.5, -1.4, -3.7), _box(4, -4.2, 6.5, -3.2), _box(14.3, 7, 15.5, 9.5),
        ],
        landmarks=[(-3.1, -1.1), (5, 2.1), (14, -0.8), (14.5, 3), (13.6, 9), (0.8, 6.1),
                   (-3.1, 9.1), (10.5, -3.5)],
        route=[(0, 0), (12, 0), (12, 8), (-2, 8), (-2, 0)],
        walks=[
            [(8, 0.8), (-1.2, 0.8), (-1.2, 7.2), (11.2, 7.2), (11.2, 0.8)],
            [(4, -0.8), (12.8, -0.8), (12.8, 8.8), (-2.8, 8.6), (-2.8, -0.6)],
        ],
    ),
    "field": Layout(
        walls=[_box(-20, -15, 80, 55), _box(10, 8, 22, 16), _box(42, 26, 50, 32)],
        landmarks=[(x + 0.07 * y, y) for y in (-5, 5, 35, 45) for x in range(-4, 60, 12)]
        + [(x, y) for x in (-15, 24, 36, 66) for y in (12, 20, 28)],
        route=[(0, 0), (30, 0), (30, 40), (60, 40), (60, 0), (30, 0), (30, 40), (-9, 40), (-9, 0)],
        walks=[[(12, 2), (27, 2), (27, 18), (5, 18), (5, 2)], [(40, -2.5), (-5, -2.5), (15, -3.5)]],
        resolution=0.1,
    ),
}
# fmt: on
