import numpy as np
import pytest
from filterpy import gh
from support.filter_cases import close, linear_case

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError

ZS = np.random.default_rng(0).normal(size=30).cumsum()


def test_alpha_beta_and_gamma_equal_filterpy():
    other = gh.GHFilter(1.0, 2.0, 0.5, 0.6, 0.2)
    found = filters.AlphaBetaFilter(0.6, 0.2, dt=0.5, x=[1, 2]).run(ZS).x
    close(found, [other.update(z) for z in ZS])
    other = gh.GHKFilter(0.0, 0.0, 0.0, 0.5, 0.6, 0.2, 0.02)
    one = filters.AlphaBetaFilter(0.6, 0.2, 0.02, dt=0.5)
    for z in ZS:
        one.predict()
        one.update(z)
        close(one.x, [*other.update(z), other.ddx])


@pytest.mark.parametrize("index", [1e-4, 0.1, 1.0, 30.0])
def test_kalata_gains_meet_the_closed_forms(index):
    r = (4 + index - np.sqrt(8 * index + index**2)) / 4
    close(filters.kalata_gains(index), [1 - r**2, 2 * (1 - r) ** 2], 1e-8)
    alpha, beta, gamma = filters.kalata_gains(index, 3)
    close([beta, 4 * gamma], [2 * (2 - alpha) - 4 * np.sqrt(1 - alpha), beta**2 / alpha], 1e-8)
    close(2 * gamma / np.sqrt(1 - alpha), index, 1e-7)


def test_benedict_bordner_equals_filterpy():
    close(filters.benedict_bordner_gains(0.4), gh.benedict_bornder_constants(0.4))


def test_the_steady_gain_filter_is_the_settled_kalman_filter():
    (motion, sensor, x, _), zs, us = linear_case(0, 3, 2)
    settled = filters.KalmanFilter(motion, sensor, x, filters.steady_state(motion, sensor).filtered)
    close(filters.FixedGainFilter(motion, sensor, x).run(zs, us).x, settled.run(zs, us).x)


def test_gains_that_diverge_are_refused():
    with pytest.raises(ArgumentError, match=r"beta.*diverge"):
        filters.AlphaBetaFilter(1.0, 2.1, dt=1)
