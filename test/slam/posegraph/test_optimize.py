from dataclasses import replace

import numpy as np
import pytest
from support.pose_graphs import spiral_graph, with_edge

from estimation_nodes.errors import ArgumentError, InputError
from estimation_nodes.formats.g2o import read_g2o
from estimation_nodes.geometry.se2 import between
from estimation_nodes.slam.posegraph import optimize
from estimation_nodes.slam.posegraph.spaces import Planar, Spatial
from estimation_nodes.slam.posegraph.starts import chained_start, chordal_start


@pytest.mark.parametrize("space", [Planar(), Spatial(True), Spatial(False)])
def test_derivatives_match_differences(space):
    graph = spiral_graph(space.dimension, noise=0.2)
    errors, by_first, by_second = space.linearize(graph, graph.poses)
    steps = 1e-7 * np.random.default_rng(1).normal(size=(len(graph.ids), space.freedoms))
    moved = space.linearize(graph, space.moved(graph.poses, steps))[0]
    first, second = graph.edges.T
    predicted = by_first @ steps[first, :, None] + by_second @ steps[second, :, None]
    np.testing.assert_allclose(moved - errors, predicted[:, :, 0], atol=1e-11)


@pytest.mark.parametrize("start", [chained_start, chordal_start])
@pytest.mark.parametrize("space", [Planar(), Spatial(True)])
def test_starts_are_exact_without_noise(start, space):
    graph = replace(spiral_graph(space.dimension), fixed=np.array([7]))
    poses = start(graph, space)
    np.testing.assert_allclose(poses[:, :2], graph.poses[:, :2], atol=1e-8)
    np.testing.assert_allclose(space.rotations(poses), space.rotations(graph.poses), atol=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_random_and_missing_poses_reach_the_same_optimum_as_the_truth(dimension):
    graph = spiral_graph(dimension, noise=0.05)
    best = optimize(graph).chi2
    shuffled = np.random.default_rng(0).permutation(graph.poses)
    for poses in (shuffled, np.full_like(shuffled, np.nan)):
        optimum = optimize(replace(graph, poses=poses))
        assert optimum.converged
        assert optimum.chi2 == pytest.approx(best, rel=1e-6)


def test_chi2_is_the_weighted_sum_of_the_edges_errors():
    optimum = optimize(spiral_graph(2, noise=0.05))
    graph, total = optimum.graph, 0.0
    for (i, j), measured, information in zip(
        graph.edges, graph.measurements, graph.information, strict=True
    ):
        error = between(tuple(measured), between(tuple(graph.poses[i]), tuple(graph.poses[j])))
        total += error @ information @ error
    assert optimum.chi2 == pytest.approx(total)


def test_angle_errors_agree_with_gtsam():
    import gtsam

    graph = spiral_graph(3, noise=0.002)
    poses = [gtsam.Pose3(gtsam.Rot3.Quaternion(p[6], *p[3:6]), p[:3]) for p in graph.poses]
    order = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
    total = 0.0
    for (i, j), z, information in zip(
        graph.edges, graph.measurements, graph.information, strict=True
    ):
        measured = gtsam.Pose3(gtsam.Rot3.Quaternion(z[6], *z[3:6]), z[:3])
        error = measured.localCoordinates(poses[i].between(poses[j]))
        total += error @ information[order] @ error
    assert optimize(graph, rotation_error="angle").initial_chi2 == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize("loss", ["cauchy", "dcs"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_robust_loss_sets_false_closures_aside(dimension, loss):
    clean = spiral_graph(dimension, noise=0.01)
    expected = optimize(clean).graph.poses[:, :2]
    graph = with_edge(with_edge(clean, 3, 33, clean.poses[0]), 10, 58, clean.poses[0])
    bent = optimize(graph).graph
    assert np.abs(bent.poses[:, :2] - expected).max() > 1.0
    optimum = optimize(bent, loss=loss)
    assert np.abs(optimum.graph.poses[:, :2] - expected).max() < 0.1
    assert np.flatnonzero(optimum.weights < 0.1).tolist() == [len(clean.edges) + k for k in (0, 1)]


def test_huber_bends_less_than_no_loss():
    clean = spiral_graph(2, noise=0.01)
    graph = with_edge(clean, 3, 33, clean.poses[0])
    plain, huber = (optimize(graph, loss=loss).edge_chi2[:-1].sum() for loss in ("none", "huber"))
    assert huber < 0.1 * plain


def test_fixed_vertices_stay():
    graph = replace(spiral_graph(2, noise=0.05), fixed=np.array([4, 15]))
    poses = optimize(graph).graph.poses
    np.testing.assert_allclose(poses[[4, 15], :2], graph.poses[[4, 15], :2], atol=1e-12)
    assert np.abs(poses[0] - graph.poses[0]).max() > 1e-3


def test_a_disconnected_graph_names_the_vertices():
    graph = spiral_graph(2, laps=1)
    graph.edges[17] = (0, 1)
    with pytest.raises(InputError, match="from vertex 100 to vertices 118, 119"):
        optimize(replace(graph, ids=graph.ids + 100))


@pytest.mark.parametrize(
    "options", [{"loss": "tukey"}, {"loss_scale": float("nan")}, {"rotation_error": "euler"}]
)
def test_unknown_options_are_refused(options):
    with pytest.raises(ArgumentError):
        optimize(spiral_graph(2), **options)


@pytest.mark.parametrize(("name", "listed"), [("intel", 45.005), ("MIT", 770.66)])
def test_real_graphs_reach_the_listed_chi2(data, name, listed):
    assert optimize(read_g2o(data / "pose_graphs" / f"{name}.g2o.xz")).chi2 <= 1.001 * listed
