import itertools

import numpy as np
import pytest
from support.filter_cases import close, linear_case, rms, same_estimates

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError, LimitError, NumericalError
from estimation_nodes.filters import HistogramFilter, LinearMotion, LinearSensor


def test_discrete_bayes_equals_the_sum_over_all_paths():
    rng = np.random.default_rng(0)
    transition, prior, zs = rng.dirichlet([1] * 3, 3), np.array([0.2, 0.3, 0.5]), rng.random((4, 3))
    expected = np.zeros((4, 3))
    for path in itertools.product(range(3), repeat=5):
        chance = prior[path[0]] * transition[path[:-1], path[1:]].prod()
        expected[range(4), path[1:]] += chance * zs[range(4), path[1:]].prod()
    found = filters.DiscreteBayesFilter(transition, prior).smooth(zs)
    close(found.details["belief"], expected / expected[0].sum())
    close(found.log_likelihood.sum(), np.log(expected[0].sum()))


@pytest.mark.parametrize(("seed", "size"), [(0, 1), (1, 1), (2, 2), (3, 2)])
def test_it_converges_to_the_kalman_filter_and_smoother(seed, size):
    (motion, sensor, x, P), zs, us = linear_case(seed, size, 2, steps=6)

    def on_grid(cells):
        axes = [np.linspace(-11, 11, cells)] * size
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, size)
        prior = np.exp(LinearSensor(np.eye(size), P).log_likelihood(points, x))
        return HistogramFilter(motion, sensor, axes, prior.reshape([cells] * size))

    exact, fine = filters.KalmanFilter(motion, sensor, x, P).run(zs, us), on_grid(111).run(zs, us)
    same_estimates(fine, exact, 0.02)
    assert rms(fine.P - exact.P) < rms(on_grid(27).run(zs, us).P - exact.P) / 5
    smoothed = filters.KalmanFilter(motion, sensor, x, P).smooth(zs, us)
    same_estimates(on_grid(111).smooth(zs, us), smoothed, 0.02)


def test_noise_narrower_than_a_cell_still_spreads_the_belief():
    one = HistogramFilter(
        LinearMotion(1, 0.01), LinearSensor(1, 1), [range(-10, 11)], np.eye(21)[10]
    )
    close(one.forecast(100).P[-1], 1.0, 1e-3)


def test_an_angle_wraps_and_what_leaves_another_axis_is_counted():
    axis = np.linspace(-np.pi, np.pi, 36, endpoint=False)
    turning = LinearMotion(1, 0.04, 1, angles=[0])
    one = HistogramFilter(turning, LinearSensor(1, 1), [axis], np.eye(36)[35])
    one.predict(2 * (axis[1] - axis[0]))
    close([one.x[0], one.mode[0], one.P[0, 0], one.lost], [axis[1], axis[1], 0.04, 0], 1e-6)
    one = HistogramFilter(LinearMotion(1, 0, 1), LinearSensor(1, 1), [range(10)])
    one.predict(3)
    close(one.lost, 0.3)
    with pytest.raises(NumericalError, match="off the grid"):
        one.predict(1e300)


def test_uniform_and_stepped_likelihoods():
    one = HistogramFilter(LinearMotion(1, 0), filters.UniformSensor(lambda x: x, 1.5), [range(7)])
    one.update(3)
    close(one.belief, np.array([0, 0, 1, 1, 1, 0, 0]) / 3)
    stepped = filters.SteppedSensor(lambda x: x, [0.5, 1.5], [2, 1])
    close(np.exp(stepped.log_likelihood([[0], [1], [2]], 0)), [0.5, 0.25, 0])
    with pytest.raises(NumericalError, match="vanished"):
        one.update(9, stepped)
    one.update(3, stepped)
    close(one.belief, [0, 0, 0.25, 0.5, 0.25, 0, 0])


def test_bad_grids_are_refused():
    with pytest.raises(ArgumentError, match="even steps"):
        HistogramFilter(LinearMotion(1, 1), LinearSensor(1, 1), [[0, 1, 3]])
    with pytest.raises(LimitError, match="cells"):
        HistogramFilter(LinearMotion(np.eye(4), 1), LinearSensor(np.eye(4), 1), [range(1000)] * 4)
    with pytest.raises(ArgumentError, match="transition"):
        filters.DiscreteBayesFilter([[0.5, 0.2], [0.5, 0.8]])
