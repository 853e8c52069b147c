import math

import numba
import numpy as np
import pytest
import scipy.optimize
from filterpy import kalman as peer
from support.filter_cases import as_functions, close, linear_case, same_estimates, simulate

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters import ExtendedKalmanFilter as EKF
from estimation_nodes.filters import LinearMotion, LinearSensor, Motion, Sensor
from estimation_nodes.filters import UnscentedKalmanFilter as UKF


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.98 * math.sin(x[0])])


def swing_jacobian(x, u):
    return np.array([[1.0, 0.1], [-0.98 * math.cos(x[0]), 1.0]])


def offset(x):
    return math.sin(x[0])


Q, START = np.diag([1e-4, 1e-2]), (np.array([0.3, 0.0]), 0.1 * np.eye(2))
PENDULUM = Motion(swing, Q, jacobian=swing_jacobian), Sensor(offset, 0.01)
ZS = simulate(*PENDULUM, START[0], 25, np.random.default_rng(0))[1]


@pytest.mark.parametrize("jacobian", [np.cos, None])
def test_known_answer_of_the_ekf(jacobian):
    one = EKF(LinearMotion(1, 0.1), Sensor(np.sin, 0.01, jacobian=jacobian), 0.5, 1)
    one.run([0.4794])
    innovation = 0.4794 - math.sin(0.5)
    close([innovation**2 / one.nis, (one.x[0] - 0.5) / innovation], [0.85717, 1.12620], 1e-5)
    close([one.x[0], one.P[0, 0] * 10], [0.49997, 0.12833], 1e-5)


def test_known_answer_of_the_ukf():
    _, of_mean, of_covariance = filters.sigma_points(0.5, 1.1, alpha=0.1)
    close([of_mean[0], of_covariance[0], of_mean[1]], [-99, -96.01, 50])
    z, spread = filters.unscented_transform(np.sin, 0.5, 1.1, alpha=0.1)
    close([z[0], spread[0, 0] + 0.01], [0.21598, 0.99287], 1e-5)
    one = UKF(LinearMotion(1, 0.1), Sensor(np.sin, 0.01), 0.5, 1, alpha=0.1)
    one.run([0.4794])
    gain = (one.x[0] - 0.5) / (0.4794 - z[0])
    close([gain, one.x[0], one.P[0, 0]], [0.97049, 0.75564, 0.16486], 1e-5)


def test_the_ekf_equals_filterpy():
    other = peer.ExtendedKalmanFilter(2, 1)
    (other.x, other.P), other.Q, other.R = START, Q, np.array([[0.01]])
    found = EKF(*PENDULUM, *START).run(ZS)
    for z, x, P in zip(ZS, found.x, found.P, strict=True):
        other.F, moved = swing_jacobian(other.x, None), swing(other.x, None)
        other.predict()
        other.x = moved
        other.update(z, lambda x: np.array([[math.cos(x[0]), 0.0]]), offset)
        close(x, other.x)
        close(P, other.P)


@pytest.mark.parametrize("kind", [UKF, filters.SquareRootKalmanFilter])
def test_the_ukf_and_its_smoother_equal_filterpy(kind):
    points = peer.MerweScaledSigmaPoints(2, alpha=0.7, beta=2.0, kappa=1.0)
    other = peer.UnscentedKalmanFilter(2, 1, 0.1, lambda x: [offset(x)], swing, points)
    (other.x, other.P), other.Q, other.R = START, Q, np.array([[0.01]])
    filtered = other.batch_filter(ZS)
    for method, (xs, Ps, *_) in (("run", filtered), ("smooth", other.rts_smoother(*filtered))):
        found = getattr(kind(*PENDULUM, *START, alpha=0.7, kappa=1.0), method)(ZS)
        close(found.x, xs)
        close(found.P, Ps)


def test_a_compiled_model_gives_what_the_plain_one_does():
    motion = Motion(numba.njit(swing), Q)
    sensor = Sensor(numba.njit(offset), 0.01)
    for kind, options in ((UKF, {}), (EKF, {"iterations": 3, "gate": 2.0})):
        found = kind(motion, sensor, *START, **options).smooth(ZS)
        same_estimates(found, kind(*PENDULUM, *START, **options).smooth(ZS), 1e-8)
    with pytest.raises(ArgumentError, match="h returned"):
        UKF(motion, Sensor(numba.njit(offset), [1, 1]), *START).run(np.ones((3, 2)))


def test_a_tiny_alpha_stays_exact_far_from_the_origin():
    (motion, sensor, x, P), zs, us = linear_case(1, 4, 2)
    found = UKF(*as_functions(motion, sensor, x + 1000, P), alpha=1e-3).run(zs, us)
    same_estimates(found, filters.KalmanFilter(motion, sensor, x + 1000, P).run(zs, us), 1e-6)


def test_the_iterated_update_finds_the_most_probable_state():
    one = EKF(LinearMotion(1, 0), Sensor(lambda x: x**3, 0.1), 1, 1, iterations=20)
    one.update(8)
    best = scipy.optimize.brentq(lambda x: (x - 1) - 30 * x**2 * (8 - x**3), 1, 3)
    close(one.x, best, 1e-7)


@pytest.mark.parametrize("kind", [EKF, UKF, filters.SquareRootKalmanFilter])
def test_angles_are_followed_through_the_wrap(kind):
    def wrapped(x, u=0.0):
        return np.angle(np.exp(1j * (x + u)))

    rng = np.random.default_rng(2)
    zs, us = 3.0 + 0.02 * np.arange(20) + rng.normal(0, 0.1, 20), np.full(20, 0.02)
    one = kind(Motion(wrapped, 1e-3, angles=[0]), Sensor(wrapped, 0.01, angles=[0]), 3.0, 0.5)
    expected = filters.KalmanFilter(LinearMotion(1, 1e-3, 1), LinearSensor(1, 0.01), 3.0, 0.5)
    close(one.smooth(wrapped(zs), us).x, wrapped(expected.smooth(zs, us).x), 1e-8)


@pytest.mark.parametrize("kind", [EKF, UKF, filters.SquareRootKalmanFilter])
def test_a_model_that_fails_leaves_the_filter_as_it_was(kind):
    one = kind(Motion(lambda x, u: x * np.nan, 1), Sensor(lambda x: [1, 2], 1), 2, 3)
    with pytest.raises(NumericalError, match="motion"):
        one.predict()
    with pytest.raises(ArgumentError, match="h must return 1"):
        one.update(1)
    with pytest.raises(NumericalError):
        one.update(1, Sensor(lambda x: np.nan, 1))
    close([one.x[0], one.P[0, 0]], [2, 3])


def test_imm_equals_filterpy():
    motions = [filters.constant_velocity(1.0, density) for density in (0.01, 5.0)]
    sensor, switching = LinearSensor([1, 0], 1), np.array([[0.95, 0.05], [0.2, 0.8]])
    zs = np.abs(np.arange(-15.0, 15))[:, None] * 3 - 45
    others = [peer.KalmanFilter(2, 1) for _ in motions]
    for other, motion in zip(others, motions, strict=True):
        other.x, other.F, other.Q, other.H = np.zeros(2), motion.F, motion.Q, sensor.H
    other = peer.IMMEstimator(others, [0.7, 0.3], switching)
    modes = [filters.KalmanFilter(motion, sensor, [0, 0], 1) for motion in motions]
    found = filters.InteractingMultipleModels(modes, switching, [0.7, 0.3]).run(zs)
    for z, x, P, shares in zip(zs, found.x, found.P, found.details["probabilities"], strict=True):
        other.predict()
        other.update(z)
        close(x, other.x)
        close(P, other.P)
        close(shares, other.mu)
