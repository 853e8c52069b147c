"""`estimation-nodes fuse`, on a small bag of our own and on the public recordings."""

import dataclasses
import json
import math

import numpy as np
import pytest
from support import fusion_runs as runs
from support.fusion_drive import DATUM, Drive, in_order, pose

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.fusion import Fusion, FusionSettings
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.fuse import JOB
from estimation_nodes.readings import Odometry

DRIVE = Drive(40.0, rate=0.1, yaw=1.0)
RESULT_FILES = ("trajectory.tum", "trajectory.csv", "params.yaml", "summary.json")


def records(*streams):
    return [("/" + topic, each.stamp, each) for topic, each in in_order(*streams)]


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drive") / "bag"
    truth = (("ground_truth", each) for _, each in DRIVE.wheels(2))
    streams = DRIVE.wheels(noise=0.02), DRIVE.imu(compass=0.1), DRIVE.fixes(noise=0.3, stated=0.5)
    write_bag(folder, records(truth, *streams))
    return folder


def summary(out):
    return json.loads((out / "summary.json").read_text())


def test_a_bag_is_fused_with_no_configuration_and_reported(run, bag, tmp_path):
    status, text = run(
        "fuse", bag, "--out", tmp_path, "--datum", *DATUM, "--truth", "/ground_truth"
    )
    assert status == 0 and "adaptive: true" in text
    found = summary(tmp_path)
    assert found["metrics"]["error"] < 0.5
    assert {topic: each["used"] for topic, each in found["inputs"].items()} == {
        "/imu": 801,
        "/odom": 401,
        "/fix": 41,
    }
    assert "Innovations of gps0" in (tmp_path / "report.html").read_text()


def test_the_stored_parameters_give_the_same_bytes(run, bag, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run("fuse", bag, "--out", first, "--no-report", "--filter", "ukf")[0] == 0
    assert (
        run("fuse", bag, "--out", second, "--no-report", "--config", first / "params.yaml")[0] == 0
    )
    for name in RESULT_FILES[:3]:
        assert (first / name).read_bytes() == (second / name).read_bytes()


@pytest.mark.parametrize(
    "flags, cause",
    [
        (("--set", "odom0_confg=true"), "odom0_config"),
        (("--set", "frequency=fast"), "frequency"),
        (("--datum", 100, 0, 0), "datum"),
        (("--set", "odom0=a", "--set", "imu0=b", "--set", "gps0=c"), "no topic 'a'"),
    ],
)
def test_a_bad_setting_is_named(run, bag, tmp_path, flags, cause):
    status, text = run("fuse", bag, "--out", tmp_path / "out", *flags)
    assert status == 2 and cause in text and not (tmp_path / "out").exists()


def test_a_bag_with_nothing_to_fuse_is_refused(run, tmp_path):
    write_bag(tmp_path / "bag", records([("amcl_pose", pose(0.0))]))
    status, text = run("fuse", tmp_path / "bag", "--out", tmp_path / "out")
    assert status == 2 and "nothing to fuse" in text


def test_an_imu_without_a_transform_is_mounted_by_gravity():
    def upside_down(each):
        flipped = [(x, -y, -z) for x, y, z in (each.angular_velocity, each.acceleration)]
        return dataclasses.replace(
            each, frame="imu", angular_velocity=flipped[0], acceleration=flipped[1]
        )

    imu = ((topic, upside_down(each)) for topic, each in DRIVE.imu(force_bias=0.0))
    recording = MemoryRecording("drive", records(DRIVE.wheels(), imu))
    assert abs(JOB.choose_parameters(recording, RunOptions())["imu0_mount"][3]) == math.pi
    assert runs.fuse(recording).trajectory.yaws[-1] == pytest.approx(4.0 - math.tau, abs=0.02)
    assert "gravity" in recording.notes[0]


def test_poses_before_a_distant_first_fix_lead_up_to_it_and_the_run_says_so():
    fixes = DRIVE.fixes(error=lambda time: 5000.0 if time > 1 else None)
    result = runs.fuse(MemoryRecording("drive", records(DRIVE.wheels(), fixes)), datum=DATUM)
    assert np.abs(result.trajectory.positions[0] - (5000.0, 0.0, 0.0)).max() < 5.0
    assert "(20)" in result.health.notices["before_first_fix"].message


def test_the_campus_runs_are_more_accurate_and_more_honest(data):
    ratios, coverages, gains = [], [], []
    for name, (peer, _) in runs.NCLT_PEER.items():
        bag = open_recording(data / "nclt" / name / "bag")
        recording = MemoryRecording(name, bag.read(list(bag.topics)))
        truth = read_trajectory(data / "nclt" / name / "truth.tum")
        causal, smoothed = (
            runs.score(runs.fuse(recording, smooth, datum=runs.NCLT_DATUM).trajectory, truth)
            for smooth in (False, True)
        )
        gains.append(smoothed["error"] / causal["error"])
        ratios.append(causal["error"] / peer)
        coverages.append(causal["coverage_95"])
    assert max(ratios) <= 0.85 and math.prod(ratios) ** (1 / 3) <= 0.70
    assert math.prod(gains) < 1.0
    assert 0.85 <= np.mean(coverages) <= 0.99


def test_a_car_beats_its_fixes_and_bridges_an_outage(data):
    recording, truth, raw, datum = runs.comma(data)
    path = runs.fuse(recording, datum=datum).trajectory
    assert runs.score(path, truth)["error"] <= runs.score(raw, truth)["error"]
    assert runs.comma_outage_error(data, 30.0) <= 3.0


def test_wheels_alone_equal_dead_reckoning(data):
    ours = reckoning = 0.0
    for run in range(1, 6):
        recording, truth, reckoned = runs.wifibot(data, run)
        ours += runs.score(runs.fuse(recording).trajectory, truth)["error"]
        reckoning += runs.score(reckoned, truth)["error"]
    assert ours <= 1.02 * reckoning


@pytest.mark.parametrize(
    "name, faults",
    [
        ("husky", ["NaN", "outliers", "gaps", "covariance of zero", "0.54 rad/s", "gravity"]),
        ("test1_2014.bag", ["opposed", "covariance of zero", "/stereo_odometer/odometry"]),
    ],
)
def test_faulty_sensors_give_a_continuous_path_and_are_named(data, name, faults):
    is_bag = name.endswith(".bag")
    recording = open_recording(data / "robot_localization" / name) if is_bag else runs.husky(data)
    result = runs.fuse(recording)
    path = result.trajectory
    assert np.isfinite(path.poses).all() and np.isfinite(path.covariances).all()
    assert np.linalg.norm(np.diff(path.positions, axis=0), axis=1).max() < 1.5
    text = " ".join([*recording.notes, *(each.message for each in result.health.notices.values())])
    assert [fault for fault in faults if fault not in text] == []


@pytest.mark.parametrize(
    "name", ["rosbag2_2024_11_20-10_02_21", "rosbag2_2025_11_25-14_27_38", "rosbagtask3"]
)
def test_indoor_bags_follow_their_odometry_despite_zero_twists_and_spikes(data, name):
    recording = open_recording(data / "turtlebot3_ros2" / name)
    poses = np.array(
        [each.pose for *_, each in recording.read(["/odom"]) if isinstance(each, Odometry)]
    )
    path = runs.fuse(recording).trajectory
    reach = [np.linalg.norm(each[:, :2] - each[0, :2], axis=1) for each in (poses, path.poses)]
    assert (reach[1].max(), reach[1][-1]) == pytest.approx((reach[0].max(), reach[0][-1]), abs=0.15)


@pytest.fixture(scope="module")
def test1(data):
    bag = open_recording(data / "robot_localization" / "test1.bag")
    return MemoryRecording("test1", bag.read(list(bag.topics)))


def test_the_regression_bag_ends_where_its_gps_does(test1):
    assert math.dist(runs.fuse(test1).trajectory.poses[-1, :2], (13.4, -1.4)) < 5.0


@pytest.mark.parametrize(
    "kind, published, tolerance",
    [
        ("ekf", (-40.0454, -76.9988, -2.6974), 1.0452),
        ("ukf", (-39.7333, -76.9820, -2.4427), 1.2910),
    ],
)
def test_robot_localizations_regression(run, data, tmp_path, kind, published, tolerance):
    folder = data / "robot_localization"
    status, text = run(
        *("fuse", folder / "test1.bag", "--out", tmp_path, "--no-report"),
        *("--config", folder / "params" / f"test_{kind}_localization_node_bag1.yaml"),
        *("--static-tf", "base_link", "imu_link", 0, -0.3, 0.52, math.pi / 2, 0, -math.pi / 2),
    )
    assert status == 0, text
    assert (
        math.dist(read_trajectory(tmp_path / "trajectory.tum").positions[-1], published) < tolerance
    )


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_robot_localizations_sample_files_load(data, name):
    file = ParameterFile.load(data / "robot_localization" / "params" / f"{name}.yaml")
    fusion = Fusion(FusionSettings.from_parameters(JOB.read_parameters(file, None)))
    assert len(fusion.subscriptions) == 6
