import bz2
import json

import numpy as np
import pytest
from support.drives import ROOM, TOUR, distances_to, occupied_points, records_of

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.trajectory_files import read_trajectory

FASTSLAM = ("--method", "fastslam", "--set", "particles=8")


def test_writes_a_result_that_its_own_parameters_repeat(run, tmp_path):
    bag, first, second = tmp_path / "bag", tmp_path / "first", tmp_path / "second"
    write_bag(bag, records_of())
    assert run("slam", bag, "--out", first, "--seed", 4, *FASTSLAM)[0] == 0
    assert len(read_trajectory(first / "trajectory.tum")) == len(TOUR)
    walls = occupied_points(read_map(first / "map.yaml"))
    assert np.quantile(distances_to(ROOM, walls), 0.99) < 0.075
    page = (first / "report.html").read_text()
    assert all(title in page for title in ("Map and path", "Scan fit", "Effective sample size"))

    again = ("--config", first / "params.yaml", "--no-report", "--write-bag")
    assert run("slam", bag, "--out", second, *again)[0] == 0
    for name in ("trajectory.tum", "map.pgm"):
        assert (first / name).read_bytes() == (second / name).read_bytes()


@pytest.mark.parametrize(
    ("records", "words"),
    [
        (records_of(TOUR[:20])[1:], ("'laser'", "'base_link'", "--static-tf")),
        (records_of(TOUR[:20], walls=ROOM[:0]), ("has a return",)),
    ],
    ids=["no mount", "no returns"],
)
def test_a_recording_that_gives_no_map_is_explained(run, tmp_path, records, words):
    write_bag(tmp_path / "bag", records)
    status, text = run("slam", tmp_path / "bag", "--out", tmp_path / "out", *FASTSLAM)
    assert status == 2
    assert all(word in text for word in words)


def test_first_loop_of_a_real_log_meets_its_relations(run, tmp_path, data):
    with bz2.open(data / "radish/intel.clf.bz2", "rt") as whole:
        (tmp_path / "start.clf").write_text("".join(whole.readlines(2_600_000)))
    scoring = ("--truth", data / "radish/intel.relations", "--no-report")
    assert (
        run("slam", tmp_path / "start.clf", "--out", tmp_path / "out", *scoring, *FASTSLAM)[0] == 0
    )
    metrics = json.loads((tmp_path / "out/summary.json").read_text())["metrics"]
    assert metrics["relations"] - metrics["relations_without_pose"] > 100
    assert metrics["translation_mean"] < 0.031
    assert metrics["rotation_mean_degrees"] < 0.8
