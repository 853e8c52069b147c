import json

import pytest
from support.faults import GPS, IMU, ODOM, altered, clean, covariance, planted

from estimation_nodes.formats.bag_writer import write_bag


def named(printed, kind="faults"):
    document = json.JSONDecoder().raw_decode(printed)[0]
    return {(each["code"], each["subject"]) for each in document[kind]}


def test_the_default_simulation_is_clean(run, tmp_path):
    run("simulate", "--out", tmp_path / "sim", "--duration", 8)
    status, printed = run("check", tmp_path / "sim" / "bag")
    assert status == 0
    assert "odom\n  base_link (50.0 Hz)\n" in printed
    assert "    imu_link (static)\n" in printed
    assert "No faults, 0 notes.\n" in printed


def test_a_fault_is_printed_and_its_cure_is_written(run, tmp_path):
    bag, cured = tmp_path / "bag", tmp_path / "ekf.yaml"
    write_bag(bag, planted("NED world")[0][:1500])
    status, printed = run("check", bag, "--write-config", cured)
    assert status == 1
    assert f"FAULT imu_ned: {IMU}\n" in printed
    assert "# imu_ned: Its orientation is given against north-east-down" in cured.read_text()
    assert run("check", bag, "--config", cured)[0] == 0
    assert run("check", bag, "--config", cured, "--write-config", cured)[0] == 2

    status, printed = run("check", bag, "--json")
    document = json.JSONDecoder().raw_decode(printed)[0]
    assert (status, document["format_version"], named(printed)) == (1, 1, {("imu_ned", IMU)})
    assert set(document["faults"][0]) == {"code", "subject", "evidence", "cure"}
    (imu,) = [each for each in document["topics"] if each["name"] == IMU]
    assert (imu["rate"], imu["longest_gap"]) == pytest.approx((50.0, 0.02))
    assert {"parent": "base_link", "child": "laser", "static": True}.items() <= (
        document["transforms"][2].items()
    )


def test_what_cannot_be_read_has_status_2(run, tmp_path):
    (tmp_path / "noise.bag").write_bytes(b"\x00\x01" * 50)
    assert run("check", tmp_path / "noise.bag")[0] == 2
    assert run("check", tmp_path / "absent")[0] == 2
    write_bag(tmp_path / "scans", [each for each in clean()[:200] if each[0] == "/scan"])
    status, printed = run("check", tmp_path / "scans", "--write-config", tmp_path / "ekf.yaml")
    assert (status, "nothing to fuse" in printed) == (2, True)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (
            "turtlebot3_ros2/rosbag2_2024_11_20-10_02_21",
            {"zero_covariance", "zero_twist", "missing_transform"},
        ),
        ("turtlebot3_ros2/rosbag2_2025_11_25-14_27_38", {"zero_covariance", "spikes"}),
        ("turtlebot3_ros2/rosbagtask3", {"zero_covariance", "zero_twist", "backward_stamp"}),
        ("husky_parking", {"gaps", "gps_jumps", "non_finite", "gyro_bias", "imu_upside_down"}),
        ("birmingham_pioneer/trace0.bag", set()),
    ],
)
def test_the_faults_of_real_robots_are_named_and_no_others(run, data, path, expected):
    status, printed = run("check", data / path, "--json")
    assert (status, {code for code, _ in named(printed)}) == (bool(expected), expected)


def test_a_bag_of_awkward_conventions(run, data):
    printed = run("check", data / "robot_localization/test1_2014.bag", "--json")[1]
    assert named(printed) >= {
        ("zero_covariance", "/wheel_odometry"),
        ("zero_covariance", "/my_odometry2imu/imu_data"),
        ("backward_stamp", "/my_odometry2imu/imu_data"),
        ("yaw_rate_opposed", "/xsens/imu_data"),
        ("twist_mismatch", "/wheel_odometry"),
    }
    assert named(printed, "notes") >= {
        ("empty_frame", "/wheel_odometry"),
        ("late_arrival", "/stereo_odometer/odometry"),
        ("large_coordinates", "/stereo_odometer/odometry"),
    }


def test_every_format_is_read_but_the_empty_bag(run, data):
    paths = [path for path in (data / "rosbag2_formats").iterdir() if path.suffix != ".md"]
    assert [path.name for path in paths if run("check", path)[0] == 2] == ["empty_sqlite3"]


@pytest.mark.live
def test_the_live_node_loads_the_written_file(ros, run, tmp_path):
    records = altered(planted("NED IMU")[0][:900], ODOM, covariance("twist_covariance", 0.0))
    write_bag(tmp_path / "bag", records)
    assert run("check", tmp_path / "bag", "--write-config", tmp_path / "ekf.yaml")[0] == 1
    node = ros.start("ekf_node", {"use_sim_time": True}, file=tmp_path / "ekf.yaml")
    outputs = ros.listen("odometry/filtered", "nav_msgs/msg/Odometry")
    records = [each for each in records if each[0] in (ODOM, IMU, GPS)]
    ros.connect(
        {topic: type(each) for topic, _, each in records} | {"/clock": "rosgraph_msgs/msg/Clock"}
    )
    ros.play(records)
    ros.wait_until(lambda: len(outputs) > 5)
    assert "did you mean" not in node.log
    assert abs(outputs[-1].pose.pose.orientation.w) > 0.9  # Upright, and still facing east.
