import math

import numpy as np
import pytest
from support.drives import CORRIDOR, ROOM, outline_at

from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.slam.graph.consensus import Closure, Consensus, View
from estimation_nodes.slam.graph.frontend import Leg
from estimation_nodes.slam.graph.keyframes import KeyframeGraph
from estimation_nodes.slam.graph.path import ScanPath
from estimation_nodes.slam.graph.search import SearchRaster
from estimation_nodes.slam.graph.settings import GraphSettings

ORIGIN = (0.0, 0.0, 0.0)


def search(walls, pose, turn=math.pi):
    grid = OccupancyGrid(0.05)
    for x in (-2.0, 0.0, 2.0, 4.0, 6.0):
        grid.insert((x, 0.0, 0.0), outline_at((x, 0.0, 0.0), walls, 1440))
    points, corner = outline_at(pose, walls, 120).points, np.array([8.0, 8.0])
    return SearchRaster(grid.to_map(0.1)).search(points, -corner, corner, 0.0, turn)


@pytest.mark.parametrize("pose", [(4.3, 3.1, 2.9), (-2.2, -1.0, -1.0)])
def test_search_finds_a_pose_metres_away_at_any_heading(pose):
    found = search(ROOM, pose)
    assert math.dist(found[:2], pose[:2]) < 0.3
    assert found[2] == pytest.approx(pose[2], abs=0.06)


def test_search_refuses_a_place_outside_its_window_and_an_ambiguous_one():
    assert search(ROOM, (4.3, 3.1, 1.0), turn=0.2) is None
    assert search(CORRIDOR, (1.0, 0.0, 0.0), turn=0.2) is None


def views_until_confirmed(shifts, slack):
    """The robot drives along x, and each view's closure says that it is `shifts[k]` to the left."""
    graph = KeyframeGraph()
    graph.add_keyframe(0, ORIGIN, None)
    consensus = Consensus(graph, GraphSettings())
    for number, shift in enumerate(shifts, 1):
        view = View(number, 0, (0.5 * number, 0.0, 0.0), np.zeros((3, 3)), None)
        closure = Closure(0, view, (0.5 * number, shift, 0.0), np.eye(3), slack)
        if consensus.add([closure], view):
            return number
    return None


@pytest.mark.parametrize(
    ("shifts", "slack", "views"),
    [
        ([2.0] * 20, 300.0, 3),
        ([2.0] * 20, 100.0, 6),
        ([2.0] * 20, 20.0, 13),
        ([2.0] * 10, 20.0, None),
        ([2.0, -2.0] * 10, 300.0, None),
        ([-2.0, 1.0, 2.0, 2.0, 2.0], 300.0, 5),
    ],
)
def test_the_less_plausible_a_closure_the_more_must_agree(shifts, slack, views):
    assert views_until_confirmed(shifts, slack) == views


def test_a_limited_path_is_thinned_and_follows_its_keyframes():
    path = ScanPath(limit=100)
    for stamp in range(1000):
        path.add(stamp, 0, Leg((stamp / 1000, 0.0, 0.0), np.eye(3), way=stamp / 1000))
    path.end_leg(1, (-1.0, 0.0, 0.0), 1.0)
    resolved = path.resolve(np.array([ORIGIN, (2.0, 0.0, 0.0)]), np.zeros((2, 3, 3)))
    assert 50 <= len(resolved.stamps) <= 100
    assert resolved.stamps[[0, -1]].tolist() == [0, 999]
    np.testing.assert_allclose(resolved.poses[:, 0], resolved.stamps / 500)
