import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from support.drives import TOUR, records_of
from support.loops import DATUM, LAP, ring_records, with_fixes
from support.pose_graphs import spiral_graph, with_edge

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.g2o import read_g2o, write_g2o
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.slam.posegraph import optimize


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("dimension", [2, 3])
def test_optimize_writes_graph_trajectory_chi2_and_report(run, tmp_path, dimension):
    graph, out = spiral_graph(dimension, noise=0.02), tmp_path / "out"
    write_g2o(tmp_path / "in.g2o", replace(graph, poses=graph.poses * np.nan))
    assert run("optimize", tmp_path / "in.g2o", "--out", out)[0] == 0
    written = read_g2o(out / "graph.g2o")
    assert summary_of(out)["chi2"] == pytest.approx(optimize(graph).chi2)
    assert summary_of(out)["chi2"] == pytest.approx(optimize(written).initial_chi2)
    positions = read_trajectory(out / "trajectory.tum").positions[:, :dimension]
    np.testing.assert_allclose(positions, written.poses[:, :dimension], atol=1e-5)
    assert (out / "report.html").read_text().count("<img") == 2


def test_optimize_counts_what_the_loss_sets_aside(run, tmp_path):
    graph = spiral_graph(2, noise=0.01)
    graph = replace(with_edge(graph, 3, 33, np.zeros(3)), ids=graph.ids + (ord("x") << 56))
    write_g2o(tmp_path / "in.g2o", graph)
    out = tmp_path / "out"
    assert (
        run("optimize", tmp_path / "in.g2o", "--out", out, "--loss", "dcs", "--no-report")[0] == 0
    )
    assert summary_of(out)["metrics"]["closures_set_aside"] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [("EDGE_SE2 1 2 oops", "in.g2o, line 2"), ("VERTEX_SE2 7 0 0 0", "vertex 7")],
)
def test_optimize_names_the_fault_and_writes_nothing(run, tmp_path, line, message):
    (tmp_path / "in.g2o").write_text(f"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n{line}\n")
    status, printed = run("optimize", tmp_path / "in.g2o", "--out", tmp_path / "out")
    assert status == 2
    assert message in printed
    assert not (tmp_path / "out").exists()


def test_slam_georeferences_a_map_and_goes_on_with_it(run, tmp_path):
    def slam(name, records, *flags):
        write_bag(tmp_path / f"{name}_bag", records)
        bag, out = tmp_path / f"{name}_bag", tmp_path / name
        return run("slam", bag, "--method", "graph", "--out", out, *flags)

    first = with_fixes(ring_records(LAP[:150]), LAP, (100.0, 0.0, 0.0), noise=0.1)
    assert slam("first", first, "--gps", "/fix", "--datum", *DATUM)[0] == 0
    datum = yaml.safe_load((tmp_path / "first" / "graph_datum.yaml").read_text())
    assert tuple(datum.values()) == DATUM
    assert "Pose graph" in (tmp_path / "first" / "report.html").read_text()
    assert optimize(read_g2o(tmp_path / "first" / "graph.g2o")).converged

    flags = "--load-graph", tmp_path / "first" / "graph.npz", "--no-report"
    assert slam("second", ring_records(LAP[40:100], start=(5.0, 5.0, 1.0)), *flags)[0] == 0
    positions = read_trajectory(tmp_path / "second").positions[:, :2]
    np.testing.assert_allclose(positions - (100.0, 0.0), np.array(LAP[40:100])[:, :2], atol=0.2)

    status, printed = slam("elsewhere", records_of(TOUR[:40]), *flags)
    assert status == 2
    assert "was not found in" in printed
