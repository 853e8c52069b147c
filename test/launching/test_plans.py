"""What each launch file starts. These need no ROS."""

from collections import Counter
from itertools import product

import pytest
from support.stack import CONFIG, plan

from estimation_nodes.errors import EstimationError
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.fusion import Fusion, FusionSettings
from estimation_nodes.launching.estimators import owned_frames
from estimation_nodes.launching.stacks import STACKS
from estimation_nodes.sim import Simulator, scenario

DUAL_EKF = """
local: {ros__parameters: {odom0: wheels, imu0: my/imu, world_frame: odom}}
global: {ros__parameters: {odom0: wheels, odom1: odometry/gps, world_frame: map}}
navsat_transform: {ros__parameters: {yaw_offset: 0}}
"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="robot.yaml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def broadcast_frames(nodes):
    """Asked of the filters themselves, so that the launch files' rule cannot drift from theirs."""
    frames = []
    for node in nodes.values():
        if node.executable in ("ekf_node", "ukf_node"):
            edges = Fusion(FusionSettings.from_parameters(node.parameters)).owned_edges
            assert sorted(child for _, child in edges) == sorted(owned_frames([node]))
        if node.executable == "sim_node" and node.parameters.get("wheels.publish_tf", True):
            frames.append("base_link")
        frames += owned_frames([node])
    return Counter(frames)


@pytest.mark.parametrize("mode", ["localization", "slam", "landmarks", "none"])
def test_each_transform_has_exactly_one_owner(mode, file):
    for launch_file, source in product(
        ("bringup", "sim"), ("outdoor", "car", "sim", file(DUAL_EKF))
    ):
        nodes = plan(launch_file, mode=mode, params_file=source)
        assert broadcast_frames(nodes) == {"odom": 1, "base_link": 1}
    expected = {"base_link": 1} if mode == "none" else {"odom": 1, "base_link": 1}
    assert broadcast_frames(plan("sim", mode=mode, fusion=False)) == expected


def test_a_localiser_that_broadcasts_nothing_leaves_the_map_frame_to_the_filter(file):
    nodes = plan(
        "bringup", params_file=file(DUAL_EKF + "amcl: {ros__parameters: {tf_broadcast: false}}")
    )
    assert owned_frames([nodes["global"]]) == ["odom"]


def test_the_mode_follows_the_map_and_the_file(file):
    assert list(plan("bringup")) == ["ekf_filter_node", "slam_gmapping", "tracker"]
    assert list(plan("bringup", params_file="outdoor")) == ["ekf_filter_node", "tracker"]
    amcl = plan("bringup", map=file("", "map.yaml"), initial_pose="1, 2 0.5")["amcl"].parameters
    assert amcl["yaml_filename"].endswith("map.yaml") and amcl["initial_pose.y"] == 2.0


def test_two_filters_and_navsat_are_wired_as_in_robot_localization(file):
    nodes = plan("fusion", params_file=file(DUAL_EKF), filter="ukf")
    assert [each.executable for each in nodes.values()] == ["ukf_node"] * 2 + [
        "navsat_transform_node"
    ]
    assert [each.remappings["odometry/filtered"][9:] for each in nodes.values()] == [
        "local",
        "global",
        "global",
    ]
    assert nodes["navsat_transform"].remappings["imu"] == "my/imu"


def test_robot_localizations_own_files_load(data):
    files = sorted((data / "robot_localization" / "params").glob("*kf*.yaml"))
    assert len(files) == 5
    for path in files:
        for node in plan("fusion", params_file=path).values():
            if node.executable != "navsat_transform_node":
                assert node.executable == ("ukf_node" if "ukf" in path.name else "ekf_node")
                assert FusionSettings.from_parameters(node.parameters, lambda _: None).inputs()


def test_files_of_other_packages_are_taken_as_they_are(file):
    ros1 = file("odom0: odom\ninitial_state: [0.5, 0, 1e-9]\nimu0_config: []\n", "ros1.yaml")
    nav2 = file(
        "amcl: {ros__parameters: {alpha1: 1}}\nplanner: {ros__parameters: {a: 1}}", "nav2.yaml"
    )
    nodes = plan("bringup", params_file=f"{ros1}, {nav2}", namespace="one", tracking=False)
    state = nodes["ekf_filter_node"].parameters["initial_state"]
    assert state == [0.5, 0.0, 1e-9] and set(map(type, state)) == {float}
    assert "imu0_config" not in nodes["ekf_filter_node"].parameters
    assert nodes["amcl"].parameters == {"alpha1": 1, "autostart": True, "use_sim_time": False}
    gmapping = plan("slam", params_file=file("maxUrange: 8\nparticles: 50\n"))["slam_gmapping"]
    assert gmapping.parameters["particles"] == 50


def test_a_namespace_has_its_own_section_transforms_and_clock(file):
    path = file("/**: {ros__parameters: {imu0: imu}}\none: {ekf: {ros__parameters: {odom0: a}}}\n"
                "two: {ekf: {ros__parameters: {odom0: b}}}")  # fmt: skip
    (node,) = plan("fusion", params_file=path, namespace="two").values()
    assert (node.parameters["odom0"], node.parameters["imu0"]) == ("b", "imu")
    assert node.remappings == {"/tf": "tf", "/tf_static": "tf_static"}
    assert all(
        each.remappings["/clock"] == "clock" for each in plan("sim", namespace="one").values()
    )
    assert not plan("tracking", namespace="one", share_tf=True)["tracker"].remappings


def test_replay_sets_itself_up_and_leaves_out_what_the_nodes_own(tmp_path):
    write_bag(tmp_path / "bag", Simulator(scenario(changes={"lidar.topic": "front"})).run(1.0))
    nodes = plan("replay", bag=tmp_path / "bag", namespace="one")
    assert nodes["slam_gmapping"].parameters["scan_topic"] == "front"
    flags = " ".join(nodes["player"].arguments)
    for expected in (
        "--drop-tf base_link",
        "--drop-tf odom",
        "--exclude map",
        "--wait-for tracker",
    ):
        assert expected in flags
    assert nodes["player"].essential and nodes["tracker"].parameters["use_sim_time"]
    assert "base_link" not in plan("replay", bag=tmp_path / "bag", fusion=False)["player"].arguments


def test_replay_leaves_out_what_a_bag_without_scans_cannot_feed(tmp_path):
    changes = {"lidar.rate": 0, "landmarks.rate": 0}
    write_bag(tmp_path / "bag", Simulator(scenario(changes=changes)).run(1.0))
    nodes = plan("replay", bag=tmp_path / "bag")
    assert (
        list(nodes) == ["ekf_filter_node", "player"]
        and "gps0" in nodes["ekf_filter_node"].parameters
    )
    with pytest.raises(EstimationError, match="scan"):
        plan("replay", bag=tmp_path / "bag", mode="slam")


@pytest.mark.parametrize(
    ("launch_file", "values", "cause"),
    [
        ("fusion", {"params_file": "missing.yaml"}, "missing.yaml does not exist"),
        ("slam", {"params_file": "car"}, "no section for slam_gmapping"),
        ("localization", {"map": "missing.yaml"}, "argument 'map'"),
        ("localization", {"initial_pose": "1 2"}, "3 numbers"),
        ("bringup", {"tracking": "maybe"}, "true or false"),
        ("replay", {"bag": "missing"}, "argument 'bag'"),
    ],
)
def test_a_wrong_argument_is_named(launch_file, values, cause):
    with pytest.raises(EstimationError, match=cause):
        plan(launch_file, **values)


def test_the_guide_names_every_argument():
    guide = (CONFIG.parent / "docs" / "launch.md").read_text()
    names = {each.name for stack in STACKS.values() for each in stack.arguments}
    assert [name for name in names if f"`{name}`" not in guide] == []
