"""Every node through a silent sensor, a looped bag, a paused clock and neighbours that die."""

import numpy as np
import pytest
from support.stack import as_from_gazebo, nanoseconds

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.maps import write_map
from estimation_nodes.readings import SECOND
from estimation_nodes.sim import Simulator, scenario

pytestmark = pytest.mark.live

ODOMETRY, POSE = "nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseWithCovarianceStamped"
ODOM, BASE = "robot/odom", "robot/base_link"
SECONDS, OUTAGE = 7, [2.0, 4.0]
FILTER = {
    "adaptive": True,
    "odom0": "odom",
    "imu0": "imu/data",
    "odom_frame": ODOM,
    "base_link_frame": BASE,
}
FRAMES = {"odom_frame": ODOM, "base_frame": BASE}
# executable: (parameters, output topic, its type). The EKF gives odom -> base to the others.
NODES = {
    "ekf_node": (FILTER, "odometry/filtered", ODOMETRY),
    "ukf_node": ({**FILTER, "gps0": "gps/fix", "publish_tf": False}, "ukf", ODOMETRY),
    "navsat_transform_node": ({"use_odometry_yaw": True}, "odometry/gps", ODOMETRY),
    "mcl_node": (
        {"odom_frame_id": ODOM, "base_frame_id": BASE, "yaml_filename": "true_map.yaml"}
        | {"set_initial_pose": True, "autostart": True},
        "amcl_pose",
        POSE,
    ),
    "slam_node": ({**FRAMES, "transform_publish_period": 0.0}, "pose", POSE),
    "landmark_slam_node": (
        {**FRAMES, "sightings_topic": "landmark_detections", "publish_tf": False},
        "landmark_pose",
        POSE,
    ),
    "tracker_node": ({"fixed_frame": ODOM}, "tracks", "sensor_msgs/msg/PointCloud2"),
}
REMAPPED = {"ukf_node": "odometry/filtered:=ukf", "landmark_slam_node": "pose:=landmark_pose"}


class Stack:
    """All nodes, on a looped bag with Gazebo's habits: to them each loop is a reset of the world."""

    def __init__(self, ros):
        silent = {f"{each}.outages": OUTAGE for each in ("imu", "gps", "lidar", "landmarks")}
        slow = {"imu.rate": 25, "wheels.rate": 25, "lidar.rate": 5, "robot.rest": 0.5}
        self.simulator = Simulator(scenario("clean", {"start_time": 0, **silent, **slow}))
        write_bag(ros.folder / "bag", as_from_gazebo(self.simulator.run(SECONDS)))
        write_map(ros.folder / "true_map.yaml", self.simulator.true_map())
        self.ros, self.clock = ros, ros.listen("/clock", "rosgraph_msgs/msg/Clock")
        self.outputs = {name: ros.listen(*output) for name, (_, *output) in NODES.items()}
        self.nodes = {name: self.start(name) for name in NODES}
        self.player = self.play()

    def start(self, name):
        rules = ["-r", f"__node:={name}", *(["-r", REMAPPED[name]] if name in REMAPPED else [])]
        return self.ros.start(name, {**NODES[name][0], "use_sim_time": True}, *rules)

    def play(self):
        from support.ros import BIN

        waits = [f"--wait-for={name}" for name in NODES]
        command = [BIN / "estimation-nodes", "play", "bag", "--loop", "--rate=2", *waits]
        return self.ros.run([*command, "--drop-tf", BASE])

    def wait_for_outputs(self, after, before, what):
        """Until each node has sent, from now on, an output with a stamp between these seconds."""
        known = {name: len(messages) for name, messages in self.outputs.items()}
        found = {}

        def all_have_spoken():
            for name, messages in self.outputs.items():
                for message in messages[known[name] :]:
                    if after * SECOND < nanoseconds(message.header.stamp) < before * SECOND:
                        found.setdefault(name, message)
                known[name] = len(messages)
            return len(found) == len(NODES)

        try:
            self.ros.wait_until(all_have_spoken, what)
        except AssertionError as error:
            raise AssertionError(f"silent: {set(NODES) - set(found)}") from error
        return found

    def assert_right_at_the_end(self, what):
        """The robot is then some five metres east of its start."""
        for name, message in self.wait_for_outputs(SECONDS - 1, SECONDS + 1, what).items():
            if name != "tracker_node":
                at = message.pose.pose.position
                assert np.hypot(at.x - 5.2, at.y) < 2.0, f"{name} is at {at} after {what}"


def test_every_node_survives(ros):
    ros.diagnostics()
    stack = Stack(ros)
    stack.assert_right_at_the_end("the sensors' return")
    stack.wait_for_outputs(0, 2, "the loop")

    ros.call("/player/pause", "std_srvs/srv/SetBool", data=True)
    ros.wait_for_diagnostic("clock stands still")
    ros.call("/player/pause", "std_srvs/srv/SetBool", data=False)
    stack.assert_right_at_the_end("the pause")

    stack.nodes["ekf_node"].kill()
    stack.player.kill()
    stack.nodes["ekf_node"], stack.player = stack.start("ekf_node"), stack.play()
    stack.wait_for_outputs(0, 2, "the neighbours' restart")
    stack.assert_right_at_the_end("the neighbours' restart")

    assert [name for name in ros.diagnostics() if "failure" in name] == []
    assert {name: node.stop() for name, node in stack.nodes.items()} == dict.fromkeys(NODES, 0)
    assert [name for name, node in stack.nodes.items() if "Traceback" in node.log] == []
