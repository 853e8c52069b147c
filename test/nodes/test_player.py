from itertools import pairwise

import pytest
from support.stack import nanoseconds

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.sim import Simulator, scenario

pytestmark = pytest.mark.live


def play(ros, *arguments):
    from support.ros import BIN

    return ros.run([BIN / "estimation-nodes", "play", *arguments])


def test_a_looped_bag_plays_into_a_namespace_without_what_is_left_out(ros, tmp_path):
    from estimation_nodes.nodes.ros_types import best_effort, latched

    records = list(Simulator(scenario()).run(2.0))
    write_bag(tmp_path / "bag", records)
    scans = ros.listen("/one/scan", "sensor_msgs/msg/LaserScan", best_effort(100))
    moving = ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    clock = ros.listen("/clock", "rosgraph_msgs/msg/Clock")
    flags = ["--loop", "--rate", 4, "--exclude", "/odom", "--drop-tf", "base_link"]
    player = play(
        ros, tmp_path / "bag", *flags, "--wait-for", "probe", "--ros-args", "-r", "__ns:=/one"
    )
    ros.wait_until(lambda: len(scans) > 20, "the second pass")
    static = ros.listen("/tf_static", "tf2_msgs/msg/TFMessage", latched())
    ros.wait_until(lambda: static, "the mounts, for a late subscriber")

    stamps = [reading.stamp for topic, _, reading in records if topic == "/scan"]
    assert [nanoseconds(scan.header.stamp) for scan in scans[:21]] == [*stamps, stamps[0]]
    assert any(nanoseconds(b.clock) < nanoseconds(a.clock) for a, b in pairwise(clock))
    assert len(static[0].transforms) == 4 and not moving
    assert not ros.node.count_publishers("/one/odom")
    assert player.stop() == 0


def test_a_ros1_bag_reaches_ros2_subscribers_whole(ros, data):
    from estimation_nodes.formats.opening import open_recording

    bag = data / "robot_localization" / "test1.bag"
    recording = open_recording(bag)
    (topic,) = [
        name for name in recording.topics if recording.topics[name].kind.__name__ == "Odometry"
    ]
    heard = ros.listen(topic, "nav_msgs/msg/Odometry")
    player = play(ros, bag, "--rate", 50, "--wait-for", "probe")
    ros.wait_until(lambda: len(heard) == recording.topics[topic].count, "every message")
    assert [each.twist.twist.linear.x for each in heard] == [
        reading.twist[0] for _, _, reading in recording.read([topic])
    ]
    assert player.wait() == 0
