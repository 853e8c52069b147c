from dataclasses import replace

import numpy as np
import pytest
from support.drives import CORRIDOR, ROOM, outline_at, walls_along

from estimation_nodes.geometry.se2 import compose
from estimation_nodes.lidar.grid import OccupancyGrid
from estimation_nodes.lidar.matcher import match_scan

HOME = (0.0, 0.0, 0.0)
TRUTH = (0.313, -0.208, 0.4)
GUESS = (0.43, -0.3, 0.45)
LOOSE = np.eye(3)


def grid_of(walls, poses=(HOME,)):
    grid = OccupancyGrid(0.05)
    for pose in poses:
        grid.insert(pose, outline_at(pose, walls, beams=1440))
    return grid


def test_finds_the_pose_to_a_tenth_of_a_cell():
    match = match_scan(grid_of(ROOM), outline_at(TRUTH), GUESS, LOOSE)
    assert match.pose == pytest.approx(TRUTH, abs=0.005)
    assert match.fit > 0.9


def test_an_unmapped_obstacle_lowers_the_fit_and_not_the_accuracy():
    cluttered = np.vstack([ROOM, walls_along((-2.0, -1.5), (2.0, -1.5))])
    match = match_scan(grid_of(ROOM), outline_at(TRUTH, cluttered), GUESS, LOOSE)
    assert match.pose == pytest.approx(TRUTH, abs=0.005)
    assert match.fit < 0.75


def test_the_prior_holds_the_direction_that_a_corridor_leaves_open():
    match = match_scan(grid_of(CORRIDOR), outline_at(TRUTH, CORRIDOR), GUESS, 400 * LOOSE)
    assert match.pose == pytest.approx((GUESS[0], *TRUTH[1:]), abs=0.01)
    assert match.information[0, 0] < 0.003 * match.information[1, 1]


def test_the_far_side_of_a_thin_wall_does_not_attract():
    thin = walls_along((1.0, -5), (1.0, 5), (1.06, 5), (1.06, -5))
    grid = grid_of(thin, [HOME, (2.0, 0.0, 0.0)])
    assert abs(match_scan(grid, outline_at(HOME, thin), (0.05, 0.0, 0.0), LOOSE).pose[0]) < 0.005


def test_matches_against_a_finished_map_with_a_turned_origin():
    seen, shift = grid_of(ROOM).to_map(), (3.0, -1.0, 0.5)
    grid = OccupancyGrid.from_map(replace(seen, origin=compose(shift, seen.origin)))
    match = match_scan(grid, outline_at(TRUTH), compose(shift, GUESS), LOOSE)
    assert match.pose == pytest.approx(compose(shift, TRUTH), abs=0.025)


@pytest.mark.parametrize("guess", [GUESS, (1e15, 0.0, 0.0)])
def test_without_surfaces_the_guess_stands(guess):
    for grid in (OccupancyGrid(0.05), grid_of(ROOM + 500, [(500.0, 500.0, 0.0)])):
        match = match_scan(grid, outline_at(TRUTH), guess, LOOSE)
        assert (match.pose, match.fit) == (guess, 0.0)
