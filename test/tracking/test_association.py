import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from estimation_nodes.tracking import association
from estimation_nodes.tracking.methods import cardinality
from estimation_nodes.tracking.methods.hypotheses import best_hypothesis


def random_graph(seed, tracks, detections, density=0.6):
    random = np.random.default_rng(seed)
    left, right = np.nonzero(random.random((tracks, detections)) < density)
    return left.copy(), right.copy(), np.exp(random.normal(1.0, 2.0, len(left)))


def joint_events(left, right, ratios):
    options = [[None, *np.flatnonzero(left == track)] for track in np.unique(left)]
    for choice in itertools.product(*options):
        edges = [edge for edge in choice if edge is not None]
        if len(set(right[edges])) == len(edges):
            yield edges, ratios[edges].prod()


@pytest.mark.parametrize("shape", [(1, 4), (3, 5), (5, 3), (5, 5), (7, 7, 0.2)])
@pytest.mark.parametrize("seed", range(3))
def test_jpda_weights_and_gnn_equal_enumeration(shape, seed):
    graph = random_graph(seed, *shape)
    events, expected = list(joint_events(*graph)), np.zeros(len(graph[0]))
    for edges, weight in events:
        expected[edges] += weight
    expected /= sum(weight for _, weight in events)

    np.testing.assert_allclose(association.marginals(*graph), expected, rtol=1e-10)
    best = max(events, key=lambda event: event[1])[0]
    assert np.flatnonzero(association.global_nearest(*graph)).tolist() == sorted(best)


def test_large_cluster_is_approximated_exactly_where_it_has_no_loop():
    count = association.EXACT_SIDE + 1
    left, right = np.arange(1, 2 * count) // 2, np.arange(2 * count - 1) // 2
    ratios = np.exp(np.random.default_rng(0).normal(0.0, 1.0, len(left)))
    events, expected = list(joint_events(left, right, ratios)), np.zeros(len(left))
    for edges, weight in events:
        expected[edges] += weight
    expected /= sum(weight for _, weight in events)
    np.testing.assert_allclose(association.marginals(left, right, ratios), expected, atol=1e-3)


def test_a_dense_cluster_of_a_hundred_gives_probabilities():
    left, right, ratios = random_graph(0, 100, 120, 0.5)
    shares = association.marginals(left, right, ratios)
    assert 0.9 < np.bincount(left, shares).min() <= np.bincount(left, shares).max() <= 1.0
    assert np.bincount(right, shares).max() < 1.01


def test_a_large_assignment_equals_the_dense_solver():
    left, right, ratios = random_graph(0, 300, 250, 0.01)
    table = np.zeros((300, 250))
    table[left, right] = np.maximum(np.log(ratios), 0.0)
    best = table[linear_sum_assignment(table, maximize=True)].sum()
    assert association.global_nearest(left, right, ratios) @ np.log(ratios) == pytest.approx(best)


def test_nearest_neighbour_is_greedy():
    graph = np.array([0, 0, 1]), np.array([0, 1, 0]), np.array([10.0, 8.0, 8.0])
    assert association.nearest(*graph).tolist() == [1, 0, 0]
    assert association.global_nearest(*graph).tolist() == [0, 1, 1]


@pytest.mark.parametrize("seed", range(25))
def test_best_hypothesis_equals_enumeration(seed):
    random = np.random.default_rng(seed)
    trees, scores = np.repeat(np.arange(5), 3), random.normal(4.0, 4.0, 15)
    uses = np.where(
        random.random((15, 3)) < 0.7, random.integers(0, 4, (15, 3)) + 4 * np.arange(3), -1
    )

    def total(leaves):
        used = uses[leaves][uses[leaves] >= 0]
        return scores[leaves].sum() if len(set(used)) == len(used) else -np.inf

    choices = itertools.product(*([None, *range(3 * tree, 3 * tree + 3)] for tree in range(5)))
    best = max(([leaf for leaf in each if leaf is not None] for each in choices), key=total)
    assert np.flatnonzero(best_hypothesis(trees, scores, uses)).tolist() == best


def test_cardinality_update_equals_enumeration():
    prior, miss, ratios = np.array([0.1, 0.2, 0.4, 0.2, 0.1]), 0.3, np.array([2.0, 0.1, 7.0])
    counts, missed, chances = np.zeros(5), 0.0, np.zeros(3)
    for count, found in itertools.product(range(5), itertools.product([False, True], repeat=3)):
        hits = sum(found)
        ways = math.perm(count, hits) * miss ** (count - hits) * ratios[list(found)].prod()
        counts[count] += prior[count] * ways
        missed += prior[count] * ways * (count - hits)
        chances += prior[count] * ways * np.array(found)

    results = cardinality.updated(prior, miss, ratios)
    for result, expected in zip(results, (counts, missed, chances), strict=True):
        np.testing.assert_allclose(result, expected / counts.sum())
    np.testing.assert_allclose(cardinality.thinned(np.array([0, 0, 1.0]), 0.9), [0.01, 0.18, 0.81])
