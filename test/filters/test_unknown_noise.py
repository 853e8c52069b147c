import numpy as np
import pytest
from support.filter_cases import linear_case, rms, same_estimates, simulate

from estimation_nodes import filters

MOTION, SENSOR = filters.constant_velocity(0.5, 0.2), filters.LinearSensor([1, 0], 2.0)
XS, ZS = simulate(MOTION, SENSOR, [0, 0], 1500, np.random.default_rng(0))
BEST = rms(filters.KalmanFilter(MOTION, SENSOR, [0, 0], 1).run(ZS).x[500:] - XS[500:])


@pytest.mark.parametrize("factor", [0.01, 100])
def test_an_r_that_is_wrong_by_a_factor_of_100_is_found(factor):
    wrong = filters.LinearSensor([1, 0], 2.0 * factor)
    found = filters.VariationalKalmanFilter(MOTION, wrong, [0, 0], 1).run(ZS)
    assert found.details["R"][500:].mean() == pytest.approx(2.0, rel=0.15)
    assert rms(found.x[500:] - XS[500:]) < 1.05 * BEST


@pytest.mark.parametrize("start", [0.1, 10])
def test_q_and_r_are_learned_together(start):
    sensor = filters.LinearSensor(1, 1)
    zs = simulate(filters.LinearMotion(1, 1), sensor, [0], 4000, np.random.default_rng(1))[1]
    one = filters.VariationalKalmanFilter(
        filters.LinearMotion(1, start), sensor, 0, 1, q_evidence=1
    )
    learned = one.run(zs).details
    assert learned["Q"][2500:].mean() == pytest.approx(1.0, rel=0.35)
    assert learned["R"][2500:].mean() == pytest.approx(1.0, rel=0.35)


def test_forgetting_follows_a_change_of_noise():
    zs = ZS[:800].copy()
    zs[400:] += np.random.default_rng(2).normal(0, 7, (400, 1))
    R = filters.VariationalKalmanFilter(MOTION, SENSOR, [0, 0], 1).run(zs).details["R"]
    assert R[200:400].mean() < 3
    assert R[600:].mean() == pytest.approx(51, rel=0.3)


def test_student_t_ignores_outliers():
    zs = ZS.copy()
    zs[::20] += 200
    found = filters.StudentTFilter(MOTION, SENSOR, [0, 0], 1).run(zs)
    assert rms(found.x[500:] - XS[500:]) < 1.2 * BEST
    assert found.details["weight"][::20].max() < 0.01


def test_both_tend_to_the_kalman_filter():
    problem, zs, us = linear_case(3, 3, 2)
    zs[4], zs[7, 0] = np.nan, np.nan
    expected = filters.KalmanFilter(*problem).smooth(zs, us)
    same_estimates(filters.StudentTFilter(*problem, dof=1e10).smooth(zs, us), expected, 1e-6)
    sure = filters.VariationalKalmanFilter(*problem, r_evidence=1e10, q_evidence=1e10)
    same_estimates(sure.smooth(zs, us), expected, 1e-6)
