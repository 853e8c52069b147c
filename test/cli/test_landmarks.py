import json

import numpy as np
import pytest
from support.landmark_world import drive

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.landmarks import read_landmarks, write_landmarks
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.sim import Simulator, scenario

MOUNT = ("--static-tf", "base_link", "laser", 0.4, -0.1, 0, 0, 0, 0.3)


@pytest.fixture
def world(tmp_path):
    """A drive, saved as a folder of CSV files."""
    world, folder = drive(20.0), tmp_path / "csv"
    folder.mkdir()
    rates = np.append(np.diff(world.poses[:, 2]), 0.0) * 10.5
    rows = "".join(f"{100 + index / 10:.1f},1.03,{rate}\n" for index, rate in enumerate(rates))
    (folder / "odometry.csv").write_text("time,v,omega\n" + rows)
    rows = "".join(
        f"{stamp / 1e9:.1f},{distance},{bearing},{name}\n"
        for topic, stamp, seen in world.records
        if topic == "detections"
        for distance, bearing, name in zip(seen.ranges, seen.bearings, seen.ids, strict=True)
    )
    (folder / "sightings.csv").write_text("time,range,bearing,id\n" + rows)
    return world


def test_a_csv_folder_gives_path_map_and_report_and_its_settings_repeat_it(run, world, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    status, text = run("landmarks", tmp_path / "csv", "--out", first, "--method", "graph", *MOUNT)
    assert status == 0, text
    assert world.error(read_trajectory(first / "trajectory.tum").positions) < 0.2
    assert world.map_errors(read_landmarks(first / "landmarks.csv")).max() < 0.4
    assert json.loads((first / "summary.json").read_text())["inputs"]["/sightings"]["used"] == 100
    assert "The ellipses hold" in (first / "report.html").read_text()
    run(
        "landmarks",
        tmp_path / "csv",
        "--out",
        second,
        "--config",
        first / "params.yaml",
        "--no-report",
        *MOUNT,
    )
    assert (first / "landmarks.csv").read_bytes() == (second / "landmarks.csv").read_bytes()


def test_it_localises_in_a_given_map(run, world, tmp_path):
    write_landmarks(tmp_path / "known.csv", world.known)
    flags = ("--map", tmp_path / "known.csv", "--initial-pose", 0.2, 0.2, 0, "--no-report", *MOUNT)
    status, text = run("landmarks", tmp_path / "csv", "--out", tmp_path / "out", *flags)
    assert status == 0, text
    assert world.error(read_trajectory(tmp_path / "out/trajectory.tum").positions) < 0.05


@pytest.mark.parametrize("topic", ["/landmark_detections", "/scan"])
def test_it_maps_the_simulators_poles_from_detections_or_scans(run, tmp_path, topic):
    simulator = Simulator(scenario("default", {"imu.rate": 0}))
    write_bag(tmp_path / "bag", list(simulator.run(20)))
    flags = ("--set", "sightings_topic=/scan") if topic == "/scan" else ()
    status, text = run(
        "landmarks", tmp_path / "bag", "--out", tmp_path / "out", "--no-report", *flags
    )
    assert status == 0
    assert f"{topic}: " in text
    found = read_landmarks(tmp_path / "out/landmarks.csv").positions
    errors = np.linalg.norm(found[:, None] - simulator.world.landmarks, axis=2).min(axis=1)
    assert (errors < 0.2).sum() >= max(3, 0.7 * len(found))


def test_what_is_missing_is_named(run, world, tmp_path):
    command = ("landmarks", tmp_path / "csv", "--out", tmp_path / "out")
    status, text = run(*command, "--set", "sightings_topic=/tags")
    assert (status, "'/tags'" in text) == (2, True)
    (tmp_path / "csv/sightings.csv").write_text("time,range,bearing\n900.5,1,0\n")
    status, text = run(*command)
    assert (status, "no_odometry" in text.replace("no odometry", "no_odometry")) == (2, True)
    (tmp_path / "csv/sightings.csv").unlink()
    status, text = run(*command)
    assert (status, "no sightings" in text) == (2, True)
