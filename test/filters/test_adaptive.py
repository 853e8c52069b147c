import numpy as np
import padasip
import pytest
import scipy.signal
from support.filter_cases import close, rms

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError

RNG = np.random.default_rng(0)
X, TRUE = RNG.normal(size=(400, 6)), RNG.normal(size=6)
D = X @ TRUE + 0.1 * RNG.normal(size=400)
MAKERS = [
    lambda: filters.LMSFilter(3, 0.02),
    lambda: filters.NLMSFilter(3),
    lambda: filters.OptimalStepLMSFilter(3, 1e-8, drift=1e-9),
    lambda: filters.RLSFilter(3, 0.9),
]


@pytest.mark.parametrize(
    ("kind", "ours", "name", "theirs"),
    [
        (filters.LMSFilter, {"step": 0.03}, "LMS", {"mu": 0.03}),
        (filters.NLMSFilter, {"step": 0.7, "regularizer": 0.1}, "NLMS", {"mu": 0.7, "eps": 0.1}),
        (
            filters.RLSFilter,
            {"forgetting": 0.98, "uncertainty": 10},
            "RLS",
            {"mu": 0.98, "eps": 0.1},
        ),
    ],
)
def test_it_equals_padasip(kind, ours, name, theirs):
    one, other = kind(6, **ours), getattr(padasip.filters, f"Filter{name}")(6, w="zeros", **theirs)
    close(one.run(X, D), other.run(D, X)[:2])
    close(one.weights, other.w)
    close(one.predict(X[0]), other.predict(X[0]))


def test_rls_without_forgetting_is_a_kalman_filter_on_static_weights():
    one, sensors = (
        filters.RLSFilter(6, 1.0, uncertainty=10),
        [filters.LinearSensor(x, 1) for x in X],
    )
    kalman = filters.KalmanFilter(filters.LinearMotion(np.eye(6), 0), sensors[0], np.zeros(6), 10)
    one.run(X, D)
    kalman.run(D, sensors=sensors)
    close(one.weights, kalman.x)
    close(one.P, kalman.P)


@pytest.mark.parametrize("make", MAKERS)
def test_a_complex_channel_is_identified_through_gaps_and_in_steps(make):
    channel, signal = (
        [1 - 1j, 0.5j, -0.2],
        np.random.default_rng(1).normal(size=(20_000, 2)) @ [1, 1j],
    )
    d = scipy.signal.lfilter(channel, 1, signal)
    signal[30], d[50] = np.nan, np.nan
    whole, stepped = make(), make()
    output = whole.run(signal, d).output
    close(whole.weights, channel, 1e-6)
    found = [stepped.update(x, target).output for x, target in zip(signal[:60], d, strict=False)]
    np.testing.assert_allclose(found, output[:60], atol=1e-9)


def test_the_optimal_step_beats_every_fixed_one_and_knows_its_error():
    def deviation(make):
        rng, errors = np.random.default_rng(2), []
        for _ in range(40):
            x, true, one = rng.normal(size=(500, 8)), rng.normal(size=8), make()
            one.run(x, x @ true + 0.5 * rng.normal(size=500))
            errors.append(8 * rms(one.weights - true) ** 2)
        return np.mean(errors), one

    best, one = deviation(lambda: filters.OptimalStepLMSFilter(8, 0.25))
    assert best == pytest.approx(one.deviation, rel=0.3)
    for step in (0.003, 0.006, 0.01, 0.02, 0.05):
        assert best < deviation(lambda step=step: filters.LMSFilter(8, step))[0]


def test_rls_survives_a_long_silence():
    one = filters.RLSFilter(6, 0.95)
    one.run(np.zeros((50_000, 6)), np.zeros(50_000))
    one.run(X, D)
    close(one.weights, TRUE, 0.1)


def test_a_step_that_must_diverge_is_refused_and_nothing_changes():
    one = filters.LMSFilter(6, 0.5)
    with pytest.raises(ArgumentError, match=r"step 0\.5 diverges"):
        one.run(X, D)
    with pytest.raises(ArgumentError, match="x must be finite"):
        one.update(np.full(6, np.inf), 1.0)
    with pytest.raises(ArgumentError, match="x must have the shape"):
        one.run(X[:, :2], D)
    assert not one.weights.any()
    with pytest.raises(ArgumentError, match="step must be above 0 and below 2"):
        filters.NLMSFilter(6, 2.0)
