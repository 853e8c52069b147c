"""What all three methods must do, on a simulated drive."""

from dataclasses import replace

import numpy as np
import pytest
from support.landmark_world import START, STEP, drive, replay, run_live

from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.readings import Detections, Sightings

METHODS = ("ekf", "fastslam", "graph")
every_method = pytest.mark.parametrize("method", METHODS)
filters = pytest.mark.parametrize("method", METHODS[:2])


def planar(poses):
    return np.array([pose_to_planar(pose.pose) for pose in poses])


@every_method
@pytest.mark.parametrize("ids", [True, False])
def test_it_maps_each_landmark_once_among_clutter(method, ids):
    world = drive(ids=ids, clutter=0.5, turn_scale=1.05)
    path, landmarks = replay(world.records, method=method).final_estimate()
    assert len(path.poses) == len(world.poses)
    assert world.error(path.poses) < 0.25
    assert len(landmarks) == 24
    assert world.map_errors(landmarks).max() < 0.5
    if ids:
        assert np.abs(landmarks.positions - world.points[landmarks.ids, :2]).max() < 0.5


@every_method
def test_live_poses_follow_the_robot(method):
    world = drive(ids=False, turn_scale=1.05)
    slam, poses = run_live(world.records, method=method)
    assert [pose.stamp for pose in poses] == [START + k * STEP for k in range(len(world.poses))]
    assert world.error(planar(poses)) < 0.25
    assert world.map_errors(slam.landmarks()).max() < 0.5


@every_method
def test_a_wrong_identity_at_first_sight_is_put_right(method):
    world = drive()
    lie = Sightings(START, "laser", np.array([2.0]), np.array([0.0]), np.array([6]))
    records = [*world.records[:2], ("detections", START, lie), *world.records[2:]]
    _, landmarks = replay(records, method=method).final_estimate()
    assert np.linalg.norm(landmarks.positions[6] - world.points[6, :2]) < 0.5


@every_method
def test_something_that_stood_still_and_left_is_dropped(method):
    world, records = drive(90.0, ids=False, sensor=(0.0, 0.0, 0.0)), []
    for topic, stamp, reading in world.records:
        index = (stamp - START) // STEP
        if topic == "detections" and index < 14:
            x, y, yaw = world.poses[index]
            person = complex(2.0 - x, 1.5 - y) * np.exp(-1j * yaw)
            ranges = np.append(reading.ranges, abs(person))
            reading = replace(
                reading, ranges=ranges, bearings=np.append(reading.bearings, np.angle(person))
            )
        records.append((topic, stamp, reading))
    assert world.map_errors(replay(records[:24], method=method).landmarks()).max() > 1.0
    assert world.map_errors(replay(records, method=method).landmarks()).max() < 0.5


@every_method
def test_landmarks_have_heights_if_their_sightings_do(method):
    world = drive(in_3d=True)
    _, landmarks = replay(world.records, method=method).final_estimate()
    assert landmarks.heights[:, 0] == pytest.approx(world.points[:, 2], abs=0.05)


def test_landmarks_above_each_other_stay_apart():
    def with_twins(reading):
        return replace(
            reading,
            positions=np.vstack([reading.positions, reading.positions + np.array([0, 0, 1.5])]),
        )

    world = drive(in_3d=True, ids=False)
    records = [
        (t, s, with_twins(r) if isinstance(r, Detections) else r) for t, s, r in world.records
    ]
    _, landmarks = replay(records, method="graph").final_estimate()
    expected = np.sort(np.append(world.points[:, 2], world.points[:, 2] + 1.5))
    assert np.sort(landmarks.heights[:, 0]) == pytest.approx(expected, abs=0.06)


@filters
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("start", [(0.3, -0.3, 0.1), (40.0, 7.0, 2.0)])
def test_in_a_known_map_it_only_localises_from_any_start(method, ids, start):
    world = drive(20.0, ids=ids, clutter=0.3)
    slam, poses = run_live(world.records, world.known, method=method, initial_pose=start)
    assert world.error(planar(poses[-100:])) < 0.1
    assert np.array_equal(slam.landmarks().positions, world.known.positions)


@every_method
def test_a_kidnapped_robot_finds_itself_by_identities(method):
    world = drive(60.0, kidnap_at=45.0)
    slam = replay(world.records, method=method)
    path, landmarks = slam.final_estimate()
    assert slam.health.values["relocations"] == 1
    assert world.error(path.poses[-130:]) < 0.3
    assert world.map_errors(landmarks).max() < 0.5


def test_the_ekf_is_as_uncertain_as_it_says():
    errors = []
    for seed in range(12):
        world = drive(80.0, seed=seed)
        _, poses, covariances = replay(world.records).online_estimate()
        error = poses[-1] - world.poses[-1]
        error[2] = (error[2] + np.pi) % (2 * np.pi) - np.pi
        errors.append(error @ np.linalg.solve(covariances[-1], error))
    assert 1.0 < np.mean(errors) < 5.5  # Chi-squared with three degrees of freedom has mean 3.


def test_the_ekf_never_learns_the_heading_of_the_whole_map():
    """A plain EKF would: that is its overconfidence."""
    world = drive(100.0)
    blind_start = [
        each for each in world.records if each[0] != "detections" or each[1] >= START + 100 * STEP
    ]
    stamps, _, covariances = replay(
        blind_start, calibrate=False, adapt_noise=False
    ).online_estimate()
    variances = covariances[stamps >= START + 100 * STEP, 2, 2]
    assert variances.min() >= variances[0] * 0.9999


def test_systematic_errors_are_learnt():
    world = drive(120.0, speed_scale=0.93, turn_scale=1.1, half_view=0.65, depth=True, noise=0.4)
    values = replay(world.records).health.values
    assert values["learnt_speed_scale"] == pytest.approx(1 / 0.93 - 1, abs=0.03)
    assert values["learnt_range_is_depth"] == pytest.approx(1.0, abs=0.15)
    turn = values["learnt_turn_scale"] + values["learnt_turn_per_meter"] / 0.157
    assert turn == pytest.approx(1 / 1.1 - 1, abs=0.03)


@pytest.mark.parametrize("noise", [0.5, 3.0])
def test_the_sensors_noise_is_learnt(noise):
    values = replay(drive(noise=noise).records).health.values
    assert values["learnt_range_noise"] == pytest.approx(0.03 * noise, rel=0.2)
    assert values["learnt_bearing_noise"] == pytest.approx(0.015 * noise, rel=0.2)


def test_a_full_ekf_says_so_and_the_graph_keeps_what_it_forgets():
    world = drive()
    slam = replay(world.records, max_landmarks=16)
    assert 14 <= len(slam.landmarks()) <= 16
    assert "max_landmarks" in slam.health.notices["map_full"].message
    _, landmarks = replay(world.records, method="graph", max_landmarks=16).final_estimate()
    assert len(landmarks) == 24
    assert world.map_errors(landmarks).max() < 0.4


def test_a_live_graph_folds_its_past_and_keeps_its_map():
    world = drive(90.0)
    slam, poses = run_live(world.records, method="graph", max_keyframes=30)
    assert len(slam._method._keyframes) < 30
    assert world.error(planar(poses)) < 0.25
    assert world.map_errors(slam.landmarks()).max() < 0.4


def test_fastslam_repeats_with_its_seed():
    records = drive(10.0, ids=False).records
    maps = [replay(records, method="fastslam", seed=seed).landmarks() for seed in (1, 1, 2)]
    assert np.array_equal(maps[0].positions, maps[1].positions)
    assert not np.array_equal(maps[0].positions, maps[2].positions)


@every_method
def test_a_slip_of_the_wheels_far_beyond_the_noise_leaves_the_map_whole(method):
    world, records = drive(60.0), []
    for topic, stamp, reading in world.records:
        if topic == "odom" and stamp > START + 450 * STEP:
            reading = replace(reading, pose=(reading.pose[0] + 0.8, *reading.pose[1:]))
        records.append((topic, stamp, reading))
    path, landmarks = replay(records, method=method).final_estimate()
    assert len(landmarks) == 24
    assert world.map_errors(landmarks).max() < 0.5
    assert world.error(path.poses[-100:]) < 0.3
