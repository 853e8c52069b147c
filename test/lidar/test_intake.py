import math
from dataclasses import replace

import numpy as np
import pytest
from support.flat import START, link, mounted, scan_at

from estimation_nodes.geometry import TransformTree
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.health import Health
from estimation_nodes.lidar.intake import MAX_BEAMS, ScanIntake
from estimation_nodes.lidar.waiting import MAX_WAITING, TransformQueue
from estimation_nodes.readings import SECOND, Detections, Odometry

POSE = (3.0, 2.0, 0.3)
TENTH = SECOND // 10


def make(mount=(0.1, 0.0, 0.2, 0.0, 0.0, 0.0), **limits):
    health = Health()
    intake = ScanIntake(
        TransformTree(), health, odom_frame="odom", base_frame="base_link", **limits
    )
    if mount:
        intake.add("/tf_static", mounted(mount))
    return intake, health


def take(scan, mount=(0.1, 0.0, 0.2, 0.0, 0.0, 0.0), **limits):
    intake, health = make(mount, **limits)
    intake.add("/tf", link(START, POSE))
    return intake.add("scan", scan), health


@pytest.mark.parametrize(
    ("roll", "yaw", "first", "last"),
    [(math.pi, 0, -2, 2), (0, 0, 2, -2), (math.pi, 0, 2, -2), (0, 1, -3, 1), (math.pi, 1, -1, 3)],
)
def test_every_mount_gives_the_same_points_in_the_same_order(roll, yaw, first, last):
    (upright,), _ = take(scan_at(POSE, START))
    mount = (0.1, 0.0, 0.2, roll, 0.0, yaw)
    (other,), _ = take(scan_at(POSE, START, mount, first, last), mount)
    np.testing.assert_allclose(other.points, upright.points, atol=1e-5)
    assert other.origin == pytest.approx((0.1, 0.0))
    assert other.odometry == pytest.approx(POSE)


def test_ranges_are_read_as_rep_117_says():
    ranges = np.array([2.0, np.nan, 0.0, -np.inf, 0.01, np.inf, 20.0, 25.0], np.float32)
    (scan,), _ = take(replace(scan_at(POSE, START), angle_min=0.0, ranges=ranges))
    np.testing.assert_allclose(scan.points, [[2.1, 0.0]])
    assert len(scan.misses) == 3


def test_own_limits_tighten_those_of_the_scan():
    ranges = np.array([0.3, 2.0, 6.0], np.float32)
    (scan,), _ = take(replace(scan_at(POSE, START), ranges=ranges), min_range=0.5, max_range=5.0)
    assert (len(scan.points), len(scan.misses), scan.max_range) == (1, 1, 5.0)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            {"angle_min": 0.0, "angle_increment": 0.0, "range_min": 0.0, "range_max": 0.0},
            "empty_header",
        ),
        ({"stamp": 0, "frame": ""}, "empty_header"),
        ({"angle_increment": math.nan}, "empty_header"),
        ({"ranges": np.empty(0, np.float32)}, "no_beams"),
        ({"ranges": np.ones(MAX_BEAMS + 1, np.float32)}, "too_many_beams"),
    ],
)
def test_a_useless_scan_is_dropped_and_counted(change, reason):
    scans, health = take(replace(scan_at(POSE, START), **change))
    assert scans == []
    assert health.input("scan").dropped == {reason: 1}
    assert "'scan'" in health.notices["bad_scan:scan"].message


def test_an_upright_scan_plane_is_refused():
    _, health = take(scan_at(POSE, START), (0.0, 0.0, 0.0, 0.0, math.pi / 2, 0.0))
    assert health.input("scan").dropped == {"not_level": 1}


def test_backward_stamps_and_varying_beam_counts_lose_no_scan():
    intake, _ = make()
    for index, tenths in enumerate([0, 1, 9, 2, 3, 3, 12, 4]):
        stamp = START + tenths * TENTH
        intake.add("/tf", link(stamp, (float(index), 0.0, 0.0)))
        (scan,) = intake.add("scan", scan_at(POSE, stamp, beams=170 + 3 * index))
        assert (scan.odometry[0], len(scan.points)) == (index, 170 + 3 * index)


def test_a_scan_waits_for_the_transform_after_it():
    intake, _ = make()
    intake.add("/tf", link(START, (0.0, 0.0, 0.0)))
    assert intake.add("scan", scan_at(POSE, START + TENTH)) == []
    (scan,) = intake.add("/tf", link(START + 4 * TENTH, (1.0, 0.0, 0.0)))
    assert scan.odometry[0] == pytest.approx(0.25)


@pytest.mark.parametrize("offset", [3, 1_700_000_000])
def test_lasting_disagreement_of_stamps_gives_one_notice_with_frames_and_offset(offset):
    intake, health = make()
    for stamp in range(START, START + 3 * SECOND, TENTH):
        intake.add("/tf", link(stamp, POSE))
        assert intake.add("scan", scan_at(POSE, stamp + offset * SECOND, beams=5)) == []
    (notice,) = health.notices.values()
    assert notice.times_raised == 1
    assert "'odom' -> 'base_link'" in notice.message
    assert f"{offset - 1.1:.3f} s after" in notice.message
    intake.finish()
    assert health.input("scan").dropped == {"no_transform": 30}


def test_a_missing_mount_names_both_frames():
    intake, health = make(mount=None)
    intake.add("/tf", link(START, POSE))
    intake.add("scan", scan_at(POSE, START))
    assert intake.finish() == []
    cause = health.input("scan").values["transform_error"]
    assert "'laser'" in cause and "'base_link'" in cause


def test_odometry_comes_from_a_topic_where_tf_has_none():
    intake, health = make()
    zeros = np.zeros(36)
    of_laser = Odometry(
        START, "odom", "laser", planar_to_pose((1.1, 2.0, 0.0)), zeros, (0.0,) * 6, zeros
    )
    intake.add("scan", scan_at(POSE, START))
    assert intake.add("odom", replace(of_laser, pose=(math.nan,) * 7)) == []
    (scan,) = intake.add("odom", of_laser)
    assert scan.odometry == pytest.approx((1.0, 2.0, 0.0))
    assert health.input("odom").dropped == {"invalid_pose": 1}


def test_the_queue_takes_any_reading_and_stays_bounded_when_stamps_stand_still():
    tree, health = TransformTree(), Health()
    queue = TransformQueue(tree, health, "odom")
    for _ in range(MAX_WAITING + 10):
        queue.add("seen", Detections(START, "camera", np.zeros((0, 2))))
    assert health.input("seen").dropped == {"no_transform": 10}
    tree.add("odom", "camera", planar_to_pose((1.0, 0.0, 0.0)))
    ready = queue.release()
    assert len(ready) == MAX_WAITING and ready[0][2][0, 3] == 1.0
    assert not health.notices["no_transform:seen"].active
