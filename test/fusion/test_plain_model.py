"""robot_localization's parameters and services, and the review of a set-up."""

import dataclasses
import math

import numpy as np
import pytest
from support.fusion_drive import (
    Drive,
    at,
    config,
    feed,
    make,
    notices,
    planar,
    pose,
    replayed,
    twist,
)

from estimation_nodes.errors import SettingsError
from estimation_nodes.readings import VelocityCommand

SPEEDS = {"twist0": "twist", "twist0_config": config("vx vy vyaw"), "two_d_mode": True}
POSES = {"pose0": "pose", "pose0_config": config("x y yaw"), "two_d_mode": True}


def driving(start, stop, speed=1.0):
    return [("twist", twist(step / 10, speed)) for step in range(10 * start, 10 * stop + 1)]


def test_nothing_comes_before_the_first_reading_which_is_copied():
    fusion = make(POSES, base_link_frame_output="chassis", publish_tf=False)
    assert fusion.estimate() is None and fusion.cycle(at(0.0)) is None
    fusion.add("pose", pose(0.0, 3.0, 4.0, -3.0, variance=0.25))
    output = fusion.cycle(at(0.0))
    assert planar(fusion) == pytest.approx((3.0, 4.0, -3.0))
    assert output.odometry.pose_covariance[[0, 7, 35]] == pytest.approx(0.25, rel=1e-3)
    assert (output.odometry.frame, output.odometry.child_frame) == ("odom", "chassis")
    assert output.transforms == [] and output.acceleration is None


def test_process_noise_is_a_rate_and_can_follow_the_speed():
    def growth(speed, **more):
        fusion = feed(make(SPEEDS, **more), [("twist", twist(0.0, speed, variance=1e-9))])
        return fusion.estimate(at(0.2)).pose_covariance[0]

    assert growth(2.0) == pytest.approx(0.05 * 0.2, rel=1e-4)
    assert growth(2.0, process_noise_scale=3.0) == pytest.approx(0.15 * 0.2, rel=1e-4)
    assert growth(2.0, dynamic_process_noise_covariance=True) == pytest.approx(0.04, rel=1e-4)
    assert growth(0.0, dynamic_process_noise_covariance=True) < 1e-8


def test_the_initial_state_is_used_or_reported():
    fusion = feed(make(SPEEDS, initial_state=[1, 2, 0, 0, 0, math.pi / 2] + [0] * 9), driving(0, 1))
    assert planar(fusion) == pytest.approx((1.0, 3.0, math.pi / 2), abs=1e-6)
    assert "3 values" in notices(make(SPEEDS, initial_state=[1, 2, 3]))["initial_state"]


def test_a_threshold_is_a_distance_not_squared_and_has_no_recovery():
    settings = POSES | {"pose0_rejection_threshold": 3.0, "process_noise_covariance": [0.0] * 15}
    for x, used in ((2.9, 2), (3.1, 1)):
        readings = [("pose", pose(0.0, variance=0.5)), ("pose", pose(0.1, x, variance=0.5))]
        assert feed(make(settings), readings).health.inputs["pose"].used == used
    jumped = [("pose", pose(0.1 * step, 50.0 * (step > 10))) for step in range(200)]
    assert planar(feed(make(settings), jumped))[0] == pytest.approx(0.0)
    assert planar(feed(make(settings, recover_from_lockout=True), jumped))[0] == pytest.approx(50.0)


def test_pose_and_twist_are_gated_each_on_its_own():
    readings = list(Drive(2.0).wheels())
    readings[-1] = "odom", dataclasses.replace(readings[-1][1], pose=pose(0, 90.0).pose)
    settings = {"odom0": "odom", "odom0_config": config("x y vx"), "two_d_mode": True}
    fusion = feed(make(settings, odom0_pose_rejection_threshold=5.0), readings)
    assert planar(fusion)[0] == pytest.approx(2.0, abs=0.01)
    assert fusion.health.inputs["odom"].used == len(readings)
    assert "outliers:odom0:position" in notices(fusion)


def test_commands_accelerate_within_their_limits_and_expire():
    settings = POSES | {"use_control": True, "control_timeout": 0.6}
    settings |= {"control_config": [True, False, False, False, False, True]}
    settings |= {"acceleration_limits": [1.3, 0, 0, 0, 0, 0.4], "acceleration_gains": [1] * 6}
    fusion = make(settings, deceleration_gains=[4] * 6, deceleration_limits=[9] * 6)
    assert ("cmd_vel", VelocityCommand, 1) in fusion.subscriptions
    feed(fusion, [("pose", pose(0.0)), ("cmd_vel", VelocityCommand(at(0.0), (5, 0, 0, 0, 0, 5)))])
    moving = fusion.estimate(at(0.5)).twist
    assert (moving[0], moving[5]) == pytest.approx((1.3 * 0.5, 0.4 * 0.5))
    assert fusion.estimate(at(1.0)).twist[0] < 0.1


def test_set_pose_clears_the_motion_and_drops_older_readings():
    fusion = feed(make(SPEEDS), driving(0, 2))
    assert not fusion.set_pose(pose(2.0, frame="nowhere")) and "set_pose" in notices(fusion)
    assert not fusion.set_pose(pose(2.0, math.nan))
    assert fusion.set_pose(pose(2.0, 5.0, 6.0, math.pi / 2, variance=0.3))
    assert planar(fusion) == pytest.approx((5.0, 6.0, math.pi / 2))
    assert fusion.estimate().twist[0] == 0.0
    assert fusion.estimate().pose_covariance[0] == pytest.approx(0.3)
    feed(fusion, driving(2, 4))
    assert fusion.health.inputs["twist"].dropped["before_set_pose"] == 1
    assert planar(fusion)[:2] == pytest.approx((5.0, 7.9), abs=0.05)


def test_toggle_freezes_the_estimate_and_keeps_publishing():
    fusion = feed(make(SPEEDS), driving(0, 1))
    assert not fusion.toggle(True) and fusion.toggle(False) and not fusion.toggle(False)
    frozen = feed(fusion, driving(2, 3)).cycle(at(3.0)).odometry
    assert (frozen.stamp, frozen.pose[0]) == (at(3.0), pytest.approx(1.0))
    assert fusion.health.inputs["twist"].dropped["switched_off"] == 11
    assert fusion.toggle(True)
    fusion.tick(at(5.0))
    assert planar(feed(fusion, driving(4, 5)))[0] == pytest.approx(2.0, abs=0.01)


def test_a_disabled_filter_waits_for_enable():
    fusion = feed(make(SPEEDS, disabled_at_startup=True), driving(0, 1))
    assert fusion.estimate() is None
    fusion.enable()
    assert planar(feed(fusion, driving(2, 3)))[0] == pytest.approx(1.0)


def test_amend_changes_a_reading_before_it_is_fused():
    fusion = make(SPEEDS)
    fusion.amend = lambda topic, each: dataclasses.replace(each, twist=(2.0, 0, 0, 0, 0, 0))
    assert planar(feed(fusion, driving(0, 1)))[0] == pytest.approx(2.0)


def test_unobserved_variables_are_listed_and_one_setting_constrains_them():
    settings = SPEEDS | {"twist0_config": config("vx vyaw")}
    free, held = (feed(make(settings, nonholonomic=on), driving(0, 30)) for on in (False, True))
    assert (
        "measures y " in notices(free)["unobserved"]
        and "nonholonomic" in notices(free)["unobserved"]
    )
    assert "unobserved" not in notices(held)
    assert held.estimate().twist_covariance[7] < 0.01 < 1.0 < free.estimate().twist_covariance[7]


def test_an_input_without_config_is_not_subscribed():
    fusion = make(SPEEDS, imu0="imu", odom0="odom", odom0_config=config("vx ax"))
    assert [topic for topic, _, _ in fusion.subscriptions] == ["odom", "twist"]
    assert {"idle:imu0", "absent:odom0"} <= notices(fusion).keys()


def test_two_absolute_sources_that_part_are_named_and_differential_ends_the_swing():
    readings = [("pose", pose(0.2 * step, 0.2 * step)) for step in range(200)]
    readings += [("other", pose(0.2 * step + 0.1, 0.22 * step + 0.11)) for step in range(200)]
    settings = POSES | {"pose1": "other", "pose1_config": config("x y")}
    fusion, recorder = replayed(settings, readings)
    assert {"absolute:pose0:pose1", "disagree:pose0:pose1"} <= notices(fusion).keys()
    assert np.diff(recorder.poses[:, 0]).min() < -0.5
    fusion, recorder = replayed(settings, readings, pose1_differential=True)
    assert not any(key.startswith(("absolute", "disagree")) for key in notices(fusion))
    assert np.diff(recorder.poses[:, 0]).min() >= 0.0


@pytest.mark.parametrize(
    "parameters, word",
    [
        ({"world_frame": "earth"}, "world_frame"),
        ({"map_frame": "odom"}, "three names"),
        ({"use_control": True}, "control_config"),
        ({"datum": [91, 0, 0]}, "datum"),
        ({"process_noise_covariance": [-1.0] * 15}, "process_noise_covariance"),
        ({"twist0_config": [True] * 12}, "twist0_config"),
        ({"twist2": "other"}, "twist1"),
    ],
)
def test_contradictions_are_refused_by_name(parameters, word):
    with pytest.raises(SettingsError, match=word):
        make(SPEEDS | parameters)
