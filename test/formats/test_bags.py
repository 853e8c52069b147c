import dataclasses
import gzip
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from rosbags.rosbag2 import CompressionFormat, CompressionMode, Writer

from estimation_nodes import readings
from estimation_nodes.errors import InputError
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.message_types import new_message, ros2_types
from estimation_nodes.formats.messages import converter_for
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.outgoing import message_type_of, to_message

POSE, TWIST = (1.0, 2.0, 3.0, 0.5, 0.5, -0.5, 0.5), (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)
STAMP = 1_700_000_000_000_000_001
EVERY_KIND = [
    readings.Odometry(STAMP, "odom", "base", POSE, np.arange(36.0), TWIST, -np.arange(36.0)),
    readings.Pose(STAMP, "map", POSE, np.arange(36.0)),
    readings.Twist(STAMP, "base", TWIST, np.arange(36.0)),
    readings.Imu(
        STAMP, "imu", POSE[3:], np.arange(9.0), TWIST[:3], np.ones(9), TWIST[3:], np.zeros(9)
    ),
    readings.GpsFix(STAMP, "gps", 47.0, 8.0, 400.0, np.arange(9.0), 1, 3),
    readings.VelocityCommand(STAMP, TWIST),
    readings.Scan(STAMP, "laser", -1.0, 0.5, 0.25, 8.0, np.array([1, np.inf, np.nan], np.float32)),
    readings.PointCloud(STAMP, "lidar", np.arange(6.0).reshape(2, 3)),
    readings.Detections(STAMP, "map", np.arange(6.0).reshape(2, 3)),
    readings.Transforms(STAMP, [readings.Transform(STAMP, "a", "b", POSE)]),
    readings.GridMap(STAMP, "map", 0.25, (1.0, 2.0, 0.0), np.array([[0, 100, -1]], np.int8)),
]


def everything(path):
    recording = open_recording(path)
    return recording, [reading for _, _, reading in recording.read(recording.topics)]


def twists(count):
    return [("/twist", n, readings.Twist(n, "base", TWIST, np.zeros(36))) for n in range(count)]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_every_reading_survives_a_bag(tmp_path, storage):
    folder = tmp_path / "odd name #1?"
    write_bag(
        tmp_path / "bag", [(f"/t{n}", STAMP, each) for n, each in enumerate(EVERY_KIND)], storage
    )
    (tmp_path / "bag").rename(folder)
    read = everything(folder)[1]
    np.testing.assert_equal(
        list(map(dataclasses.asdict, read)), list(map(dataclasses.asdict, EVERY_KIND))
    )


@pytest.mark.live
def test_every_reading_survives_rclpy(ros):
    from rclpy.serialization import deserialize_message, serialize_message

    from estimation_nodes.nodes import ros_types

    for reading in EVERY_KIND:
        name = message_type_of(type(reading))
        data = serialize_message(to_message(reading, ros_types.new_message))
        for message in (
            deserialize_message(data, ros_types.ros_type(name)),
            ros2_types().deserialize_cdr(data, name),
        ):
            back = converter_for(name)[1](message, STAMP)
            np.testing.assert_equal(dataclasses.asdict(back), dataclasses.asdict(reading))


def test_leading_slashes_leave_frames(tmp_path):
    write_bag(
        tmp_path / "bag",
        [("/t", 1, dataclasses.replace(EVERY_KIND[0], frame="/odom", child_frame="/base"))],
    )
    (reading,) = everything(tmp_path / "bag")[1]
    assert (reading.frame, reading.child_frame) == ("odom", "base")


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_compressed_bags_and_a_damaged_message(tmp_path, mode):
    name = message_type_of(readings.Twist)
    data = bytes(ros2_types().serialize_cdr(to_message(EVERY_KIND[2], new_message), name))
    writer = Writer(tmp_path / "bag", version=9)
    writer.set_compression(CompressionMode[mode], CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/twist", name, typestore=ros2_types())
        for stamp, message in enumerate((data, data[:30], data)):
            writer.write(connection, stamp, message)
    recording, read = everything(tmp_path / "bag")
    assert [each.twist for each in read] == [TWIST, TWIST]
    assert recording.unreadable == {"/twist": 1}


def test_split_files_are_read_in_numeric_order_without_metadata(tmp_path):
    (tmp_path / "split").mkdir()
    for number, record in enumerate(twists(12)):
        write_bag(tmp_path / f"part{number}", [record])
        data = next((tmp_path / f"part{number}").glob("*.mcap")).read_bytes()
        (tmp_path / "split" / f"run_{number}.mcap.gz").write_bytes(gzip.compress(data))
    assert [each.stamp for each in everything(tmp_path / "split")[1]] == list(range(12))


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_cut_off_bag_gives_what_is_whole_and_says_so(tmp_path, storage):
    write_bag(tmp_path / "bag", twists(1000), storage)
    (tmp_path / "bag" / "metadata.yaml").unlink()
    (file,) = (tmp_path / "bag").iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    recording, read = everything(tmp_path / "bag")
    assert 300 < len(read) < 700
    assert [each.stamp for each in read] == list(range(len(read)))
    assert "cut off" in recording.notes[0]
    file.write_bytes(whole[:60])
    with pytest.raises(InputError, match="cut off or damaged, and holds no whole message"):
        open_recording(tmp_path / "bag")


def test_a_cut_off_ros1_bag(data, tmp_path):
    source = data / "robot_localization" / "test1.bag"
    (tmp_path / "cut.bag").write_bytes(source.read_bytes()[:700_000])
    recording, read = everything(tmp_path / "cut.bag")
    assert "cut off" in recording.notes[0]
    assert len(read) > 5000
    assert [each.stamp for each in read[:5000]] == [
        each.stamp for each in everything(source)[1][:5000]
    ]


def test_all_the_public_formats(data, tmp_path):
    counts = {}
    for path in sorted((data / "rosbag2_formats").iterdir()):
        if path.name not in ("SOURCE.md", "empty_sqlite3"):
            recording, read = everything(path)
            counts[path.name] = sum(topic.count for topic in recording.topics.values()), len(read)
            assert not recording.notes and not recording.unreadable
    assert counts["talker_sqlite3"] == counts["talker_mcap"] == (20, 0)
    assert counts["split_sqlite3"] == counts["split_mcap"] == (6074, 0)
    assert counts["kilted_mcap_zstd"] == counts["kilted_sqlite3_zstd"] == (6, 0)
    assert counts["v2_sqlite3_imu"] == (4695, 3130)
    assert counts["nav2_turtlebot.mcap"] == (8197, 8197)
    with pytest.raises(InputError, match="holds no messages"):
        open_recording(data / "rosbag2_formats" / "empty_sqlite3")
    shutil.copytree(
        data / "rosbag2_formats" / "split_mcap",
        tmp_path / "gap",
        ignore=shutil.ignore_patterns("*_2.mcap"),
    )
    assert "_2.mcap" in open_recording(tmp_path / "gap").notes[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mcap", b"", "is empty"),
        ("a.bag", b"not a bag at all", "is no ROS bag"),
        ("a.bin", bytes(range(256)), "neither a table nor"),
        ("metadata.yaml", b"a: 1", "has no .mcap or .db3"),
    ],
)
def test_what_is_no_recording_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match="does not exist"):
        open_recording(tmp_path / name)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / name)


@pytest.mark.parametrize("stamp", [-1, 2**31 * 10**9])
def test_a_time_that_ros_cannot_hold_is_refused(tmp_path, stamp):
    with pytest.raises(InputError, match="cannot hold the time"):
        write_bag(tmp_path / "bag", [("/pose", stamp, readings.Pose(stamp, "", POSE, np.ones(36)))])


def test_a_cloud_cannot_claim_more_points_than_it_holds():
    cloud = to_message(readings.PointCloud(STAMP, "lidar", np.ones((2, 3))), new_message)
    cloud.width, cloud.point_step, cloud.row_step = 10_000_000, 0, 0
    with pytest.raises(InputError, match="less data"):
        converter_for("sensor_msgs/msg/PointCloud2")[1](cloud, 0)


def test_detections_lend_their_header_to_an_array_without_one():
    message = new_message("vision_msgs/msg/Detection3DArray")
    message.detections = [detection := new_message("vision_msgs/msg/Detection3D")]
    detection.header.frame_id, detection.header.stamp.sec = "camera", 5
    reading = converter_for("vision_msgs/msg/Detection3DArray")[1](message, 0)
    assert (reading.stamp, reading.frame) == (5 * 10**9, "camera")


def test_a_2d_detection_is_placed_by_its_hypothesis_and_never_by_its_pixels():
    kind, types = "vision_msgs/msg/Detection2DArray", ros2_types()
    message = new_message(kind)
    message.detections = [new_message("vision_msgs/msg/Detection2D") for _ in range(2)]
    for detection in message.detections:
        detection.bbox.center.position.x = 320.0
    result = new_message("vision_msgs/msg/ObjectHypothesisWithPose")
    result.pose.pose.position.z, message.detections[0].results = 2.5, [result]
    stored = types.deserialize_cdr(types.serialize_cdr(message, kind), kind)
    placed, unplaced = converter_for(kind)[1](stored, 0).positions
    assert placed.tolist() == [0, 0, 2.5] and np.isnan(unplaced).all()


def test_sqlite_cells_of_the_wrong_type_lose_only_themselves(tmp_path):
    twist = readings.Twist(STAMP, "base", TWIST, np.zeros(36))
    write_bag(tmp_path / "bag", [(topic, STAMP, twist) for topic in ("/a", "/a", "/b")], "sqlite3")
    with closing(sqlite3.connect(next((tmp_path / "bag").glob("*.db3")))) as database, database:
        database.execute("UPDATE topics SET type = x'00' WHERE name = '/b'")
        database.execute("UPDATE messages SET data = 7, timestamp = 'x' WHERE id = 1")
    recording, read = everything(tmp_path / "bag")
    assert len(read) == 1 and recording.unreadable == {"/a": 1}
