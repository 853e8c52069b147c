import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from estimation_nodes.cli.common import static_transforms
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.messages import to_reading
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.outgoing import to_message
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import IDENTITY_POSE, planar_to_pose
from estimation_nodes.readings import SECOND, GpsFix, Imu, Odometry, Pose, Transform, Transforms

pytestmark = pytest.mark.live

ODOMETRY = "nav_msgs/msg/Odometry"
START = 1000 * SECOND
HOME = (47.0, 8.0, 400.0)
SPEED_ONLY = [False] * 6 + [True] * 6 + [False] * 3


def wheels(stamp, speed=1.0, child="base_link"):
    twist = (speed, 0.0, 0.0, 0.0, 0.0, 0.0)
    return Odometry(
        stamp, "odom", child, IDENTITY_POSE, np.zeros(36), twist, 1e-3 * np.eye(6).ravel()
    )


def drive(seconds, topic="odom", start=START):
    stamps = range(start, start + round(seconds * SECOND), SECOND // 20)
    return [(topic, stamp, wheels(stamp)) for stamp in stamps]


def last(messages):
    return to_reading(messages[-1])


def reach(ros, messages, stamp):
    """Let the clock creep on from `stamp` until the output has come that far."""
    ticks = itertools.count(stamp, SECOND // 100)

    def has_come():
        ros.set_clock(min(next(ticks), stamp + SECOND // 2))
        return messages and last(messages).stamp >= stamp

    ros.wait_until(has_come, "the output", step=0.05)
    return last(messages)


def test_the_node_gives_the_offline_result(ros, run, data, tmp_path):
    recording = open_recording(data / "robot_localization" / "test1.bag")
    records = list(recording.read(recording.topics))[2000:2850]
    write_bag(tmp_path / "bag", records)
    mount = ("--static-tf", "base_link", "imu_link", 0, -0.3, 0.52, math.pi / 2, 0, -math.pi / 2)
    assert run("fuse", tmp_path / "bag", "--out", tmp_path / "out", "--no-report", *mount)[0] == 0
    offline = read_trajectory(tmp_path / "out")

    live_only = {"use_sim_time": True, "sensor_timeout": 1e6, "publish_on_input": True}
    node = ros.start("ekf_node", live_only, file=tmp_path / "out" / "params.yaml")
    outputs = ros.listen("odometry/filtered", ODOMETRY)
    ros.connect(
        {topic: type(reading) for topic, _, reading in records}
        | {"/clock": "rosgraph_msgs/msg/Clock"}
    )
    ros.publish("/tf_static", Transforms(0, static_transforms([mount[1:]]), static=True))
    ros.wait_until(lambda: ros.diagnostics().get("ekf_filter_node: input /tf_static"))
    # In stamp order, so that no output precedes a reading that the replay has before that stamp.
    ordered = sorted(
        ((topic, each.stamp, each) for topic, _, each in records), key=lambda record: record[1]
    )
    for topic, stamp, reading in ordered:
        ros.set_clock(stamp)
        ros.publish(topic, reading)
        ros.wait_until(
            lambda stamp=stamp: (
                stamp < offline.stamps[5] or (outputs and last(outputs).stamp >= stamp)
            ),
            step=0.001,
        )
    live = {each.stamp: each for each in map(to_reading, outputs)}
    rows = [row for row, stamp in enumerate(offline.stamps.tolist()) if row > 5 and stamp in live]
    assert len(rows) == len(offline) - 6 > 800
    assert np.ptp(offline.positions[:, :2], axis=0).max() > 5
    np.testing.assert_allclose(
        [live[stamp].pose for stamp in offline.stamps[rows]], offline.poses[rows], rtol=0, atol=1e-6
    )
    variances = [live[stamp].pose_covariance[0] for stamp in offline.stamps[rows]]
    np.testing.assert_allclose(variances, offline.covariances[rows, 0, 0], rtol=1e-6)
    assert node.stop() == 0
    assert "Traceback" not in node.log


def test_services_transform_and_a_looped_bag(ros, tmp_path):
    from estimation_nodes.nodes.ros_types import best_effort, new_message

    (tmp_path / "mixed.yaml").write_text(
        "ukf_filter_node:\n  ros__parameters:\n    frequency: 30\n    odom0: odom\n"
        f"    odom0_config: {SPEED_ONLY}\n    process_noise_covariance: {[0.05, 1, 1] * 5}\n"
        "    publish_acceleration: true\n    use_sim_time: true\n    sensor_timout: 1\n    debug: true\n"
    )
    node = ros.start("ukf_node", file=tmp_path / "mixed.yaml")
    outputs, transforms = (
        ros.listen("odometry/filtered", ODOMETRY),
        ros.listen("/tf", "tf2_msgs/msg/TFMessage"),
    )
    accelerations = ros.listen("accel/filtered", "geometry_msgs/msg/AccelWithCovarianceStamped")
    ros.publisher("odom", Odometry, best_effort(100))
    ros.connect({"odom": Odometry, "/clock": "rosgraph_msgs/msg/Clock", "set_pose": Pose})
    assert "did you mean 'sensor_timeout'" in node.log and "no effect here: debug" in node.log

    passes = []
    for _ in range(2):
        ros.set_clock(START)
        ros.spin(0.3)
        outputs.clear()
        ros.play(
            [
                *drive(2),
                (
                    "odom",
                    START + 2 * SECOND,
                    replace(wheels(START + 2 * SECOND), twist=(math.nan,) * 6),
                ),
            ]
        )
        passes.append(reach(ros, outputs, START + 2 * SECOND))
        stamps = [to_reading(each).stamp for each in outputs]
        assert stamps == sorted(set(stamps))
    lags = [(each.stamp - START) / SECOND - each.pose[0] for each in passes]
    assert abs(lags[0]) < 0.05 and lags[1] == pytest.approx(lags[0], abs=1e-3)
    ros.wait_until(lambda: transforms and accelerations)
    edge = transforms[-1].transforms[0]
    assert (edge.header.frame_id, edge.child_frame_id) == ("odom", "base_link")

    pose = to_message(Pose(0, "odom", planar_to_pose((7, 8, 0)), np.eye(6).ravel()), new_message)
    ros.call("set_pose", "robot_localization/srv/SetPose", pose=pose)
    assert reach(ros, outputs, START + 3 * SECOND).pose[:2] == pytest.approx((7, 8), abs=1e-3)
    toggle = ("toggle", "robot_localization/srv/ToggleFilterProcessing")
    assert [ros.call(*toggle, on=False).status for _ in range(2)] == [True, False]
    ros.play(drive(1, start=START + 4 * SECOND))
    assert reach(ros, outputs, START + 5 * SECOND).pose[:2] == pytest.approx((7, 8), abs=1e-3)
    assert ros.call(*toggle, on=True).status
    ros.call("reset", "std_srvs/srv/Empty")
    ros.play(drive(1, start=START + 6 * SECOND))
    assert reach(ros, outputs, START + 7 * SECOND).pose[:2] == pytest.approx((1, 0), abs=0.2)

    assert not [name for name in ros.diagnostics() if "two_owners" in name]
    ros.publish(
        "/tf", Transforms(0, [Transform(START, "odom", "base_link", planar_to_pose((3, 3, 0)))])
    )
    assert ros.wait_for_diagnostic("Another node", "odom -> base_link")[0] == 2
    assert ros.diagnostics()["ukf_filter_node: input odom"][2]["dropped.not_finite"] == "2"
    assert node.stop() == 0


def test_every_cause_of_silence_is_named(ros):
    inputs = {"odom0": "absent", "odom1": "unstamped", "odom2": "unmounted", "use_sim_time": True}
    control = {"use_control": True, "control_config": [True] * 6}
    node = ros.start(
        "ekf_node", inputs | control | {f"odom{n}_config": SPEED_ONLY for n in range(3)}
    )
    ros.diagnostics()
    ros.publisher("cmd_vel", "geometry_msgs/msg/TwistStamped")
    ros.connect({"unstamped": Odometry, "unmounted": Odometry})
    for _, stamp, _ in drive(3):
        ros.publish("unstamped", wheels(0))
        ros.publish("unmounted", wheels(stamp, child="wheel"))
    ros.wait_for_diagnostic("nothing arrives on /clock")
    ros.wait_for_diagnostic("'/absent'", "no publisher")
    ros.wait_for_diagnostic("'/unstamped'", "60 zero_stamp")
    ros.wait_for_diagnostic("'wheel'", "'base_link'")
    ros.wait_for_diagnostic("'/cmd_vel' is published as geometry_msgs/msg/TwistStamped")
    assert "/clock" in node.log and "/absent" in node.log


def test_a_node_that_cannot_work_says_why_and_ends(ros, tmp_path):
    (tmp_path / "other.yaml").write_text("my_filter:\n  ros__parameters:\n    odom0: odom\n")
    unnamed = ros.start("ekf_node", file=tmp_path / "other.yaml")
    mistyped = ros.start("ekf_node", {"odom0": "odom", "frequency": "fast"})
    assert (unnamed.wait(), mistyped.wait()) == (2, 2)
    assert "'/ekf_filter_node' has no input" in unnamed.log
    assert "'frequency' must be a number" in mistyped.log
    assert "Traceback" not in unnamed.log + mistyped.log


def northward(seconds):
    """A drive due north with a compass that reads zero there, as the dual-EKF example expects."""
    plane, noise = LocalTangentPlane(*HOME), 1e-3 * np.eye(3).ravel()
    for topic, stamp, odometry in drive(seconds, "odometry/wheel"):
        yield topic, stamp, odometry
        yield (
            "imu/data",
            stamp,
            Imu(stamp, "base_link", (0, 0, 0, 1), noise, (0, 0, 0), noise, (0, 0, 9.80665), noise),
        )
        if not stamp % (SECOND // 4):
            place = plane.to_geodetic(0.0, (stamp - START) / SECOND, 0.0)
            yield "gps/fix", stamp, GpsFix(stamp, "base_link", *place, 0.25 * np.eye(3).ravel())


def from_ll(ros, place):
    from geographic_msgs.msg import GeoPoint

    point = GeoPoint(latitude=place[0], longitude=place[1], altitude=place[2])
    return ros.call("fromLL", "robot_localization/srv/FromLL", ll_point=point).map_point


def test_the_dual_ekf_example_as_three_processes_and_offline(ros, run, data, tmp_path):
    file = data / "robot_localization" / "params" / "dual_ekf_navsat_example.yaml"

    def start(executable, name, *remaps):
        arguments = [word for remap in (f"__node:={name}", *remaps) for word in ("-r", remap)]
        return ros.start(executable, {"use_sim_time": True}, *arguments, file=file)

    nodes = [
        start("ekf_node", "ekf_filter_node_odom", "odometry/filtered:=odometry/local"),
        start("ekf_node", "ekf_filter_node_map", "odometry/filtered:=odometry/global"),
        start(
            "navsat_transform_node",
            "navsat_transform",
            "imu:=imu/data",
            "odometry/filtered:=odometry/global",
        ),
    ]
    outputs, transforms = (
        ros.listen("odometry/global", ODOMETRY),
        ros.listen("/tf", "tf2_msgs/msg/TFMessage"),
    )
    fixes = ros.listen("gps/filtered", "sensor_msgs/msg/NavSatFix")
    ros.connect({"imu/data": Imu, "/clock": "rosgraph_msgs/msg/Clock"}, subscribers=3)
    ros.connect({"odometry/wheel": Odometry, "gps/fix": GpsFix})
    from_ll(ros, HOME)
    ros.wait_until(lambda: "no anchor yet" in nodes[2].log)

    ros.play(northward(10), rate=4)
    final = reach(ros, outputs, START + 10 * SECOND)
    assert (final.frame, final.pose[0]) == ("map", pytest.approx(10, abs=0.6))
    edges = {
        (each.header.frame_id, each.child_frame_id)
        for message in transforms
        for each in message.transforms
    }
    assert edges == {("map", "odom"), ("odom", "base_link")}
    goal = LocalTangentPlane(*HOME).to_geodetic(0.0, 100.0, 0.0)
    point = from_ll(ros, goal)
    assert (point.x, point.y) == pytest.approx((99.9, -4.17), abs=0.6)  # The file's declination.
    back = ros.call("toLL", "robot_localization/srv/ToLL", map_point=point).ll_point
    assert (back.latitude, back.longitude) == pytest.approx(goal[:2], abs=1e-9)
    assert LocalTangentPlane(*HOME).to_local(fixes[-1].latitude, fixes[-1].longitude, 400)[
        1
    ] == pytest.approx(10, abs=1)
    assert [node.stop() for node in nodes] == [0, 0, 0]
    assert not any("unknown setting" in node.log for node in nodes)

    write_bag(
        tmp_path / "bag", [(f"/{topic}", stamp, each) for topic, stamp, each in northward(10)]
    )
    status, text = run(
        "fuse", tmp_path / "bag", "--config", file, "--out", tmp_path / "out", "--no-report"
    )
    assert status == 0, text
    assert read_trajectory(tmp_path / "out").positions[-1] == pytest.approx(final.pose[:3], abs=0.6)
    assert read_trajectory(tmp_path / "out").positions[-1, 1] < -0.1  # Only the fixes say so.
    assert read_trajectory(tmp_path / "out" / "trajectory_ekf_filter_node_odom.tum").positions[
        -1
    ] == pytest.approx((9.95, 0, 0), abs=0.05)
    assert len(ParameterFile.load(tmp_path / "out" / "params.yaml").sections) == 3


def test_one_node_with_gps_owns_both_transforms_and_converts_places(ros):
    inputs = {
        "odom0": "odometry/wheel",
        "imu0": "imu/data",
        "gps0": "gps/fix",
        "imu0_yaw_offset": math.pi / 2,
    }
    ros.start("ekf_node", inputs | {"adaptive": True, "use_sim_time": True, "datum": list(HOME)})
    outputs, transforms = (
        ros.listen("odometry/filtered", ODOMETRY),
        ros.listen("/tf", "tf2_msgs/msg/TFMessage"),
    )
    ros.connect(
        {
            "odometry/wheel": Odometry,
            "imu/data": Imu,
            "gps/fix": GpsFix,
            "/clock": "rosgraph_msgs/msg/Clock",
        }
    )
    ros.play(northward(5))
    assert reach(ros, outputs, START + 5 * SECOND).pose[:2] == pytest.approx((0, 5), abs=0.5)
    assert [each.child_frame_id for each in transforms[-1].transforms] == ["odom", "base_link"]
    point = from_ll(ros, LocalTangentPlane(*HOME).to_geodetic(3.0, 4.0, 5.0))
    assert (point.x, point.y, point.z) == pytest.approx((3, 4, 5))


def test_the_shipped_files_of_robot_localization_load_live(ros, data):
    folder = data / "robot_localization" / "params"
    names = {
        "ekf.yaml": ("ekf_node", "ekf_filter_node"),
        "ukf.yaml": ("ukf_node", "ukf_filter_node"),
        "navsat_transform.yaml": ("navsat_transform_node", "navsat_transform_node"),
        "test_ekf_localization_node_bag1.yaml": ("ekf_node", "test_ekf_localization_node_bag1_ekf"),
        "test_ukf_localization_node_bag1.yaml": ("ukf_node", "test_ukf_localization_node_bag1_ukf"),
    }
    nodes = [
        ros.start(run, None, "-r", f"__node:={name}", file=folder / file)
        for file, (run, name) in names.items()
    ]
    ros.wait_until(
        lambda: all(f"{name}: status" in ros.diagnostics() for _, name in names.values())
    )
    for node in nodes:
        assert node.stop() == 0
        assert "unknown setting" not in node.log
