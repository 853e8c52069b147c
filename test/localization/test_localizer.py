import math
from dataclasses import replace

import numpy as np
import pytest
from support.flat import (
    START,
    errors,
    feed,
    flat_map,
    lap,
    localizer,
    mounted,
    parameters,
    records,
    scan_at,
)

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import planar_to_pose, pose_to_planar
from estimation_nodes.localization import Localizer, LocalizerSettings
from estimation_nodes.readings import SECOND, Pose, Scan

PATH = lap(100)


def with_scans(made, change):
    return [
        (topic, at, change(each) if isinstance(each, Scan) else each) for topic, at, each in made
    ]


def start_pose(pose, stamp=0, frame="map", covariance=0.0):
    return Pose(stamp, frame, planar_to_pose(pose), np.full(36, covariance))


@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({}, 0.03),
        ({"refine_pose": False}, 0.15),
        ({"refine_pose": False, "laser_model_type": "beam"}, 0.15),
        (
            {
                "refine_pose": False,
                "laser_model_type": "likelihood_field_prob",
                "do_beamskip": True,
            },
            0.15,
        ),
        ({"refine_pose": False, "robot_model_type": "omnidirectional"}, 0.15),
        ({"robot_model_type": "differential", "resample_interval": 3}, 0.03),
    ],
)
def test_it_follows_drifting_odometry_with_an_honest_covariance(settings, bound):
    estimates = feed(localizer(PATH[0], **settings), records(PATH))
    off = errors(estimates, PATH)[10:]
    assert off.max() < bound
    spread = np.sqrt([each.covariance[0] + each.covariance[7] for each in estimates[10:]])
    assert (off < 3 * spread).all() and spread.max() < 8 * bound
    assert not any(each.lost for each in estimates)


def test_the_correction_takes_odometry_to_the_pose():
    made = records(PATH[:20])
    last = feed(localizer(PATH[0]), made)[-1]
    odometry = pose_to_planar(made[-2][2].transforms[0].pose)
    assert compose(last.correction, odometry) == pytest.approx(pose_to_planar(last.pose))


@pytest.mark.parametrize(
    "scanner",
    [
        {"mount": (0.1, 0.0, 0.2, math.pi, 0.0, 0.0)},
        {"first": 2.0, "last": -2.0},
        {"mount": (0.4, -0.3, 0.2, math.pi, 0.0, 2.0), "first": 0.0, "last": 4.0},
    ],
)
def test_any_mount_gives_the_same_path_within_a_cell(scanner):
    assert errors(feed(localizer(PATH[0]), records(PATH, **scanner)), PATH).max() < 0.05


def test_a_turned_map_is_as_good():
    turned = localizer(grid=flat_map(math.radians(30)), global_start=True)
    assert errors(feed(turned, records(PATH)), PATH)[10:].max() < 0.03


def test_ragged_scans_are_all_used():
    rng = np.random.default_rng(0)

    def spoil(scan):
        ranges = scan.ranges[: rng.integers(160, 181)].copy()
        ranges[rng.integers(160, size=40)] = rng.choice([np.nan, np.inf, -np.inf, 0.0], 40)
        return replace(scan, ranges=ranges if rng.random() < 0.9 else ranges * np.nan)

    estimates = feed(localizer(PATH[0]), with_scans(records(PATH), spoil))
    assert errors(estimates, PATH).max() < 0.05


def test_at_rest_a_rough_start_is_refined_and_the_cloud_survives():
    x, y, yaw = PATH[30]
    estimator, still = localizer((x + 0.3, y - 0.27, yaw + 0.1)), [PATH[30]] * 60
    estimates = feed(estimator, records(still))
    assert errors(estimates, still)[-1] < 0.03
    assert sum(each.updated for each in estimates) == 11
    assert len({each.pose for each in estimates[10:]}) == 1
    poses, _ = estimator.particles()
    assert len(np.unique(poses, axis=0)) > 100 and poses.std(axis=0)[:2].min() > 0.02

    estimator.request_update()
    assert [each.updated for each in feed(estimator, records(still)[-4:])] == [True, False]


def test_a_kidnap_is_flagged_within_five_updates_and_recovered():
    recovered = 0
    for seed in range(10):
        path = lap(30, 0.6 * seed) + lap(50, 0.6 * seed + 2.2 + 0.3 * seed)
        estimates = feed(localizer(path[0], random_seed=seed, search_positions=2000), records(path))
        assert not any(each.lost for each in estimates[:30])
        assert any(each.lost for each in [each for each in estimates[30:] if each.updated][:5])
        recovered += errors(estimates, path)[-1] < 0.1 and not estimates[-1].lost
    assert recovered >= 9


def test_a_robot_carried_off_at_rest_is_found_again():
    path = [PATH[0]] * 20 + [PATH[90]] * 80
    estimator = localizer(path[0])
    estimates = feed(estimator, records(path))
    assert errors(estimates, path)[-1] < 0.1
    assert not estimator.health.notices["lost"].active


def test_without_recovery_it_stays_lost_until_asked_to_search():
    path = lap(20) + lap(60, 3.0)
    estimator, made = localizer(path[0], auto_recovery=False), records(path)
    assert feed(estimator, made[:-40])[-1].lost
    assert estimator.health.notices["lost"].active and estimator.health.values["lost"] == 1
    estimator.start_globally()
    assert errors(feed(estimator, made[-40:]), path[-20:])[-1] < 0.05


def test_amcls_random_particles_appear_when_the_likelihood_falls():
    path = lap(20) + lap(25, 3.0)
    widths = []
    for slow, fast in [(0.0, 0.0), (0.001, 0.1)]:
        estimator = localizer(
            path[0], auto_recovery=False, recovery_alpha_slow=slow, recovery_alpha_fast=fast
        )
        clouds = [
            estimator.particles()[0] for each in records(path) if estimator.add(each[0], each[2])
        ]
        widths.append(max(np.ptp(cloud[:, 0]) for cloud in clouds[20:]))
    assert widths[0] < 6.0 < 10.0 < widths[1]


@pytest.mark.parametrize("first", [0, 60])
def test_a_third_of_the_beams_blocked_raises_no_flag(first):
    def block(scan):
        scan.ranges[first : first + 60] = 0.5
        return scan

    estimates = feed(localizer(PATH[0]), with_scans(records(PATH), block))
    assert not any(each.lost for each in estimates)
    assert errors(estimates, PATH).max() < 0.1
    assert np.median([each.fit for each in estimates]) == pytest.approx(2 / 3, abs=0.03)


def test_odometry_that_counts_reversing_as_forward_is_survived():
    path = PATH[:40] + PATH[40:10:-1]
    made = records(path, wheels=lambda step: (abs(step[0]), step[1], step[2]))
    assert errors(feed(localizer(path[0]), made), path).max() < 0.15


def test_a_reset_of_odometry_does_not_move_the_robot():
    steps = iter(range(1000))
    made = records(PATH, wheels=lambda step: (-40.0, 3.0, 2.0) if next(steps) == 50 else step)
    estimator = localizer(PATH[0])
    assert errors(feed(estimator, made), PATH).max() < 0.1
    assert "jumped by 40" in estimator.health.notices["odometry_jump"].message


def test_each_of_two_scanners_updates_the_filter():
    rear = (-0.2, 0.0, 0.2, 0.0, 0.0, math.pi)
    estimator, updated = localizer(PATH[0], still_updates=0), {"laser": 0, "rear": 0}
    estimator.add("/tf_static", mounted(rear, "rear"))
    poses = iter(PATH)
    for topic, stamp, reading in records(PATH):
        if estimates := estimator.add(topic, reading):
            pose = next(poses)
            estimates += estimator.add(topic, scan_at(pose, stamp, rear, frame="rear"))
            assert errors(estimates, [pose, pose]).max() < 0.05
            updated["laser"] += estimates[0].updated
            updated["rear"] += estimates[1].updated
    assert updated["laser"] == updated["rear"] > 15


def test_the_particle_count_follows_the_uncertainty():
    bounds = {"min_particles": 20, "max_particles": 5000, "pf_err": 0.02}
    sharp, vague = localizer(PATH[0], **bounds), localizer(PATH[0], independent_beams=0.2, **bounds)
    for estimator in (sharp, vague):
        feed(estimator, records(PATH[:40]))
    assert 20 < len(sharp.particles()[0]) < 0.5 * len(vague.particles()[0]) <= 2500


def test_after_a_reset_the_second_pass_repeats_the_first():
    estimator, made = localizer(), records(PATH[:40])
    estimator.add("initialpose", start_pose(PATH[0]))
    first = feed(estimator, made)
    estimator.reset()
    assert [each.pose for each in feed(estimator, made[1:])] == [each.pose for each in first]


def test_threads_do_not_change_the_result():
    many = {"min_particles": 20_000, "max_particles": 20_000}
    one, two = (feed(localizer(PATH[0], threads=n, **many), records(PATH[:3])) for n in (1, 2))
    assert one[-1].pose == two[-1].pose


def test_scans_are_counted_until_map_and_start_pose_have_come():
    estimator = Localizer(LocalizerSettings.from_parameters(parameters(first_map_only=True)))
    made = records(PATH[:41])
    assert feed(estimator, made[:21]) == []
    estimator.add("map", replace(flat_map(), resolution=0.0))
    assert "resolution" in estimator.health.notices["invalid:map"].message
    estimator.add("map", flat_map())
    estimator.add("map", replace(flat_map(), origin=(50.0, 0.0, 0.0)))
    assert feed(estimator, made[21:81]) == []
    assert estimator.health.input("/scan").dropped == {"no_map": 10, "no_start_pose": 30}
    assert estimator.health.input("map").dropped == {"invalid": 1, "first_map_only": 1}

    # The pose is four seconds old, and the robot has driven on.
    estimator.add("initialpose", start_pose(PATH[0], START))
    assert errors(feed(estimator, made[81:]), PATH[40:41])[0] < 0.1


@pytest.mark.parametrize("forget", [False, True])
def test_a_new_map_keeps_the_pose_unless_told_otherwise(forget):
    estimator, made = localizer(always_reset_initial_pose=forget), records(PATH[:20])
    estimator.add("initialpose", start_pose(PATH[0]))
    feed(estimator, made[:21])
    estimator.add("map", flat_map(0.3))
    assert len(feed(estimator, made[21:])) == (0 if forget else 10)


@pytest.mark.parametrize(
    "bad",
    [
        start_pose(PATH[0], frame="odom"),
        start_pose((math.nan, 0, 0)),
        start_pose(PATH[0], covariance=math.inf),
    ],
)
def test_a_bad_start_pose_is_refused_and_changes_nothing(bad):
    estimator, made = localizer(PATH[0]), records(PATH[:10])
    estimator.add("initialpose", bad)
    assert errors(feed(estimator, made), PATH[:10])[-1] < 0.05
    assert "start pose" in estimator.health.notices["invalid:initialpose"].message


@pytest.mark.parametrize("cell", [-1, 0, 100])
@pytest.mark.parametrize("covariance", [-1.0, 1e300])
def test_blank_maps_and_wild_starts_give_finite_poses(cell, covariance):
    estimator = localizer(grid=replace(flat_map(), cells=np.full((9, 9), cell, np.int8)))
    estimator.add("initialpose", start_pose((1e8, 0.0, 0.0), SECOND, covariance=covariance))
    last = feed(estimator, records(PATH[:8]))[-1]
    assert last.lost and np.isfinite([*last.pose, *last.covariance]).all()


@pytest.mark.parametrize(
    "wrong",
    [
        {"resample_interval": 0},
        {"min_particles": 3000},
        {"max_particles": 10**9},
        {"robot_model_type": "tank"},
        {"odom_frame_id": "/map"},
        {"laser_min_range": 200.0},
    ],
)
def test_a_wrong_setting_is_refused_by_name(wrong):
    with pytest.raises(SettingsError, match=next(iter(wrong))):
        LocalizerSettings.from_parameters(wrong)


def test_a_robot_that_drives_off_the_map_follows_its_odometry_and_is_not_moved_elsewhere():
    path, half = lap(140, phase=-1.3 * math.pi), flat_map()
    half.cells[:, 140:] = -1  # All beyond x = 5 m was never mapped.
    estimates = feed(localizer(path[0], half), records(path))
    assert min(each.fit for each in estimates) < 0.1
    assert not any(each.lost for each in estimates)
    positions = np.array([each.pose[:2] for each in estimates])
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.3
