"""The launch files under the real `ros2 launch`, from a colcon workspace."""

import os
import shutil
import subprocess

import pytest
import yaml
from support.workspace import build_workspace

from estimation_nodes.launching.stacks import STACKS

pytestmark = [pytest.mark.launch, pytest.mark.live]

ODOMETRY, POSE = "nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseWithCovarianceStamped"


@pytest.fixture(scope="module")
def sourced(tmp_path_factory):
    # Not `launch`: in the checkout, that name also finds the folder of launch files.
    pytest.importorskip("launch_ros", reason="this needs ROS's launch and launch_ros")
    if not shutil.which("ros2"):
        pytest.skip("this needs the ros2 command")
    return build_workspace(tmp_path_factory.mktemp("workspace"))[1]


class Ros2:
    def __init__(self, ros, sourced):
        self.ros = ros
        self.environment = sourced | {k: v for k, v in os.environ.items() if k.startswith("ROS_")}

    def launch(self, name, *arguments):
        command = ["ros2", "launch", "--noninteractive", "estimation_nodes", f"{name}.launch.py"]
        return self.ros.run([*command, *arguments], self.environment)

    def __call__(self, *arguments):
        done = subprocess.run(
            ["ros2", *arguments], env=self.environment, cwd=self.ros.folder, text=True,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=120,
        )  # fmt: skip
        return done.stdout

    def ask(self, *arguments):
        """A question to the graph, without a daemon that would outlive the test."""
        return self(*arguments, "--no-daemon", "--spin-time", "3")


@pytest.fixture
def ros2(sourced, ros):
    return Ros2(ros, sourced)


@pytest.fixture
def bag(run, tmp_path):
    assert run("simulate", "--out", tmp_path / "sim", "--duration", 8)[0] == 0
    return tmp_path / "sim" / "bag"


def assert_ends_cleanly(launch, nodes, stop=True):
    assert (launch.stop() if stop else launch.wait()) == 0
    assert launch.log.count("process has finished cleanly") == nodes, launch.log
    for trouble in ("Traceback", "unknown setting", "Another node also broadcasts"):
        assert trouble not in launch.log, launch.log


def test_every_file_describes_its_arguments(ros2):
    for name, stack in STACKS.items():
        shown = ros2("launch", "estimation_nodes", f"{name}.launch.py", "--show-args")
        assert all(
            f"'{each.name}'" in shown and each.description in shown for each in stack.arguments
        )


def test_two_simulated_robots_keep_apart_and_answer_the_ros2_tools(ros, ros2):
    here = ros.listen("/one/amcl_pose", POSE)
    there = ros.listen("/two/odometry/filtered", ODOMETRY)
    one = ros2.launch("sim", "namespace:=one", "mode:=localization", "tracking:=false")
    two = ros2.launch("sim", "namespace:=two", "mode:=none", "tracking:=false", "drive:=cmd_vel")
    ros.wait_until(lambda: there and here and here[-1].pose.pose.position.x > 3, "one to drive")
    assert abs(there[-1].pose.pose.position.x) < 1.5
    assert ros.node.count_publishers("/tf") == ros.node.count_publishers("/clock") == 0

    assert "active [3]" in ros2.ask("lifecycle", "get", "/one/amcl")
    assert "frame_id: map" in ros2.ask("topic", "echo", "--once", "/two/odometry/filtered")
    dumped = yaml.safe_load(ros2.ask("param", "dump", "/two/ekf_filter_node"))
    assert dumped["/two/ekf_filter_node"]["ros__parameters"]["gps0"] == "gps/fix"
    assert_ends_cleanly(one, 3)
    assert_ends_cleanly(two, 2)


def test_replay_ends_with_the_bag_and_saves_the_map(ros, ros2, bag):
    tracks = ros.listen("/tracks", "sensor_msgs/msg/PointCloud2")
    launch = ros2.launch("replay", f"bag:={bag}", "rate:=2", "save_map:=made.yaml")
    ros.wait_until(lambda: not launch.alive, "the end of the bag")
    assert_ends_cleanly(launch, 4, stop=False)
    assert (ros.folder / "made.pgm").is_file() and any(cloud.width for cloud in tracks)


@pytest.mark.parametrize(
    ("name", "arguments", "topic", "kind", "nodes"),
    [
        ("fusion", ["params_file:=mixed.yaml"], "odometry/filtered", ODOMETRY, 1),
        ("localization", ["map:=sim/map.yaml", "initial_pose:=0 0 0"], "amcl_pose", POSE, 1),
        ("slam", ["slam_method:=graph"], "pose", POSE, 1),
        ("landmarks", [], "pose", POSE, 1),
        ("tracking", ["log_level:=warn"], "tracks", "sensor_msgs/msg/PointCloud2", 1),
        ("bringup", ["fusion:=false", "respawn:=true"], "pose", POSE, 2),
    ],
)
def test_each_job_works_on_a_bag(ros, ros2, bag, name, arguments, topic, kind, nodes):
    from support.ros import BIN

    mixed = (
        "my_ekf: {ros__parameters: {adaptive: true, odom0: odom, frequency: 30, publish_tf: false"
    )
    (ros.folder / "mixed.yaml").write_text(f"{mixed}, initial_state: [0.0{', 0' * 13}, 1e-9]}}}}")
    outputs = ros.listen(topic, kind)
    launch = ros2.launch(name, "use_sim_time:=true", *arguments)
    player = ros.run([BIN / "estimation-nodes", "play", bag, "--loop"])
    ros.wait_until(lambda: len(outputs) > 10, f"output on {topic}")
    assert player.stop() == 0
    assert_ends_cleanly(launch, nodes)


def test_gazebo_loads_as_far_as_it_goes(ros2):
    if "ros_gz_sim" in ros2("pkg", "list").split():
        pytest.skip("Gazebo is installed, and this test would start it")
    assert "ros_gz_sim is missing: install ros-" in ros2(
        "launch", "estimation_nodes", "gazebo.launch.py"
    )


def test_a_wrong_file_ends_the_launch_before_any_node_starts(ros2):
    said = ros2("launch", "estimation_nodes", "slam.launch.py", "params_file:=car")
    assert "no section for slam_gmapping" in said and "process started" not in said


def test_a_node_that_refuses_its_settings_ends_the_launch(ros2):
    arguments = ["fusion:=false", "mode:=none", "tracking_method:=magic", "respawn:=true"]
    assert "'method' must be one of" in ros2(
        "launch", "estimation_nodes", "sim.launch.py", *arguments
    )
