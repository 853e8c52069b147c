import numpy as np
import pytest
from filterpy import kalman as peer
from support.filter_cases import as_functions, close, linear_case, same_estimates

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters import KalmanFilter, LinearMotion, LinearSensor


def gains(one, zs, u=None):
    for z in zs:
        one.predict(u)
        gain = one.gain().item()
        one.update(z)
        yield gain, one.x.item(), one.P.item()


def test_known_answer_of_a_steady_walk():
    one = KalmanFilter(LinearMotion(1, 1, B=1), LinearSensor(1, 4), 0, 10)
    expected = [(0.73333, 0.85333, 2.93333), (0.49580, 2.02521, 1.98319)]
    close(list(gains(one, [0.8, 2.2], u=1)), expected, 1e-5)


def test_known_answer_of_one_fusion():
    one = KalmanFilter(LinearMotion(1, 0), LinearSensor(1, 16), 23, 25)
    close(next(gains(one, [25]))[:2], (0.60976, 24.2195), 1e-5)
    close([one.nis, one.log_likelihood], [4 / 41, -0.5 * (4 / 41 + np.log(2 * np.pi * 41))])


def test_known_answer_of_a_constant():
    models, zs = (LinearMotion(1, 0), LinearSensor(1, 2)), [1.0, 4.0, 2.0, 7.0]
    found = [row[0] for row in gains(KalmanFilter(*models, 0, 5), zs)]
    close(found, [5 / (n * 5 + 2) for n in (1, 2, 3, 4)])
    close(KalmanFilter(*models, 0, 1e12).run(zs).x[-1], np.mean(zs))


def test_known_answer_of_an_autoregression():
    models = filters.autoregressive_model(0.8, 0.36, 1)
    found = [row[0] for row in gains(KalmanFilter(*models, 0, 1), np.zeros(5))]
    close(found, [0.5, 0.40476, 0.38235, 0.37683, 0.37546], 1e-5)
    close([part.item() for part in filters.steady_state(*models)], [0.375, 0.6, 0.375])


def test_known_steady_gain_of_constant_acceleration():
    g = np.array([0.005, 0.1, 1.0])
    motion = LinearMotion(filters.constant_acceleration(0.1, 0).F, 0.1 * np.outer(g, g))
    gain = filters.steady_state(motion, LinearSensor([1, 0, 0], 1)).gain
    close(gain[:, 0], [0.254395, 0.372732, 0.273058], 1e-6)


def test_filter_and_smoother_equal_filterpy():
    (motion, sensor, x, P), zs, us = linear_case(0, 4, 2)
    other = peer.KalmanFilter(4, 2, 2)
    other.x, other.P, other.F, other.Q, other.H, other.R = (
        x,
        P,
        motion.F,
        motion.Q,
        sensor.H,
        sensor.R,
    )
    other.B = motion.B
    estimates, stepped = (KalmanFilter(motion, sensor, x, P) for _ in range(2))
    estimates = estimates.run(zs, us)
    for step, (z, u) in enumerate(zip(zs, us, strict=True)):
        for one in (other, stepped):
            one.predict(u)
            one.update(z)
            close(estimates.x[step], one.x)
            close(estimates.P[step], one.P)
            close(estimates.log_likelihood[step], one.log_likelihood)
        close(estimates.nis[step], other.mahalanobis**2)
    other.x, other.P, other.B = x, P, None
    xs, Ps, _, _ = other.rts_smoother(*other.batch_filter(zs)[:2])
    smoothed = KalmanFilter(motion, sensor, x, P).smooth(zs)
    close(smoothed.x, xs)
    close(smoothed.P, Ps)


@pytest.mark.parametrize("seed", range(12))
def test_all_gaussian_filters_agree_on_a_linear_model_with_gaps(seed):
    problem, zs, us = linear_case(seed)
    zs[np.random.default_rng(seed).random(zs.shape) < 0.25] = np.nan
    filtered, smoothed = KalmanFilter(*problem).run(zs, us), KalmanFilter(*problem).smooth(zs, us)
    assert np.linalg.eigvalsh(filtered.P - smoothed.P).min() > -1e-12
    assert np.linalg.eigvalsh(smoothed.P).min() > 0
    for make in (
        lambda: filters.InformationFilter(*problem),
        lambda: filters.SquareRootKalmanFilter(*problem),
        lambda: filters.SquareRootKalmanFilter(*as_functions(*problem)),
        lambda: filters.ExtendedKalmanFilter(*as_functions(*problem), iterations=2),
        lambda: filters.UnscentedKalmanFilter(*as_functions(*problem)),
        lambda: filters.UnscentedKalmanFilter(*problem),
    ):
        found = make().run(zs, us)
        same_estimates(found, filtered, 1e-8)
        close(found.log_likelihood, filtered.log_likelihood, 1e-8)
        same_estimates(make().smooth(zs, us), smoothed, 1e-8)


def test_a_settled_smoother_equals_the_stepwise_one_across_a_gap():
    problem, zs, us = linear_case(2, 3, 2, steps=600)
    zs[300:303] = np.nan
    expected = KalmanFilter(*problem).smooth(zs, us, motions=[problem[0]] * 600)
    same_estimates(KalmanFilter(*problem).smooth(zs, us), expected, 1e-12)


def test_a_missing_entry_equals_a_sensor_without_it():
    (motion, sensor, x, P), zs, _ = linear_case(1, 3, 3)
    short = LinearSensor(sensor.H[::2], sensor.R[::2, ::2])
    expected = KalmanFilter(motion, short, x, P).run(zs[:, ::2])
    zs[:, 1] = np.nan
    one = KalmanFilter(motion, sensor, x, P)
    same_estimates(one.run(zs), expected)
    assert not one.update(None)
    assert np.isnan(one.nis)
    same_estimates(one.forecast(3), one.run([None] * 3))


def test_models_that_vary_in_time_equal_filterpy():
    rng = np.random.default_rng(2)
    motions = [filters.constant_velocity(dt, 1.0) for dt in rng.uniform(0.1, 2, 20)]
    sensors = [LinearSensor(rng.normal(size=2), variance) for variance in rng.uniform(1, 2, 20)]
    zs, other = rng.normal(size=(20, 1)), peer.KalmanFilter(2, 1)
    other.x, Fs, Qs = np.zeros(2), [m.F for m in motions], [m.Q for m in motions]
    xs, Ps, _, _ = other.batch_filter(zs, Fs, Qs, [s.H for s in sensors], [s.R for s in sensors])
    one = KalmanFilter(motions[0], sensors[0], [0, 0], 1)
    close(one.smooth(zs, motions=motions, sensors=sensors).x, other.rts_smoother(xs, Ps, Fs, Qs)[0])


def test_a_complex_filter_equals_the_real_one_of_twice_the_size():
    rng = np.random.default_rng(3)
    F, H, A, zs = (rng.normal(size=(n, 2)) + 1j * rng.normal(size=(n, 2)) for n in (2, 2, 2, 9))
    Q = A @ A.conj().T

    def real(matrix):
        return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

    found = KalmanFilter(LinearMotion(F, Q), LinearSensor(H, Q), [0, 0], 2).smooth(zs)
    models = LinearMotion(real(F), real(Q) / 2), LinearSensor(real(H), real(Q) / 2)
    expected = KalmanFilter(*models, np.zeros(4), 1).smooth(np.hstack([zs.real, zs.imag]))
    close(np.hstack([found.x.real, found.x.imag]), expected.x)
    close([real(P) / 2 for P in found.P], expected.P)
    close(found.log_likelihood, expected.log_likelihood)


def test_a_bank_equals_its_filters_alone():
    (motion, sensor, _, P), _, _ = linear_case(4, 3, 2)
    rng = np.random.default_rng(4)
    starts, zs, us = rng.normal(size=(5, 3)), *rng.normal(size=(2, 10, 5, 2))
    zs[3, 1], zs[4, 2, 0] = np.nan, np.nan
    for method in ("run", "smooth"):
        bank = getattr(filters.KalmanBank(motion, sensor, starts, P), method)(zs, us)
        for index, x in enumerate(starts):
            alone = getattr(KalmanFilter(motion, sensor, x, P), method)(zs[:, index], us[:, index])
            close(bank.x[:, index], alone.x)
            close(bank.P[:, index], alone.P)


def test_fixed_lag_equals_smoothing_of_the_data_so_far():
    problem, zs, us = linear_case(5, steps=12)
    whole = filters.FixedLagSmoother(KalmanFilter(*problem), 3).run(zs, us)
    stepped = filters.FixedLagSmoother(KalmanFilter(*problem), 3)
    results = [stepped.step(z, u) for z, u in zip(zs, us, strict=True)]
    assert results[:3] == [None] * 3
    for step in range(12):
        expected = KalmanFilter(*problem).smooth(zs[: step + 4], us[: step + 4])
        close(whole.x[step], expected.x[step])
        close(whole.P[step], expected.P[step])
    close([x for x, _ in results[3:]], whole.x[:-3])


def test_a_gate_scores_an_outlier_and_leaves_it_out():
    one = KalmanFilter(LinearMotion(1, 0), LinearSensor(1, 1), 0, 1, gate=9)
    assert not one.update(10)
    close([one.nis, one.x[0], one.P[0, 0]], [50, 0, 1])
    assert one.update(1)


def is_positive(Ps):
    scales = np.sqrt(np.diagonal(Ps, axis1=1, axis2=2))
    return np.isfinite(np.linalg.cholesky(Ps / scales[:, :, None] / scales[:, None])).all()


def test_a_million_ill_conditioned_steps_leave_the_covariance_positive():
    # Two nearly equal, nearly exact sensors, a vague prior, and hardly any process noise.
    sensor = LinearSensor([[1, 1, 0], [1, 1 + 1e-6, 0]], 1e-8)
    one = KalmanFilter(filters.constant_acceleration(0.01, 1e-12), sensor, np.zeros(3), 1e4)
    for _ in range(10):
        Ps = one.run(np.zeros((100_000, 2))).P
        assert is_positive(Ps)
        assert np.array_equal(Ps, Ps.transpose(0, 2, 1))


def test_the_square_root_form_resolves_what_the_covariance_cannot():
    tiny = 1e-9
    sensor = LinearSensor([[1, 1, 1], [1, 1, 1 + tiny]], tiny**2)
    one = filters.SquareRootKalmanFilter(LinearMotion(np.eye(3), 0), sensor, np.zeros(3), 1)
    one.update([0, 0])
    close(one.P, np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8, 1e-5)


def test_a_state_without_variance_can_be_smoothed():
    motion = LinearMotion([[1, 1], [0, 1]], [1, 0])
    smoothed = KalmanFilter(motion, LinearSensor([1, 0], 1), [0, 1], [1, 0]).smooth([1, 3, 2])
    known = KalmanFilter(LinearMotion(1, 1, 1), LinearSensor(1, 1), 0, 1).smooth([1, 3, 2], [1] * 3)
    close(smoothed.x[:, 0], known.x[:, 0])


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("F must have the shape", lambda: LinearMotion(np.ones((2, 3)), 1)),
        ("Q must be symmetric", lambda: LinearMotion(np.eye(2), [[1, 0.5], [0, 1]])),
        ("Q must be positive", lambda: LinearMotion(np.eye(2), [[1, 2], [2, 1]])),
        ("Q must be positive", lambda: LinearMotion(np.eye(2), [[0, 1], [1, 0]])),
        ("R must have the shape", lambda: LinearSensor(np.eye(2), np.eye(3))),
        ("H must be finite", lambda: LinearSensor(np.nan, 1)),
        ("B must have 2 rows", lambda: LinearMotion(np.eye(2), 1, np.ones((3, 1)))),
        ("angles must list", lambda: LinearMotion(1, 1, angles=[1])),
        (
            "sensor is for 2",
            lambda: KalmanFilter(LinearMotion(1, 1), LinearSensor([1, 0], 1), 0, 1),
        ),
        ("P must be positive", lambda: KalmanFilter(LinearMotion(1, 1), LinearSensor(1, 1), 0, -1)),
        ("motion must be a Linear", lambda: KalmanFilter(np.eye(1), LinearSensor(1, 1), 0, 1)),
        ("no steady state", lambda: filters.steady_state(LinearMotion(2, 1), LinearSensor(0, 1))),
    ],
)
def test_a_bad_argument_is_named(message, make):
    with pytest.raises(ArgumentError, match=message):
        make()


def state_filters():
    problem = motion, sensor, x, P = linear_case(6, 2, 2)[0]
    cloud = np.random.default_rng(0).multivariate_normal(x, P, 50)
    return [
        KalmanFilter(*problem),
        filters.ExtendedKalmanFilter(*problem),
        filters.SquareRootKalmanFilter(*problem),
        filters.InformationFilter(*problem),
        filters.VariationalKalmanFilter(*problem, q_evidence=5),
        filters.StudentTFilter(*problem),
        filters.InteractingMultipleModels([KalmanFilter(*problem)] * 2, np.eye(2)),
        filters.FixedGainFilter(motion, sensor, x),
        filters.ParticleFilter(motion, sensor, cloud, seed=0),
        filters.BlockParticleFilter(motion, sensor, cloud, [([0], [0]), ([1], [1])], seed=0),
        filters.HistogramFilter(motion, sensor, [np.linspace(-5, 5, 11)] * 2),
    ]


def test_a_refused_call_and_a_forecast_leave_every_filter_as_it_was():
    zs, wrong = np.ones((2, 2)), LinearSensor(np.eye(2, 3), 1)
    for one, untouched in zip(state_filters(), state_filters(), strict=True):
        for z in (np.ones(3), np.array([np.inf, 0.0]), np.array([1j, 0]), "text"):
            with pytest.raises(ArgumentError, match="z must"):
                one.update(z)
        with pytest.raises(ArgumentError, match="u must"):
            one.predict([1, 2, 3])
        with pytest.raises(ArgumentError):
            one.run(zs, sensors=[None, wrong])
        assert not one.update([np.nan, np.nan])
        assert one.forecast(2).x.shape == (2, 2)
        found, expected = one.run(zs), untouched.run(zs)
        np.testing.assert_array_equal(found.x, expected.x)
        np.testing.assert_array_equal(found.P, expected.P)


def test_a_breakdown_in_a_sequence_names_the_step_and_undoes_it():
    one = KalmanFilter(LinearMotion(1, 0), LinearSensor(1, 0), 0, 1)
    with pytest.raises(NumericalError, match="step 1"):
        one.run([1, 2])
    close([one.x[0], one.P[0, 0]], [0, 1])


def test_the_state_is_assigned_whole_and_never_shared():
    one = KalmanFilter(LinearMotion(1, 0), LinearSensor(1, 1), 0, 1)
    before, one.P = one.x, 3
    one.update(4)
    close([before[0], one.x[0]], [0, 3])
    with pytest.raises(ValueError, match="read-only"):
        one.x[0] = 1
