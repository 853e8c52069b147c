import copy
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_trajectory_csv, write_tum
from estimation_nodes.offline.metrics import moved
from estimation_nodes.readings import Pose


@pytest.fixture
def truth(tmp_path):
    random = np.random.default_rng(0)
    stamps = 10**12 + np.arange(2000) * 50_000_000
    turns = Rotation.from_rotvec(np.cumsum(random.normal(0, 0.05, (2000, 3)), axis=0))
    truth = Trajectory(
        stamps, np.hstack([np.cumsum(random.normal(0, 0.3, (2000, 3)), axis=0), turns.as_quat()])
    )
    write_tum(tmp_path / "truth.tum", truth)
    return truth


def scores(run, *arguments):
    status, text = run("evaluate", *arguments, "--json")
    assert status == 0, text
    return list(json.loads(text)["estimates"].values())


@pytest.mark.parametrize("estimate_is_shorter", [True, False])
def test_errors_equal_evos(run, tmp_path, truth, estimate_is_shorter, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    random = np.random.default_rng(1)
    other = moved(
        truth.take(slice(5, None, 3)), Rotation.from_rotvec([0.1, 0.2, 1]).as_matrix(), np.ones(3)
    )
    other.poses[:, :3] += random.normal(0, 0.2, (len(other), 3))
    other.poses[:, 3:] = (
        Rotation.from_quat(other.poses[:, 3:])
        * Rotation.from_rotvec(random.normal(0, 0.02, (len(other), 3)))
    ).as_quat()
    other.stamps[:] = other.stamps + random.integers(-15_000_000, 15_000_000, len(other))
    write_tum(tmp_path / "other.tum", other)
    files = [tmp_path / "other.tum", tmp_path / "truth.tum"][:: 1 if estimate_is_shorter else -1]
    (ours,) = scores(run, *files, "--delta", 4)

    reference, estimate = sync.associate_trajectories(*map(read_tum_trajectory_file, files[::-1]))
    fitted = copy.deepcopy(estimate)
    fitted.align(reference)
    assert ours["pairs"] == reference.num_poses < len(other)
    for suffix, part in (("", "translation_part"), ("_degrees", "rotation_angle_deg")):
        relation = metrics.PoseRelation[part]
        for name, metric, path in (
            ("ape", metrics.APE(relation), estimate),
            ("ape_aligned", metrics.APE(relation), fitted),
            ("rpe", metrics.RPE(relation, delta=4), estimate),
        ):
            metric.process_data((reference, path))
            theirs = metric.get_all_statistics()
            assert ours[name + suffix] == pytest.approx(
                {key: theirs[key] for key in ours[name]}, rel=1e-8
            )


def test_several_sources_with_coverage_and_a_gate(run, tmp_path, truth):
    noisy = truth.poses.copy()
    noisy[:, :2] += np.random.default_rng(2).normal(0, 0.5, (len(truth), 2))
    (tmp_path / "honest").mkdir()
    honest = Trajectory(truth.stamps, noisy, np.tile(np.eye(3) * 0.25, (len(truth), 1, 1)))
    write_trajectory_csv(tmp_path / "honest" / "trajectory.csv", honest)
    poses = [
        Pose(int(t), "map", tuple(p), np.eye(6).ravel() * 0.01)
        for t, p in zip(truth.stamps, noisy, strict=True)
    ]
    write_bag(tmp_path / "bag", [("/boastful", each.stamp, each) for each in poses])
    sources = [tmp_path / "honest", f"{tmp_path / 'bag'}:/boastful", tmp_path / "truth.tum"]

    first, second = scores(run, *sources)
    assert (first["coverage_95"], first["nees"]) == pytest.approx((0.95, 2.0), rel=0.05)
    assert second["coverage_95"] < 0.15
    assert first["error"] == pytest.approx(second["error"]) == pytest.approx(0.5 * 2**0.5, rel=0.05)

    assert run("evaluate", *sources, "--fail-above", 0.8, "--out", tmp_path / "out")[0] == 0
    assert "Errors side by side" in (tmp_path / "out" / "report.html").read_text()
    assert run("evaluate", *sources, "--fail-above", 0.6)[0] == 1
    status, text = run("evaluate", *sources, "--fail-above", "nees=3")
    assert status == 1 and "nees of" in text and text.count("Failed") == 1
    assert run("evaluate", *sources, "--fail-above", "nonsense=3")[0] == 2
    status, text = run("evaluate", tmp_path / "bag", sources[-1])
    assert status == 2 and "name the topic" in text


def test_paths_that_share_no_time_are_refused(run, tmp_path, truth):
    write_tum(tmp_path / "late.tum", Trajectory(truth.stamps + 10**12, truth.poses))
    status, text = run("evaluate", tmp_path / "late.tum", tmp_path / "truth.tum")
    assert status == 2
    assert "2000.000 to 2099.950 s" in text


def test_tracks_and_relations_are_told_by_the_truth(run, tmp_path):
    (tmp_path / "people.csv").write_text("time,id,x,y\n0,1,0,0\n1,1,1,0\n")
    (tmp_path / "tracks.csv").write_text("time,id,x,y\n0,5,0,0\n1,6,1,0\n")
    (tracks,) = scores(run, tmp_path / "tracks.csv", tmp_path / "people.csv")
    assert (tracks["mota"], tracks["id_switches"]) == (0.5, 1)
    (tmp_path / "path.tum").write_text("1 5 5 0 0 0 0 1\n2 6.25 5 0 0 0 0 1\n")
    (tmp_path / "log.relations").write_text("1 2 1 0 0 0 0 0\n")
    assert scores(run, tmp_path / "path.tum", tmp_path / "log.relations")[0]["error"] == 0.25
