import contextlib
from dataclasses import replace

import numpy as np
import pytest
from support.pose_graphs import spiral_graph

from estimation_nodes.errors import EstimationError, InputError, LimitError
from estimation_nodes.formats import g2o
from estimation_nodes.formats.g2o import parse_g2o, read_g2o, write_g2o
from estimation_nodes.slam.posegraph import optimize

GOOD = """VERTEX_SE2 5 0 0 0
VERTEX_SE2 9 1 0 0.5
EDGE_SE2 5 9 1 0 0.5 10 1 2 20 3 30
"""


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_written_graph_reads_back(tmp_path, dimension):
    graph = spiral_graph(dimension, noise=0.1)
    graph = replace(graph, ids=graph.ids * 3 + 2**62, fixed=np.array([2]))
    write_g2o(tmp_path / "graph.g2o", graph)
    again = read_g2o(tmp_path / "graph.g2o")
    assert again.ids.tolist() == graph.ids.tolist()
    for name in ("poses", "edges", "measurements", "information", "fixed"):
        np.testing.assert_allclose(getattr(again, name), getattr(graph, name), rtol=1e-14)


def test_information_is_the_upper_triangle_row_by_row():
    graph = parse_g2o(GOOD.splitlines(), "g")
    assert graph.information.tolist() == [[[10, 1, 2], [1, 20, 3], [2, 3, 30]]]
    assert graph.edges.tolist() == [[0, 1]]


def test_comments_tabs_and_windows_text_are_read(tmp_path):
    text = "# façade\n\n" + GOOD.replace(" ", "\t").replace("\n", " # note\r\n")
    (tmp_path / "g.g2o").write_bytes(text.encode("utf-16"))
    assert read_g2o(tmp_path / "g.g2o").poses.tolist() == [[0, 0, 0], [1, 0, 0.5]]


def test_a_vertex_without_a_line_has_no_pose():
    graph = parse_g2o(GOOD.splitlines()[1:], "g")
    assert np.isnan(graph.poses[0]).all()
    assert graph.poses[1].tolist() == [1, 0, 0.5]


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("EDGE_SE2 5 9 1 0 0.5 10 1 2", "needs 11 values, but has 8"),
        ("EDGE_SE2 5 9 1 0 0,5 1 0 0 1 0 1", "0,5"),
        ("EDGE_SE2 5 9.5 1 0 0 1 0 0 1 0 1", "whole number"),
        ("EDGE_SE2 5 9 nan 0 0 1 0 0 1 0 1", "out of range"),
        ("EDGE_SE2 5 9 1 0 0 inf 0 0 1 0 1", "out of range"),
        ("EDGE_SE2 5 9 1 0 0 1 0 1 1 0 0", "negative eigenvalue"),
        ("EDGE_SE2 5 5 1 0 0 1 0 0 1 0 1", "itself"),
        ("VERTEX_SE2 5 0 0 0", "already defined"),
        ("VERTEX_SE3:QUAT 6 0 0 0 0 0 0 1", "mixed"),
        ("VERTEX_XY 7 1 2", "'VERTEX_XY' is none of"),
        ("FIX 8", "does not exist"),
    ],
)
def test_a_faulty_line_is_named(line, fault):
    with pytest.raises(InputError, match=f"g.g2o, line 4: .*{fault}"):
        parse_g2o([*GOOD.splitlines(), line], "g.g2o")


def test_a_zero_quaternion_is_named():
    with pytest.raises(InputError, match="line 1: the quaternion"):
        parse_g2o(["EDGE_SE3:QUAT 0 1" + " 0" * 28], "g")


def test_empty_and_oversized_files_are_refused(monkeypatch):
    with pytest.raises(InputError, match="no edges"):
        parse_g2o(GOOD.splitlines()[:2], "g")
    monkeypatch.setattr(g2o, "MAX_LINES", 2)
    with pytest.raises(LimitError):
        parse_g2o(GOOD.splitlines(), "g")


@pytest.mark.parametrize("dimension", [2, 3])
def test_damaged_files_are_solved_or_refused_clearly(tmp_path, dimension):
    write_g2o(tmp_path / "g.g2o", spiral_graph(dimension, noise=0.1, laps=2, per_lap=3))
    words = (tmp_path / "g.g2o").read_text().replace("\n", " \n ").split(" ")
    rng = np.random.default_rng(0)
    junk = ["", "0", "-1", "3", "1e29", "1e8", "1e-300", "nan", "x", "\n", "FIX", "9" * 30]
    for _ in range(150):
        damaged = list(words)
        damaged[rng.integers(len(words))] = rng.choice(junk)
        with contextlib.suppress(EstimationError):
            graph = parse_g2o(" ".join(damaged).splitlines(), "g")
            assert np.isfinite(optimize(graph, max_iterations=2).graph.poses).all()
