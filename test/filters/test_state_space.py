import numpy as np
import pytest
import scipy.signal
from support.filter_cases import close, rms, simulate

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError


def test_discretize_equals_scipy_and_the_closed_forms():
    A, B = np.array([[0, 1], [-4, -0.5]]), np.array([[0], [1.0]])
    F, G, *_ = scipy.signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), 0.7)
    motion = filters.discretize(A, 0.7, [0, 1], B)
    close(motion.F, F)
    close(motion.B, G)
    for order, ready in ((2, filters.constant_velocity), (3, filters.constant_acceleration)):
        A = np.kron(np.eye(order, k=1), np.eye(2))
        exact = filters.discretize(A, 2.5, [0] * (2 * order - 2) + [3, 3])
        close(ready(2.5, 3, axes=2).F, exact.F)
        close(ready(2.5, 3, axes=2).Q, exact.Q)
    close(filters.discretize(-1e4, 1.0, 2e4).Q, 1.0)


def response(models, us):
    motion, sensor = models
    return (
        filters.KalmanFilter(*models, np.zeros(motion.size), 0).forecast(len(us), us).x
        @ sensor.H[0]
    )


@pytest.mark.parametrize(("b", "a"), [([1, 0.4], [2, -1, 0.5]), ([0, 1, 2, 3], [1, 0.3]), (2, 1)])
def test_a_transfer_function_equals_lfilter(b, a):
    us = np.random.default_rng(0).normal(size=20)
    close(response(filters.transfer_function_model(b, a, 1, 1), us), scipy.signal.lfilter(b, a, us))


def test_continuous_and_autoregressive_models_equal_scipy():
    models = filters.transfer_function_model([1, 2], [2, 1, 3, 1], 1, 1, dt=0.1)
    close(
        response(models, np.ones(20)),
        scipy.signal.step(([1, 2], [2, 1, 3, 1]), T=np.arange(21) / 10)[1][1:],
    )
    motion, _ = filters.autoregressive_model([1.2, -0.5], 2, 1)
    impulse = scipy.signal.lfilter([1], [1, -1.2, 0.5], np.eye(1, 500)[0])
    close(
        filters.stationary_covariance(motion)[0],
        2 * np.correlate(impulse, impulse, "full")[499:501],
    )


@pytest.mark.parametrize("rate", [0.0, 1e-3, 0.8])
def test_the_turn_is_exact_and_the_jacobians_equal_differences(rate):
    motion, sensor = (
        filters.constant_turn(2.0, 0.1, 0.01),
        filters.range_bearing([1, 0.1], (1, 2, 3)),
    )
    x = np.array([5, 5, 3, -1, rate])
    A = np.zeros((4, 4))
    A[0, 2], A[1, 3], A[2, 3], A[3, 2] = 1, 1, -rate, rate
    close(motion.mean([x])[0, :4], filters.discretize(A, 2.0).F @ x[:4])
    close(sensor.mean([x])[0], [5, np.arctan2(3, 4) - 3])
    hidden = (
        filters.Motion(lambda x, u: motion.mean(x), motion.Q, vectorized=True),
        filters.Sensor(sensor.mean, sensor.R, angles=[1], vectorized=True),
    )
    given, numerical = (
        filters.ExtendedKalmanFilter(*m, x, 1).run([[9, -2.5]]) for m in ((motion, sensor), hidden)
    )
    close(given.P, numerical.P, 1e-7)


def test_shaped_noise_is_stationary_from_the_first_sample():
    rng = np.random.default_rng(0)
    starts = np.array([filters.shaped_noise(2, [1, 0.5], [1, -0.9], 2, rng) for _ in range(600)])
    variance = 2 * (1 + 1.4**2 / 0.19)
    np.testing.assert_allclose(np.cov(starts.T)[0], [variance, 0.9 * variance + 1], rtol=0.15)
    assert filters.shaped_noise(20_000, variance=3, rng=rng).var() == pytest.approx(3, rel=0.05)
    with pytest.raises(ArgumentError, match="a is unstable"):
        filters.shaped_noise(5, 1, [1, -1.1])


def test_a_filter_that_models_colored_noise_is_consistent():
    plain = filters.LinearMotion(0.5, 1), filters.LinearSensor(1, 0.1)
    shaping = filters.autoregressive_model(0.98, 0.3, 0)
    rng = np.random.default_rng(1)
    xs, zs = simulate(*plain, [0], 3000, rng)
    zs[:, 0] += filters.shaped_noise(3000, 1, [1, -0.98], 0.3, rng)
    found = filters.KalmanFilter(*filters.with_colored_noise(*plain, shaping), [0, 0], 8).run(zs)
    assert found.nis.mean() == pytest.approx(1, abs=0.1)
    assert rms(found.x[:, :1] - xs) < 0.5 * rms(filters.KalmanFilter(*plain, 0, 1).run(zs).x - xs)
    driven, sensor = filters.with_colored_noise(*plain, shaping, into_states=[2])
    close(driven.F, [[0.5, 2], [0, 0.98]])
    close(sensor.H, [[1, 0]])
