"""Each sensor agrees with the truth, and errs by as much as it states."""

import numpy as np
import pytest

from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se2 import compose, transform_points, wrap_angle
from estimation_nodes.geometry.se3 import pose_to_planar, pose_to_planar_covariance
from estimation_nodes.sim import Simulator, scenario
from estimation_nodes.sim.motion_sensors import GRAVITY

NO_BIAS = {"imu.gyro_bias": [0, 0, 0], "imu.accel_bias": [0, 0, 0]}


class Run:
    def __init__(self, changes, duration):
        self.simulator = Simulator(scenario("clean", changes))
        self.settings = self.simulator.settings
        self.records = list(self.simulator.run(duration, truth=True))
        self.truth = {each.stamp: each for each in self.of("/ground_truth/odometry")}

    def of(self, topic):
        return [reading for name, _, reading in self.records if name == topic]

    def pose(self, reading, mount=(0.0, 0.0, 0.0, 0.0)):
        body = pose_to_planar(self.truth[reading.stamp].pose)
        return compose(body, (mount[0], mount[1], mount[3]))


@pytest.fixture(scope="module")
def run():
    return Run({"wheels.speed_scale": 1, "wheels.turn_scale": 1, **NO_BIAS}, 40.0)


def test_wheel_twist_has_the_stated_variance(run):
    moving = [each for each in run.of("/odom") if run.truth[each.stamp].twist[0] > 0]
    errors = np.array([np.subtract(each.twist, run.truth[each.stamp].twist) for each in moving])
    sigmas = np.sqrt([each.twist_covariance[::7] for each in moving])
    np.testing.assert_allclose((errors / sigmas)[:, [0, 5]].std(axis=0), 1.0, atol=0.07)


def test_wheels_read_zero_at_rest(run):
    assert {each.twist for each in run.of("/odom")[:90]} == {(0.0,) * 6}


def test_wheel_pose_has_the_stated_covariance():
    quiet = {f"{sensor}.rate": 0 for sensor in ("imu", "gps", "lidar", "landmarks")}
    exact = {"wheels.speed_scale": 1, "wheels.turn_scale": 1, "wheels.rate": 20, "step": 0.05}
    squares = []
    for seed in range(20):
        short = Run({**quiet, **exact, "people.count": 0, "seed": seed}, 15.0)
        last = short.of("/odom")[-1]
        error = np.subtract(pose_to_planar(last.pose), short.pose(last))
        squares.append(
            error @ np.linalg.solve(pose_to_planar_covariance(last.pose_covariance), error)
        )
    assert 1.8 < np.mean(squares) < 4.6  # Chi-square with 60 degrees of freedom, over 20, at 99 %.


def test_wheel_scale_error_shows_in_the_speed():
    scaled = Run({"wheels.speed_scale": 1.1, "lidar.rate": 0}, 8.0)
    assert np.mean([each.twist[0] for each in scaled.of("/odom")[-100:]]) == pytest.approx(
        1.1, abs=0.01
    )


def test_an_imu_off_centre_feels_the_second_derivative_of_its_place():
    mount = [0.3, -0.2, 0.1, 0.7]
    silent = {f"imu.{name}": 0 for name in ("accel_noise", "accel_bias_walk")}
    exact = Run({**NO_BIAS, **silent, "imu.mount": mount, "lidar.rate": 0}, 13.0)
    samples = exact.of("/imu/data")
    poses = np.array([exact.pose(each, mount) for each in samples])
    east, north = np.diff(poses[:, :2], 2, axis=0).T / 0.01**2
    cos, sin = np.cos(poses[1:-1, 2]), np.sin(poses[1:-1, 2])
    expected = np.column_stack(
        [cos * east + sin * north, cos * north - sin * east, GRAVITY + 0 * cos]
    )
    assert np.ptp(expected[:, 1]) > 0.5
    np.testing.assert_allclose([each.acceleration for each in samples[1:-1]], expected, atol=0.05)


def test_gyro_and_compass_have_the_stated_variance(run):
    samples = run.of("/imu/data")
    rates = [each.angular_velocity[2] - run.truth[each.stamp].twist[5] for each in samples]
    headings = [
        pose_to_planar((0, 0, 0, *each.orientation))[2] - run.pose(each)[2] for each in samples
    ]
    assert np.mean(np.square(rates)) == pytest.approx(
        samples[0].angular_velocity_covariance[8], rel=0.1
    )
    assert np.mean(wrap_angle(np.array(headings)) ** 2) == pytest.approx(
        samples[0].orientation_covariance[8], rel=0.1
    )


def test_gps_error_has_the_stated_variance_and_lasts():
    quiet = {f"{sensor}.rate": 0 for sensor in ("imu", "wheels", "lidar", "landmarks")}
    long = Run({**quiet, "step": 0.1, "gps.drift_time": 2.0, "people.count": 0}, 600.0)
    fixes, plane = long.of("/gps/fix"), LocalTangentPlane(*long.settings.datum)
    places = np.array([plane.to_local(fix.latitude, fix.longitude, fix.altitude) for fix in fixes])
    errors = places - [(*long.pose(fix, long.settings.gps.mount)[:2], 0.5) for fix in fixes]
    np.testing.assert_allclose((errors**2).mean(axis=0), fixes[0].covariance[::4], rtol=0.25)
    lasting_share = 0.35**2 / (0.35**2 + 0.2**2) * np.exp(-0.2 / 2.0)
    assert np.corrcoef(errors[1:, 0], errors[:-1, 0])[0, 1] == pytest.approx(
        lasting_share, abs=0.08
    )


def test_scans_end_on_the_true_map_or_on_people(run):
    floor = run.simulator.world.floor
    for scan, people in list(zip(run.of("/scan"), run.of("/ground_truth/people"), strict=True))[
        ::80
    ]:
        angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
        hit = np.isfinite(scan.ranges)
        local = (np.column_stack([np.cos(angles), np.sin(angles)])[hit].T * scan.ranges[hit]).T
        points = transform_points(run.pose(scan, run.settings.lidar.mount), local)
        on_people = np.linalg.norm(points[:, None] - people.positions, axis=2) < 0.25
        assert on_people.sum(axis=0).tolist() == people.scores.tolist()
        assert max(floor.clearance(*point) for point in points[~on_people.any(axis=1)]) < 0.08


def test_landmark_detections_lie_on_landmarks(run):
    frames = run.of("/landmark_detections")
    mount = run.settings.landmarks.mount
    points = np.vstack([transform_points(run.pose(each, mount), each.positions) for each in frames])
    nearest = np.linalg.norm(points[:, None] - run.simulator.world.landmarks, axis=2).min(axis=1)
    assert len(points) > 2 * len(frames)
    assert nearest.mean() < 0.12 and nearest.max() < 0.5


def test_every_sensor_frame_has_its_mount(run):
    (mounts,) = run.of("/tf_static")
    topics = ("/imu/data", "/gps/fix", "/scan", "/landmark_detections")
    assert {each.child_frame for each in mounts.transforms} == {run.of(t)[0].frame for t in topics}
    assert run.of("/tf")[-1].transforms[0].pose == run.of("/odom")[-1].pose
