"""The estimators on the simulator's bags, with no configuration."""

import json

import pytest
from support.stack import as_from_gazebo

from estimation_nodes.cli.main import main
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.sim import Simulator, scenario


def metrics(run, folder, command, bag, truth, *flags):
    out = folder / command
    status, text = run(command, bag, "--out", out, "--truth", truth, "--no-report", *flags)
    assert status == 0, text
    return json.loads((out / "summary.json").read_text())["metrics"]


@pytest.fixture(scope="module")
def sim(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sim")
    assert main(["simulate", "--out", str(folder), "--seed", "7"]) == 0
    return folder


def test_fuse_is_within_two_metres_without_a_datum(run, sim, tmp_path):
    assert metrics(run, tmp_path, "fuse", sim / "bag", sim / "truth.tum")["horizontal_rmse"] < 2.0


def test_slam_is_within_fifteen_centimetres(run, sim, tmp_path):
    scores = metrics(run, tmp_path, "slam", sim / "bag", sim / "truth.tum")
    assert scores["horizontal_rmse_aligned"] < 0.15


def test_track_follows_the_people(run, sim, tmp_path):
    assert metrics(run, tmp_path, "track", sim / "bag", sim / "people_odom.csv")["mota"] > 0.8


@pytest.fixture(scope="module")
def gazebo(tmp_path_factory):
    """Time from zero, no covariances, scoped frames, and a short lidar with infinite ranges."""
    folder = tmp_path_factory.mktemp("gazebo")
    changes = {"start_time": 0, "lidar.range_max": 9}
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    assert main(["simulate", "--out", str(folder), "--duration", "20", *flags]) == 0
    write_bag(folder / "gz", as_from_gazebo(Simulator(scenario(changes=changes)).run(20.0)))
    return folder


@pytest.mark.parametrize(("command", "bound"), [("fuse", 2.0), ("slam", 0.15), ("landmarks", 0.3)])
def test_gazebos_habits_do_no_harm(run, gazebo, tmp_path, command, bound):
    assert metrics(run, tmp_path, command, gazebo / "gz", gazebo / "truth.tum")["error"] < bound


def test_gazebos_habits_do_no_harm_to_localize_and_track(run, gazebo, tmp_path):
    start = ("--map", gazebo / "map.yaml", "--initial-pose", 0, 0, 0)
    scores = metrics(run, tmp_path, "localize", gazebo / "gz", gazebo / "truth.tum", *start)
    assert scores["error"] < 0.1
    assert metrics(run, tmp_path, "track", gazebo / "gz", gazebo / "people_odom.csv")["mota"] > 0.7
