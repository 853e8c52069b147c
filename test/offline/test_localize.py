import json

import numpy as np
import pytest
from support.flat import START, flat_map, lap, records

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.maps import write_map
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.lidar_setup import find_lidar_setup
from estimation_nodes.readings import Odometry

PATH = lap(60)


@pytest.fixture
def localize(tmp_path, run):
    write_map(tmp_path / "map.yaml", flat_map(0.2))

    def run_on(made, *flags, out="out", map_name="map.yaml"):
        if made:
            write_bag(tmp_path / "bag", made)
        flags += ("--map", tmp_path / map_name) if map_name else ()
        return run("localize", tmp_path / "bag", "--out", tmp_path / out, *flags)

    return run_on


def errors_of(folder, path=PATH):
    return np.hypot(*(np.loadtxt(folder / "trajectory.tum")[:, 1:3] - np.array(path)[:, :2]).T)


def test_the_result_has_a_pose_a_scan_and_its_parameters_repeat_it(localize, tmp_path):
    status, text = localize(records(PATH), "--initial-pose", *PATH[0], "--seed", 4)
    assert status == 0, text
    assert errors_of(tmp_path / "out").max() < 0.05
    assert json.loads((tmp_path / "out/summary.json").read_text())["inputs"]["/scan"]["used"] == 60
    report = (tmp_path / "out/report.html").read_text()
    assert all(title in report for title in ("Map and path", "Scan fit", "Effective sample size"))

    localize(
        None, "--config", tmp_path / "out/params.yaml", "--no-report", out="again", map_name=""
    )
    assert (tmp_path / "again/trajectory.tum").read_text() == (
        tmp_path / "out/trajectory.tum"
    ).read_text()


def test_smoothing_mends_the_poses_before_the_robot_was_found(localize, tmp_path):
    made = records(PATH)
    for _, _, scan in made[2:22:2]:
        scan.ranges[:] = np.inf
    localize(made, "--no-report")
    localize(None, "--no-report", "--smooth", out="smooth")
    assert errors_of(tmp_path / "out")[0] > 1.0 > 0.05 > errors_of(tmp_path / "out")[-1]
    assert errors_of(tmp_path / "smooth").max() < 0.15


def test_map_and_odometry_may_come_from_topics(localize, tmp_path):
    def as_topic(topic, stamp, reading):
        if topic != "/tf":
            return topic, stamp, reading
        pose, zeros = reading.transforms[0].pose, np.zeros(36)
        return "/odom", stamp, Odometry(stamp, "odom", "base_link", pose, zeros, (0.0,) * 6, zeros)

    made = [("/map", START, flat_map()), *(as_topic(*each) for each in records(PATH))]
    status, text = localize(made, "--no-report", map_name="")
    assert status == 0, text
    assert errors_of(tmp_path / "out")[-1] < 0.05


def test_frames_of_any_name_are_found():
    made = records(PATH[:3])
    for _, _, reading in made[1::2]:
        reading.transforms[0].frame, reading.transforms[0].child_frame = "wheels", "chassis"
    made[0][2].transforms[0].frame = "chassis"
    setup = find_lidar_setup(MemoryRecording("made", made), RunOptions())
    assert setup == (["/scan"], "wheels", "chassis", "")


def test_a_missing_mount_names_the_frames_and_the_cure_works(localize):
    status, text = localize(records(PATH)[1:], "--no-report")
    assert status == 2 and all(word in text for word in ("'laser'", "'base_link'", "--static-tf"))
    mount = ("--static-tf", "base_link", "laser", 0.1, 0, 0.2, 0, 0, 0)
    assert localize(None, "--no-report", *mount)[0] == 0


@pytest.mark.parametrize(("map_name", "words"), [("gone.yaml", "gone.yaml"), ("", "--map")])
def test_a_missing_map_is_named(localize, tmp_path, map_name, words):
    status, text = localize(records(PATH[:3]), map_name=map_name)
    assert status == 2 and words in text
    assert not (tmp_path / "out").exists()


def test_a_real_robot_with_a_turned_lidar_and_a_displaced_start(data, run, tmp_path):
    folder = data / "olin_mac"
    flags = ("--map", folder / "mac_1st_floor_final.yaml", "--initial-pose", 7.37, -8.38, 1.78)
    status, text = run(
        "localize",
        folder / "macfirst_floor_take_2",
        *flags,
        "--out",
        tmp_path / "out",
        "--no-report",
    )
    assert status == 0 and "free_thresh" in text
    assert np.hypot(*(np.loadtxt(tmp_path / "out/trajectory.tum")[-1, 1:3] - (9.04, -13.99))) < 0.15
