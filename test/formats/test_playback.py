import numpy as np
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.message_types import ros2_types
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.playback import TF_TYPE, Playback
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.geometry.se3 import IDENTITY_POSE
from estimation_nodes.readings import SECOND, Scan, Transform, Transforms

SCAN = "sensor_msgs/msg/LaserScan"


def played(recording, dropped=()):
    playback = Playback(recording, dropped)
    return [
        (topic, clock, ros2_types().deserialize_cdr(data, playback.types[topic]))
        for topic, _, clock, data in playback.messages(playback.types)
        if topic != playback.clock_topic
    ]


def links(*children, static=False):
    return Transforms(1, [Transform(1, "up", child, IDENTITY_POSE) for child in children], static)


def test_static_transforms_add_up_and_owned_ones_are_left_out(tmp_path):
    records = [
        ("/tf_static", 1, links("laser", "odom", static=True)),
        ("/tf_static", 2, links("imu", static=True)),
        ("/tf", 3, links("odom")),
        ("/tf", 4, links("odom", "wheel")),
    ]
    write_bag(tmp_path / "bag", records)
    for recording in (open_recording(tmp_path / "bag"), MemoryRecording("made", records)):
        messages = [message for _, _, message in played(recording, ["/odom"])]
        assert {message.__msgtype__ for message in messages} == {TF_TYPE}
        children = [[each.child_frame_id for each in message.transforms] for message in messages]
        assert children == [["laser"], ["laser", "imu"], ["wheel"]]


def test_the_clock_follows_stamps_of_another_epoch_but_not_mere_latency():
    for lag, expected in ((10**9 * SECOND, 5 * SECOND), (SECOND // 10, 5 * SECOND + SECOND // 10)):
        scan = Scan(5 * SECOND, "laser", 0.0, 0.1, 0.1, 9.0, np.ones(3, np.float32))
        ((_, clock, _),) = played(MemoryRecording("made", [("/scan", scan.stamp + lag, scan)]))
        assert clock == expected


def test_ros1_messages_keep_all_fields_lose_their_slashes_and_follow_a_recorded_clock(tmp_path):
    store = get_typestore(Stores.ROS1_NOETIC)
    time = store.types["builtin_interfaces/msg/Time"](7, 0)
    header = store.types["std_msgs/msg/Header"](1, time, "/laser")
    values = np.array([1.5, 2.5], np.float32)
    scan = store.types[SCAN](header, 0.0, 0.1, 0.1, 0.0, 0.25, 0.1, 9.0, values, 2 * values)
    tick = store.types["rosgraph_msgs/msg/Clock"](time)
    with Writer(tmp_path / "old.bag") as writer:
        clock = writer.add_connection("/clock", tick.__msgtype__, typestore=store)
        scans = writer.add_connection("/scan", SCAN, typestore=store)
        writer.write(clock, 100 * SECOND, store.serialize_ros1(tick, tick.__msgtype__))
        writer.write(scans, 101 * SECOND, store.serialize_ros1(scan, SCAN))
        writer.write(scans, 102 * SECOND, b"damaged")
    recording = open_recording(tmp_path / "old.bag")
    ((topic, clock, message),) = played(recording)
    assert (topic, clock, message.header.frame_id) == ("/scan", 7 * SECOND, "laser")
    assert message.intensities.tolist() == [3.0, 5.0] and message.scan_time == 0.25
    assert recording.unreadable == {"/scan": 1}
