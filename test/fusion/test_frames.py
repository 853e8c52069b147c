"""Mounts, conventions, and the transforms that are broadcast."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.fusion_drive import (
    DATUM,
    GRAVITY,
    ROVER,
    WHEELS,
    Drive,
    at,
    config,
    feed,
    imu,
    in_order,
    make,
    mount,
    notices,
    planar,
    pose,
    replayed,
    twist,
)

from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import planar_to_pose, pose_to_planar
from estimation_nodes.readings import Transform, Transforms

INERTIAL = {
    "imu0": "imu",
    "imu0_config": config("roll pitch yaw vroll vpitch vyaw ax ay az"),
    "imu0_remove_gravitational_acceleration": True,
    "publish_acceleration": True,
}


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("mode", ["oriented", "relative", "no orientation"])
@pytest.mark.parametrize("seed", range(3))
def test_gravity_is_removed_for_any_mount(seed, mode, adaptive):
    angles = np.random.default_rng(seed).uniform(-math.pi, math.pi, 3)
    body = (0.2, -0.1, 1.0) if mode != "no orientation" else (0.0, 0.0, 0.0)
    turn = Rotation.from_euler("xyz", body) * Rotation.from_euler("xyz", angles)
    force = turn.inv().apply((0.0, 0.0, GRAVITY))
    given = None if mode == "no orientation" else turn.as_quat()
    fusion = make(INERTIAL, imu0_relative=mode == "relative", adaptive=adaptive)
    fusion.add(*mount("imu", 0.1, 0.2, 0.3, *angles))
    feed(fusion, [("imu", imu(0.02 * step, given, (0, 0, 0), force, "imu")) for step in range(50)])
    assert fusion.health.inputs["imu"].used == 50
    assert np.abs(fusion.cycle(at(0.98)).acceleration.twist).max() < 1e-6
    if mode == "oriented":
        assert Rotation.from_quat(fusion.estimate().pose[3:]).as_euler("xyz") == pytest.approx(body)


@pytest.mark.parametrize("adaptive", [False, True])
def test_an_imu_off_centre_in_a_spin_shows_no_acceleration(adaptive):
    fusion = make(INERTIAL, imu0_mount=[0.3, 0, 0, 0, 0, 0], adaptive=adaptive)
    for step in range(400):
        time = 0.01 * step  # The spin speeds up by 0.5 rad/s².
        turn, rate = planar_to_pose((0, 0, 0.25 * time**2))[3:], 0.5 * time
        fusion.add("imu", imu(time, turn, (0, 0, rate), (-0.3 * rate**2, 0.3 * 0.5, GRAVITY)))
    acceleration = fusion.cycle(at(3.99)).acceleration.twist
    assert np.abs(acceleration[:3]).max() < 0.03  # The IMU feels 1.2 m/s².
    assert acceleration[5] == pytest.approx(0.5, abs=0.02)


def test_one_setting_converts_a_ned_imu():
    enu = Rotation.from_euler("xyz", (0.1, -0.2, 0.7))
    swap, flip = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), (math.pi, 0.0, 0.0)
    ned = swap * enu * Rotation.from_euler("xyz", flip)
    rate, force = np.array([0.01, 0.02, 0.3]), enu.inv().apply((0.0, 0.0, GRAVITY))
    plain = feed(make(INERTIAL), [("imu", imu(0.0, enu.as_quat(), rate, force))])
    down = (1.0, -1.0, -1.0)
    converted = feed(
        make(INERTIAL, imu0_ned=True, imu0_mount=[0, 0, 0, *flip]),
        [("imu", imu(0.0, ned.as_quat(), rate * down, force * down))],
    )
    one, other = plain.estimate(at(0.5)), converted.estimate(at(0.5))
    assert abs(np.dot(one.pose[3:], other.pose[3:])) == pytest.approx(1.0, abs=1e-12)
    assert one.twist == pytest.approx(other.twist, abs=1e-9)


def test_a_gyro_opposed_to_the_wheels_is_reported():
    drive = Drive(20.0, rate=0.3)
    for roll in (0.0, math.pi):
        settings = WHEELS | {"imu0": "imu", "imu0_mount": [0, 0, 0, roll, 0, 0]}
        fusion, _ = replayed(settings, drive.wheels(), drive.imu())
        assert ("opposed:odom0" in notices(fusion)) == bool(roll)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("child", ["camera", ""])
def test_odometry_of_a_turned_sensor_gives_the_bodys_path(child, adaptive):
    drive, readings = Drive(20.0, rate=0.2), [mount("camera", 0.5, 0, 0, 0, 0, math.pi / 2)]
    for topic, reading in drive.wheels(child=child):
        motion = (0.2 * 0.5, -1.0, 0.0, 0.0, 0.0, 0.2) if child else reading.twist
        readings.append((topic, dataclasses.replace(reading, twist=motion)))
    chosen = {} if adaptive else {"odom0_config": config("vx vy vyaw")}
    _, recorder = replayed(WHEELS | chosen, readings, adaptive=adaptive)
    assert drive.errors(recorder).max() < 0.02


def test_the_pose_of_a_child_frame_is_moved_to_the_body():
    _, reading = next(Drive(1.0, yaw=math.pi / 2).wheels(child="camera"))
    settings = {"odom0": "odom", "odom0_config": config("x y yaw")}
    for uses_child, expected in ((False, (0, 0, math.pi / 2)), (True, (-0.5, 0, 0))):
        fusion = make(settings, odom0_pose_use_child_frame=uses_child)
        feed(fusion, [mount("camera", 0.5, 0, 0, 0, 0, math.pi / 2), ("odom", reading)])
        assert planar(fusion) == pytest.approx(expected, abs=1e-6)


def test_a_pose_is_brought_from_its_frame_and_relative_takes_the_first_as_origin():
    settings = {"pose0": "pose", "pose0_config": config("x y yaw"), "two_d_mode": True}
    link = Transform(0, "odom", "room", planar_to_pose((10.0, 0.0, math.pi / 2)))
    readings = [("pose", pose(0.0, 1.0, 0.0, 0.5, frame="room"))]
    fusion = feed(make(settings), [("/tf_static", Transforms(0, [link], True))], readings)
    assert planar(fusion) == pytest.approx((10.0, 1.0, math.pi / 2 + 0.5), abs=1e-6)

    moved = compose((5.0, 5.0, 2.0), (1.0, 0.5, 0.3))
    readings = [("pose", pose(0.0, 5.0, 5.0, 2.0)), ("pose", pose(1.0, *moved, variance=1e-9))]
    fusion = feed(make(settings, pose0_relative=True), readings)
    assert planar(fusion) == pytest.approx((1.0, 0.5, 0.3), abs=1e-4)


def test_readings_wait_for_a_late_transform_and_are_dropped_without_one():
    drive, settings = Drive(5.0, rate=0.2), WHEELS | {"imu0": "imu"}
    gyro = [(topic, dataclasses.replace(each, frame="imu")) for topic, each in drive.imu()]
    readings, link = in_order(drive.wheels(), gyro), mount("imu", 0, 0, 0.2, 0, 0, 0)
    late = make(settings)
    for record in (*readings[:20], link, *readings[20:]):
        late.add(*record)
    assert late.estimate().pose == feed(make(settings), [link], readings).estimate().pose

    fusion, _ = replayed(settings, readings)
    assert fusion.health.inputs["imu"].dropped["no_transform"] == len(gyro)
    assert "'imu'" in notices(fusion)["no_transform:imu0"]


def test_the_antennas_lever_arm_is_taken_off():
    drive = Drive(60.0, rate=0.1)
    fixes = drive.fixes(5, stated=0.05, error=lambda time: -np.exp(0.1j * time), frame="antenna")
    link = mount("antenna", -1.0, 0, 0, 0, 0, 0)
    _, recorder = replayed(ROVER, [link], drive.wheels(), drive.imu(compass=0.0), fixes)
    assert drive.errors(recorder, 10.0).max() < 0.05


def test_with_gps_odom_stays_smooth_and_map_to_odom_takes_the_corrections():
    drive, fusion, smooth, whole = Drive(60.0, rate=0.05, yaw=2.0), make(ROVER), [], []
    fixes = drive.fixes(noise=1.0, error=lambda time: 300.0 if time > 3.0 else None)
    assert fusion.owned_edges == [("map", "odom"), ("odom", "base_link")]
    for topic, reading in in_order(drive.imu(10), fixes, drive.wheels()):
        fusion.add(topic, reading)
        if topic == "odom":
            output = fusion.cycle(reading.stamp)
            first, second = (pose_to_planar(each.pose) for each in output.transforms)
            assert compose(first, second) == pytest.approx(pose_to_planar(output.odometry.pose))
            smooth.append(second)
            whole.append(output.odometry.pose[:2])
    steps = np.diff(np.unwrap(smooth, axis=0), axis=0)
    assert np.hypot(steps[:, 0], steps[:, 1]) == pytest.approx(0.1, abs=0.02)
    assert np.abs(steps[:, 2]).max() < 0.01
    assert np.abs(np.diff(whole, axis=0)).max() > 250.0


def test_map_to_odom_uses_the_other_nodes_transform_at_the_estimates_stamp():
    settings = {"pose0": "pose", "pose0_config": config("x y yaw"), "world_frame": "map"}
    fusion = make(settings, transform_time_offset=0.1, sensor_timeout=10.0)
    fusion.add("pose", pose(0.0, 10.0, frame="map"))
    assert fusion.cycle(at(0.0)).transforms == [] and "no_odom_transform" in notices(fusion)
    for time in (0.0, 2.0):
        link = Transform(at(time), "odom", "base_link", planar_to_pose((time, 0.0, 0.0)))
        fusion.add("/tf", Transforms(at(time), [link]))
    fusion.add("pose", pose(0.5, 10.0, frame="map"))
    (transform,) = fusion.cycle(at(2.0)).transforms
    assert (transform.frame, transform.child_frame, transform.stamp) == ("map", "odom", at(0.6))
    assert transform.pose[0] == pytest.approx(9.5)


@pytest.mark.parametrize(
    "datum, yaw",
    [([48, 5.9997, 0], 0.0), ([-0.0002, 30, 0], math.pi / 2), ([10, 179.9997, 0], 0.0)],
)
def test_a_zone_edge_the_equator_and_the_date_line_are_not_felt(datum, yaw):
    paths = []
    for place in (datum, DATUM):
        drive = Drive(60.0, yaw=yaw, datum=place)
        streams = drive.wheels(), drive.imu(compass=0.0), drive.fixes()
        paths.append(replayed(ROVER, *streams, datum=place)[1].poses)
    assert paths[0] == pytest.approx(paths[1], abs=1e-3)


def test_fixes_before_the_datum_are_counted_and_move_nothing():
    drive = Drive(10.0, speed=0.0)
    fusion = make(ROVER | {"datum": []}, wait_for_datum=True)
    readings = in_order(drive.wheels(), drive.fixes(error=lambda time: 500.0))
    feed(fusion, readings[:50])
    assert fusion.health.inputs["fix"].dropped["no_datum"] == 5
    assert planar(fusion) == pytest.approx((0, 0, 0))
    fusion.set_datum(*drive.plane.to_geodetic(500.0, 0.0, 0.0))
    assert planar(feed(fusion, readings[50:])) == pytest.approx((0, 0, 0), abs=1e-3)
    fusion.set_datum(*DATUM)
    assert planar(fusion)[:2] == pytest.approx((500.0, 0.0), abs=0.01)


def test_two_d_mode_holds_the_plane():
    settings = {"twist0": "twist", "twist0_config": [True] * 15, "two_d_mode": True}
    tumbling = [dataclasses.replace(twist(0.1 * step), twist=(1.0,) * 6) for step in range(20)]
    estimate = feed(make(settings), [("twist", each) for each in tumbling]).estimate()
    assert estimate.pose[2:5] == estimate.twist[2:5] == (0.0, 0.0, 0.0)
    assert estimate.twist[5] == pytest.approx(1.0, abs=1e-3)
