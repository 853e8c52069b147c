import math

import numpy as np
import pytest

from estimation_nodes.errors import TransformError
from estimation_nodes.geometry import TransformTree
from estimation_nodes.geometry.se3 import (
    IDENTITY_POSE,
    euler_to_pose,
    matrix_to_planar,
    planar_to_pose,
)
from estimation_nodes.readings import SECOND


@pytest.fixture
def tree():
    tree = TransformTree(history=10.0)
    tree.add("base", "laser", euler_to_pose(1, 0, 0, math.pi, 0, 0))
    tree.add("base", "gps", planar_to_pose((0, 2, 0)))
    tree.add("odom", "base", planar_to_pose((2, 0, -3.0)), 3 * SECOND)
    tree.add("odom", "base", planar_to_pose((0, 0, 3.0)), SECOND)
    return tree


def test_interpolates_the_short_way_round(tree):
    x, y, yaw = matrix_to_planar(tree.lookup("odom", "laser", 2 * SECOND))
    assert (x, y, abs(yaw)) == pytest.approx((0, 0, math.pi))


def test_looks_across_branches(tree):
    assert tree.lookup("laser", "gps") @ (0, 0, 0, 1) == pytest.approx([-1, -2, 0, 1])
    assert tree.newest_stamp("laser", "gps") is None
    assert tree.newest_stamp("odom", "gps") == 3 * SECOND


def test_errors_name_the_frames_and_the_offset(tree):
    with pytest.raises(
        TransformError, match=r"2\.000 s after the newest transform 'odom' -> 'base'"
    ):
        tree.lookup("odom", "laser", 5 * SECOND)
    assert tree.lookup("odom", "base", 5 * SECOND, tolerance=2.5)[0, 3] == 2
    with pytest.raises(TransformError, match="'camera' to frame 'base'"):
        tree.lookup("base", "camera")


def test_refuses_loops_and_bad_numbers(tree):
    assert not tree.add("laser", "odom", IDENTITY_POSE)
    assert not tree.add("base", "imu", (math.nan, 0, 0, 0, 0, 0, 1))
    assert not tree.add("base", "imu", (0.0,) * 7)
    assert set(tree.parents()) == {"laser", "gps", "base"}


def test_a_pinned_mount_outlasts_recorded_ones_and_a_reset(tree):
    tree.pin("base", "laser", planar_to_pose((5, 0, 0)))
    tree.add("base", "laser", IDENTITY_POSE, SECOND)
    tree.clear_moving()
    assert tree.lookup("base", "laser")[0, 3] == 5
    assert not tree.linked("odom", "base")


def test_old_samples_go_but_a_wild_stamp_removes_none(tree):
    for second in range(4, 100):
        tree.add("odom", "base", planar_to_pose((second, 0, 0)), second * SECOND)
    tree.add("odom", "base", IDENTITY_POSE, 10**18)
    assert np.isclose(tree.lookup("odom", "base", 92 * SECOND)[0, 3], 92)
    with pytest.raises(TransformError, match="before the oldest"):
        tree.lookup("odom", "base", 50 * SECOND)


def test_a_stamp_from_the_future_is_outvoted_but_stragglers_outvote_nothing(tree):
    tree.add("odom", "base", IDENTITY_POSE, 3600 * SECOND)
    for second in range(100, 106):
        tree.add("odom", "base", planar_to_pose((second, 0, 0)), second * SECOND)
    assert tree.newest_stamp("odom", "base") == 105 * SECOND

    for step in range(1, 10):
        tree.add("odom", "base", planar_to_pose((105, 0, 0)), 105 * SECOND + step)
        tree.add("odom", "base", IDENTITY_POSE, (10 + step) * SECOND)
    assert tree.lookup("odom", "base", 102 * SECOND)[0, 3] == 102
