import numpy as np
from support.filter_cases import close

from estimation_nodes import filters


def test_for_a_gaussian_map_and_mmse_are_the_kalman_update_and_ml_is_the_mean():
    sensor, grid = filters.LinearSensor(1, 16), np.linspace(-20, 70, 2001)
    close(filters.ml_estimate(sensor, [25, np.nan, 28], 0), 26.5, 1e-6)
    close(filters.map_estimate(sensor, [25], 0, lambda x: -((x - 23) ** 2) / 50), 24.2195, 1e-5)
    x, P = filters.mmse_estimate(sensor, [25], grid, np.exp(-((grid - 23) ** 2) / 50))
    close([x[0], P[0, 0]], [24.2195, 400 / 41], 1e-5)


def test_for_a_skewed_posterior_they_differ():
    class Counts:
        def log_likelihood(self, points, z):
            rates = np.maximum(points[:, 0], 1e-300)
            return z[0] * np.log(rates) - rates

    grid = np.linspace(0, 40, 8001)
    close(filters.ml_estimate(Counts(), [3, 5], 1), 4, 1e-6)
    close(filters.map_estimate(Counts(), [3, 5], 1, lambda rate: -rate), 8 / 3, 1e-6)
    close(filters.mmse_estimate(Counts(), [3, 5], grid, np.exp(-grid))[0], 3, 1e-6)
