import math

import numpy as np
import pytest
from support.drives import ROOM, cell_at, distances_to, occupied_points, outline_at

from estimation_nodes.errors import LimitError
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.outline import make_outline

HOME = (0.0, 0.0, 0.0)


def beam(x, y):
    return make_outline(np.array([[x, y]]))


def test_a_ray_frees_its_way_and_marks_its_end():
    grid = OccupancyGrid(0.1)
    grid.insert((1.05, 2.05, math.pi / 2), beam(3.0, 0.0))
    seen = grid.to_map()
    assert [cell_at(seen, 1.05, y) for y in (1.95, 2.05, 4.95, 5.05, 5.15)] == [-1, 0, 0, 100, -1]
    assert np.count_nonzero(seen.cells >= 0) == 31


def test_grows_in_every_direction_without_moving_what_it_holds():
    grid, places = OccupancyGrid(0.05), [(0, 0), (90, 3), (-70, -40), (5, 120)]
    for x, y in places:
        grid.insert((x + 0.025, y + 0.025, 0.0), beam(1.0, 0.0))
    found = sorted(occupied_points(grid.to_map()).tolist())
    assert found == pytest.approx(np.array(sorted(places)) + np.array([1.025, 0.025]))


def test_an_obstacle_that_left_is_cleared_and_counts_never_overflow():
    grid = OccupancyGrid(0.1)
    for distance in [1.05] * 300 + [2.05] * 700:
        grid.insert((0.0, 0.05, 0.0), beam(distance, 0.0))
    assert occupied_points(grid.to_map()) == pytest.approx(np.array([[2.05, 0.05]]))


def test_layers_equal_separate_grids_through_resampling():
    random, outline = np.random.default_rng(0), outline_at(HOME, beams=90)
    # Cells so small that a scan needs more tiles than a layer has spare.
    shared, histories = OccupancyGrid(0.02, layers=4), [[]] * 4
    for _ in range(6):
        poses, parents = random.normal(size=(4, 3)), random.integers(0, 4, 4)
        shared.insert(poses, outline, threads=2)
        shared.select(parents)
        histories = [[*histories[parent], poses[parent]] for parent in parents]
    for layer, history in enumerate(histories):
        alone = OccupancyGrid(0.02)
        for pose in history:
            alone.insert(pose, outline)
        assert np.array_equal(alone.to_map().cells, shared.to_map(layer=layer).cells)


def test_resampling_copies_no_tile_and_memory_stays_flat():
    grid, outline, sizes = OccupancyGrid(0.05, layers=10), outline_at(HOME), []
    for _ in range(40):
        grid.insert(np.zeros((10, 3)), outline)
        grid.select(np.full(10, 3))
        assert (grid.tables == grid.tables[0]).all()
        sizes.append(grid.mebibytes)
    assert sizes[-1] == sizes[5]


@pytest.mark.parametrize("wild", [(5e4, 5e4, 0.0), (1e30, 0.0, 0.0), (0.0, 0.0, math.nan)])
def test_a_wild_pose_is_refused_and_harms_nothing(wild):
    grid = OccupancyGrid(0.05)
    grid.insert(HOME, outline_at(HOME))
    with pytest.raises(LimitError):
        grid.insert(wild, outline_at(HOME))
    assert distances_to(ROOM, occupied_points(grid.to_map())).max() < 0.04
