"""Timing, frames and bad input."""

from dataclasses import replace

import numpy as np
import pytest
from support.landmark_world import START, STEP, ZEROS, drive, mount, odometry, replay, run_live

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose, pose_to_planar
from estimation_nodes.readings import Detections, Pose, Sightings
from estimation_nodes.slam.landmarks import LandmarkSettings


def delayed(records, seconds):
    return sorted(records, key=lambda each: each[1] + (each[0] == "detections") * seconds * 1e9)


def standing(reading, link, count=12):
    stamps = [START + index * STEP for index in range(count)]
    return [
        link,
        *(
            (topic, stamp, each)
            for stamp in stamps
            for topic, each in (
                ("odom", odometry(stamp, (0, 0, 0))),
                ("detections", replace(reading, stamp=stamp)),
            )
        ),
    ]


def test_sightings_that_arrive_late_or_early_give_the_same_map():
    records = drive(15.0).records
    for delay in (0.6, -0.6):
        slam = replay([records[0], *delayed(records[1:], delay)])
        assert slam.health.input("detections").used == 75
        assert slam.landmarks().positions == pytest.approx(
            replay(records).landmarks().positions, abs=0.03
        )


def test_sightings_beyond_the_delay_are_counted_and_explained():
    slam = replay(delayed(drive(15.0).records, 3.0))
    assert slam.health.input("detections").dropped["too_late"] > 50
    assert "max_delay" in slam.health.notices["dropped:detections"].message


def test_without_odometry_the_queue_stays_short_and_all_is_counted():
    slam = replay([each for each in drive(60.0).records if each[0] != "odom"])
    assert slam.health.input("detections").dropped == {"no_odometry": 300}


def test_the_correction_takes_odometry_to_the_pose():
    records = drive(10.0).records
    slam, poses = run_live(records)
    wheels = next(reading for topic, _, reading in reversed(records) if topic == "odom")
    assert compose(slam.correction, pose_to_planar(wheels.pose)) == pytest.approx(
        pose_to_planar(poses[-1].pose)
    )


def test_a_twist_holds_until_the_next_reading():
    def twist(second, speed, turn):
        reading = odometry(START + second * 10**9, (0, 0, 0))
        return (
            "odom",
            0,
            replace(reading, pose_covariance=ZEROS + 1e6, twist=(speed, 0, 0, 0, 0, turn)),
        )

    path, _ = replay([twist(0, 1.0, 0.0), twist(3, 0.0, 0.5), twist(5, 9.0, 9.0)]).final_estimate()
    assert path.poses == pytest.approx(np.array([[0, 0, 0], [3, 0, 0], [3, 0, 1]]), abs=0.02)


def test_a_camera_in_an_optical_frame_gives_level_positions_and_heights():
    camera = mount(pose=euler_to_pose(0.5, 0.0, 1.0, -np.pi / 2, 0.0, -np.pi / 2))
    seen = Detections(0, "laser", np.array([[1.0, -0.5, 4.0]]))
    landmarks = replay(standing(seen, camera), calibrate=False).landmarks()
    assert [*landmarks.positions[0], landmarks.heights[0, 0]] == pytest.approx([4.5, -1.0, 1.5])


def test_an_upside_down_sensor_is_mirrored():
    seen = Sightings(0, "laser", np.array([2.0]), np.array([np.pi / 2]))
    landmarks = replay(standing(seen, mount(pose=euler_to_pose(0, 0, 0, np.pi, 0, 0)))).landmarks()
    assert landmarks.positions[0] == pytest.approx([0.0, -2.0], abs=1e-6)


def test_without_a_mount_the_sensor_is_at_the_origin_and_it_says_so():
    world = drive(sensor=(0.0, 0.0, 0.0))
    slam = replay(world.records[1:])
    assert "body's origin" in slam.health.notices["no_mount:laser"].message
    assert slam.health.input("detections").used == 250
    assert world.error(slam.final_estimate()[0].poses) < 0.25


@pytest.mark.parametrize("method", ["ekf", "fastslam", "graph"])
def test_wild_readings_are_counted_and_do_no_harm(method):
    world, stamp = drive(20.0), START + 100 * STEP
    values = np.array([np.nan, np.inf, -1.0, 0.0, 1e300, 2.0, 3.0, 4.0])
    wild = [
        ("odom", odometry(stamp, (np.nan, 0, 0))),
        ("odom", odometry(stamp + 10**18, (0, 0, 0))),
        ("odom", odometry(0, (0, 0, 0))),
        ("detections", Sightings(stamp, "laser", values, values[::-1].copy())),
        ("detections", Sightings(stamp, "laser", values[-2:], values[-2:], np.array([77, 77]))),
        ("detections", Detections(stamp, "laser", np.empty((0, 3)))),
        ("detections", Sightings(0, "laser", values, values)),
        ("detections", Sightings(stamp + 10**18, "laser", values, values)),
    ]
    records = [*world.records[:153], *((t, 0, r) for t, r in wild), *world.records[153:]]
    slam = replay(records, method=method)
    assert slam.health.input("odom").dropped == {
        "invalid_pose": 1,
        "far_future": 1,
        "out_of_order": 1,
    }
    assert slam.health.input("detections").dropped == {"too_late": 1, "no_odometry": 1}
    assert slam.health.values["sightings_refused"] == 9
    assert world.error(slam.final_estimate()[0].poses) < 0.25


def test_odometry_that_restarts_elsewhere_is_no_motion():
    world = drive(20.0)
    records = [
        (
            t,
            s,
            replace(r, pose=(r.pose[0] + 500.0, *r.pose[1:]))
            if t == "odom" and s > START + 99 * STEP
            else r,
        )
        for t, s, r in world.records
    ]
    slam = replay(records)
    assert "odometry_leap" in slam.health.notices
    assert world.error(slam.final_estimate()[0].poses) < 0.25


def test_a_pose_in_the_map_frame_moves_the_robot():
    slam, _ = run_live([("odom", 0, odometry(START, (0, 0, 0)))])
    slam.add("initialpose", Pose(0, "elsewhere", planar_to_pose((9, 9, 0)), ZEROS))
    slam.add("initialpose", Pose(0, "map", planar_to_pose((5, 6, 1)), ZEROS))
    (pose,) = slam.add("odom", odometry(START + STEP, (0, 0, 0)))
    assert pose_to_planar(pose.pose) == pytest.approx((5, 6, 1))
    assert slam.health.input("initialpose").dropped == {"wrong_frame": 1}


def test_after_a_reset_the_same_readings_give_the_same_map():
    records = drive(5.0).records
    slam, _ = run_live(records)
    before = slam.landmarks().positions
    slam.reset()
    assert not len(slam.landmarks())
    for topic, _, reading in records[1:]:
        slam.add(topic, reading)
    assert np.array_equal(slam.landmarks().positions, before)


def test_live_memory_does_not_grow_with_time_or_clutter():
    slam, _ = run_live(
        drive(150.0, ids=False, clutter=2.0).records, method="fastslam", particles=10
    )
    assert len(slam._odometry.track.rows) < 100
    assert slam._method._slot_count < 200


def test_the_graph_refuses_a_known_map():
    with pytest.raises(SettingsError, match="ekf or fastslam"):
        LandmarkSettings(method="graph", known_map="landmarks.csv")
