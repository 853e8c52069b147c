"""Each executable, file and parameter that a launch file names exists in the colcon install."""

import os
import subprocess
from pathlib import Path

import pytest
import yaml
from support.workspace import build_workspace

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.launching.plan import PACKAGE
from estimation_nodes.launching.stacks import STACKS
from estimation_nodes.localization import LocalizerSettings
from estimation_nodes.sim import SimSettings, Simulator, scenario
from estimation_nodes.slam.landmarks.settings import LandmarkSettings
from estimation_nodes.slam.settings import SlamSettings
from estimation_nodes.tracking import TrackerSettings

SETTINGS = {
    "ekf_node": FusionSettings,
    "ukf_node": FusionSettings,
    "mcl_node": LocalizerSettings,
    "slam_node": SlamSettings,
    "landmark_slam_node": LandmarkSettings,
    "tracker_node": TrackerSettings,
    "sim_node": SimSettings,
}


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    pytest.importorskip("colcon_ros", reason="this needs colcon: run `make test`")
    return build_workspace(tmp_path_factory.mktemp("workspace"))


def variants(name, config, bag):
    """Arguments that between them take every branch, and set every optional parameter."""
    optional = {
        "map": str(config / "sim.yaml"),
        "initial_pose": "1 2 3",
        "save_map": "map.yaml",
        "slam_method": "graph",
        "landmarks_method": "graph",
        "tracking_method": "jpda",
        "filter": "ukf",
        "rviz": "true",
        "namespace": "one",
        "loop": "true",
        "gui": "false",
        "scenario": "indoor",
        "drive": "cmd_vel",
        "seed": "3",
        "rate": "2",
        "duration": "9",
    }
    files = [path.stem for path in config.glob("*.yaml")] if name in ("fusion", "bringup") else []
    modes = ["slam", "localization", "landmarks", "none"]
    for source in ("", *files):
        for mode in modes if name in ("bringup", "sim", "replay") else ["auto"]:
            yield {"bag": str(bag), "params_file": source, "mode": mode}
            yield {"bag": str(bag), "params_file": source, "mode": mode, **optional}


@pytest.mark.parametrize("name", STACKS)
def test_all_that_a_launch_file_names_is_installed(install, tmp_path, name):
    prefix, _ = install
    share = prefix / "share" / PACKAGE
    assert f'STACKS["{name}"]' in (share / "launch" / f"{name}.launch.py").read_text()
    write_bag(tmp_path / "bag", Simulator(scenario()).run(0.5))
    for values in variants(name, share / "config", tmp_path / "bag"):
        plan = STACKS[name].plan(values, share / "config")
        assert plan.processes
        words = list(plan.gazebo_arguments)
        for node in plan.processes:
            words += [*node.arguments, *map(str, node.parameters.values())]
            if node.package == PACKAGE:
                assert os.access(prefix / "lib" / PACKAGE / node.executable, os.X_OK)
            else:
                assert node.package in (
                    "rviz2",
                    "ros_gz_bridge",
                    "tf2_ros",
                )  # Optional, and not here.
            if node.executable in SETTINGS:
                SETTINGS[node.executable].from_parameters(node.parameters)
        assert all(Path(word).exists() for word in words if word.startswith(str(prefix)))


def test_every_section_of_every_installed_file_is_used(install):
    config = install[0] / "share" / PACKAGE / "config"
    for path in config.glob("*.yaml"):
        started = {
            f"/{node.name}"
            for mode in ("slam", "localization", "landmarks")
            for node in STACKS["bringup"]
            .plan({"params_file": path.stem, "mode": mode}, config)
            .processes
        }
        assert set(ParameterFile.load(path).sections) <= started
    assert yaml.safe_load((config / "estimation.rviz").read_text())["Visualization Manager"][
        "Displays"
    ]
    assert (config / "gazebo" / "estimation_robot" / "model.config").is_file()


def test_the_installed_command_runs_outside_the_checkout(install, tmp_path):
    prefix, environment = install
    command = [
        prefix / "lib" / PACKAGE / "estimation-nodes",
        "simulate",
        "--duration=1",
        "--out=sim",
    ]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "sim" / "truth.tum").is_file()
    assert list(prefix.glob(f"lib/*/site-packages/{PACKAGE}/offline/templates/demo.html"))
