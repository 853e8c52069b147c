"""Models and data for the tests of the filter library."""

import numpy as np

from estimation_nodes import filters


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def same_estimates(actual, expected, tolerance=1e-9):
    close(actual.x, expected.x, tolerance)
    close(actual.P, expected.P, tolerance)


def covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.2 * np.eye(size)


def simulate(motion, sensor, x, steps, rng, us=None):
    """True states and measurements."""
    xs = []
    for step in range(steps):
        x = motion.sample([x], None if us is None else us[step], rng)[0]
        xs.append(x)
    noise = rng.multivariate_normal(np.zeros(sensor.size), sensor.R, steps)
    return np.array(xs), sensor.mean(xs) + noise


def linear_case(seed, size=None, count=None, steps=30):
    """A random linear-Gaussian problem: (motion, sensor, x, P), zs, us."""
    rng = np.random.default_rng(seed)
    size, count = size or rng.integers(1, 7), count or rng.integers(1, 5)
    F = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.5, 0.95, size)
    motion = filters.LinearMotion(F, covariance(rng, size), 0.3 * rng.normal(size=(size, 2)))
    sensor = filters.LinearSensor(rng.normal(size=(count, size)), covariance(rng, count))
    x, us = rng.normal(size=size), rng.normal(size=(steps, 2))
    return (
        (motion, sensor, x, covariance(rng, size)),
        simulate(motion, sensor, x, steps, rng, us)[1],
        us,
    )


def as_functions(motion, sensor, *prior):
    """The same problem, with the linearity hidden from the filter."""
    hidden = filters.Motion(lambda x, u: motion.F @ x + motion.B @ u, motion.Q)
    return hidden, filters.Sensor(lambda x: sensor.H @ x, sensor.R), *prior


def growth_case(seed, steps):
    """The classic nonlinear growth model: motion, sensor, true states, zs, and the times as us."""
    motion = filters.Motion(
        lambda x, k: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k), 1.0, vectorized=True
    )
    sensor = filters.Sensor(lambda x: x * x / 20, 1.0, vectorized=True)
    rng, times = np.random.default_rng(seed), np.arange(1.0, steps + 1)
    return motion, sensor, *simulate(motion, sensor, rng.normal(0, 5, 1), steps, rng, times), times


def rms(errors):
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))
