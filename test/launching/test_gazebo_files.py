"""Gazebo is not run here. Its files are parsed, and compared with each other and the simulator."""

import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from support.stack import CONFIG, plan

from estimation_nodes.formats.outgoing import message_type_of
from estimation_nodes.geometry.se3 import euler_to_pose
from estimation_nodes.sim import Simulator, scenario

FOLDER = CONFIG / "gazebo"
WORLD = ElementTree.parse(FOLDER / "courtyard.sdf")
ROBOT = ElementTree.parse(FOLDER / "estimation_robot" / "model.sdf")
BRIDGE = yaml.safe_load((FOLDER / "bridge.yaml").read_text())


def numbers(element, path):
    return [float(word) for word in element.findtext(path).split()]


def sdformat_flags():
    listed = subprocess.getoutput("pkg-config --list-package-names").split()
    names = sorted(name for name in listed if name.startswith("sdformat"))
    if not names or not shutil.which("g++"):
        pytest.skip("this needs libsdformat-dev, pkg-config and g++")
    return subprocess.check_output(
        ["pkg-config", "--cflags", "--libs", names[-1]], text=True
    ).split()


def test_the_sdf_parser_takes_world_and_robot(tmp_path):
    source, program = Path(__file__).with_name("check_sdf.cpp"), tmp_path / "check_sdf"
    subprocess.run(["g++", source, "-o", program, *sdformat_flags()], check=True)

    def parse(path):
        home = {"HOME": str(tmp_path)}  # The parser keeps a log there.
        return subprocess.run([program, path, FOLDER], capture_output=True, text=True, env=home)

    parsed = parse(FOLDER / "courtyard.sdf")
    assert parsed.stdout.splitlines() == ["imu imu", "navsat navsat", "gpu_lidar scan"]
    # gz_frame_id is read by Gazebo's sensors, and is no part of the format.
    assert [line for line in parsed.stderr.splitlines() if line and "gz_frame_id" not in line] == []
    broken = (FOLDER / "courtyard.sdf").read_text().replace('"walker1"', '"walker0"')
    (tmp_path / "broken.sdf").write_text(broken)
    assert parse(tmp_path / "broken.sdf").returncode == 1


def test_the_bridge_joins_the_robots_topics_to_those_of_the_simulator():
    tags = ("topic", "odom_topic", "tf_topic")
    in_gazebo = {"/" + each.text.lstrip("/") for each in ROBOT.iter() if each.tag in tags}
    assert {each["gz_topic_name"] for each in BRIDGE} == {"/clock", *in_gazebo}
    types = {"/" + each["ros_topic_name"]: each["ros_type_name"] for each in BRIDGE}
    simulator = Simulator(scenario(changes={"landmarks.rate": 0, "wheels.publish_tf": False}))
    assert {
        t: message_type_of(kind) for t, kind in simulator.topics().items()
    }.items() < types.items()


def test_sensors_are_mounted_as_in_the_simulator():
    mounts = {}
    for node in plan("gazebo").values():
        if node.package == "tf2_ros":
            _, frame, *pose = node.arguments[1::2]
            mounts[frame] = euler_to_pose(*map(float, pose))
    built_in = Simulator(scenario(changes={"landmarks.rate": 0})).mounts().transforms
    assert mounts == {each.child_frame: each.pose for each in built_in}


def test_the_wheels_transform_reaches_tf_only_without_a_filter():
    assert "odom_tf" not in plan("gazebo")["gazebo_bridge"].remappings
    assert plan("gazebo", fusion=False)["gazebo_bridge"].remappings["odom_tf"] == "/tf"


def test_the_world_is_the_simulators_courtyard():
    simulator = Simulator(scenario())
    walls = []
    for wall in WORLD.iterfind(".//link[@name='walls']/collision"):
        x, y, *_, yaw = numbers(wall, "pose")
        half = numbers(wall, "geometry/box/size")[0] / 2 * np.array([np.cos(yaw), np.sin(yaw)])
        walls.append([*np.subtract((x, y), half), *np.add((x, y), half)])
    np.testing.assert_allclose(walls, simulator.world.walls, atol=0.005)
    poles = [numbers(pole, "pose")[:2] for pole in WORLD.iterfind(".//link[@name='poles']/visual")]
    np.testing.assert_allclose(poles, simulator.world.landmarks)
    datum = [
        numbers(WORLD, f".//{tag}")[0] for tag in ("latitude_deg", "longitude_deg", "elevation")
    ]
    assert tuple(datum) == simulator.settings.datum


def test_the_moving_obstacles_circle_clear_of_walls_and_poles():
    floor, angles = Simulator(scenario()).world.floor, np.linspace(0, 2 * np.pi, 200)
    walkers = [model for model in WORLD.iter("model") if model.find("plugin") is not None]
    assert len(walkers) == 2
    for walker in walkers:
        x, y, *_ = numbers(walker, "pose")
        radius = numbers(walker, ".//initial_linear")[0] / numbers(walker, ".//initial_angular")[2]
        circle = zip(x + radius * np.sin(angles), y + radius * (1 - np.cos(angles)), strict=True)
        assert min(floor.clearance(*place) for place in circle) > 0.25
