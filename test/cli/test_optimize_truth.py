import json

import pytest


def test_a_graph_is_scored_against_a_path_whose_times_are_its_ids(run, tmp_path):
    edges = "".join(f"EDGE_SE2 {n} {n + 1} 1 0 0 1 0 0 1 0 1\n" for n in range(2))
    (tmp_path / "line.g2o").write_text(edges)
    (tmp_path / "truth.csv").write_text("time,x,y\n0,5,0\n1,5,1.3\n2,5,2.6\n")
    flags = ["--truth", tmp_path / "truth.csv", "--seed", 1, "--no-report"]
    assert run("optimize", tmp_path / "line.g2o", "--out", tmp_path / "out", *flags)[0] == 0
    metrics = json.loads((tmp_path / "out" / "summary.json").read_text())["metrics"]
    assert metrics["error"] == pytest.approx(0.3 * (2 / 3) ** 0.5)
