import numpy as np
import pytest
from support.filter_cases import close, growth_case, linear_case, rms, same_estimates, simulate

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters import LinearMotion, LinearSensor, ParticleFilter
from estimation_nodes.filters.cloud import RESAMPLERS


def draws(x, P, count):
    return np.random.default_rng(count).multivariate_normal(x, P, count)


@pytest.mark.parametrize("method", RESAMPLERS)
@pytest.mark.parametrize("count", [4, 11])
def test_every_resampler_is_unbiased(method, count):
    rng, weights = np.random.default_rng(0), np.array([0, 0.3, 7, 0, 1, 2.2, 0.05, 0])
    picks = [filters.resample(weights, rng, method, count) for _ in range(4000)]
    copies = np.array([np.bincount(pick, minlength=8) for pick in picks])
    expected = count * weights / weights.sum()
    assert (np.abs(copies.mean(axis=0) - expected) <= 4 * copies.std(axis=0) / 4000**0.5).all()
    if method != "multinomial":
        assert filters.resample(np.full(49, 1 / 49), rng, method).tolist() == list(range(49))


def test_effective_sample_size():
    close([filters.effective_sample_size(w) for w in ([2, 2, 2], [0, 5], [1, 3])], [3, 1, 1.6])
    for weights in (np.zeros(3), np.array([1.0, -1.0]), np.array([1.0, np.nan]), []):
        with pytest.raises(ArgumentError, match="weights"):
            filters.resample(weights)


@pytest.mark.parametrize("seed", range(4))
def test_it_converges_to_the_kalman_filter(seed):
    (motion, sensor, x, P), zs, us = linear_case(seed, 1 + seed % 3, 1 + seed % 2, steps=15)
    exact = filters.KalmanFilter(motion, sensor, x, P).run(zs, us)
    few, many = (
        ParticleFilter(motion, sensor, draws(x, P, count), seed=seed).run(zs, us)
        for count in (200, 40_000)
    )
    assert rms(many.x - exact.x) < min(0.02, rms(few.x - exact.x) / 4)
    same_estimates(many, exact, 0.08)
    close(many.log_likelihood, exact.log_likelihood, 0.05)


def wide_proposal(previous, u, z, rng):
    steps = rng.normal(size=previous.shape)
    return 2 * steps, -0.5 * (steps**2).sum(axis=1) - np.log(8 * np.pi)


@pytest.mark.parametrize(
    "options",
    [
        {"resample_below": 0.0},
        {"resample_below": 1.0, "resampler": "residual"},
        {"proposal": "optimal"},
        {"proposal": wide_proposal},
        {"regularize": True, "resample_below": 1.0},
        {"mcmc_steps": 2, "resample_below": 1.0},
    ],
)
def test_each_variant_targets_the_posterior_on_any_thread_count(options):
    (motion, sensor, x, P), zs, us = linear_case(7, 2, 2, steps=4)
    zs[1, 0], zs[2] = np.nan, np.nan
    exact = filters.KalmanFilter(motion, sensor, x, P).run(zs, us)
    one, three = (
        ParticleFilter(motion, sensor, draws(x, P, 50_000), seed=1, threads=threads, **options).run(
            zs, us
        )
        for threads in (1, 3)
    )
    same_estimates(one, exact, 0.05)
    close(one.log_likelihood, exact.log_likelihood, 0.05)
    same_estimates(one, three, 0.0)


def test_the_optimal_proposal_keeps_more_particles_alive():
    models = LinearMotion(0.9, 1), LinearSensor(1, 0.01)
    zs = simulate(*models, [0], 30, np.random.default_rng(0))[1]
    plain, optimal = (
        ParticleFilter(*models, np.zeros(300), proposal=proposal, seed=0).run(zs).details
        for proposal in (None, "optimal")
    )
    assert optimal["effective_size"].mean() > 4 * plain["effective_size"].mean()


@pytest.mark.parametrize("options", [{"regularize": True}, {"mcmc_steps": 5}])
def test_moves_restore_the_diversity_that_resampling_takes(options):
    def distinct(**options):
        one = ParticleFilter(
            LinearMotion(1, 1), LinearSensor(1, 0.05), np.zeros(500), seed=0, **options
        )
        one.run([0.5])
        one.predict(motion=LinearMotion(1, 0))
        return len(np.unique(one.particles))

    assert distinct(**options) > 1.7 * distinct()


def test_known_answer_of_the_growth_model():
    motion, sensor, xs, zs, times = growth_case(0, 100)
    axis = np.linspace(-40, 40, 801)
    grid = filters.HistogramFilter(motion, sensor, [axis], np.exp(-(axis**2) / 50)).run(zs, times).x
    cloud = ParticleFilter(motion, sensor, draws([0], [[25]], 1000), seed=0).run(zs, times).x
    assert rms(cloud - grid) < 0.2 * rms(grid - xs)
    for kind in (filters.ExtendedKalmanFilter, filters.UnscentedKalmanFilter):
        assert rms(cloud - xs) < 0.6 * rms(kind(motion, sensor, 0, 25).run(zs, times).x - xs)


def test_vanished_weights_are_reported_and_nothing_changes():
    one = ParticleFilter(LinearMotion(1, 1), filters.UniformSensor(lambda x: x, 0.5), [0, 1, 2.0])
    one.update(0.5)
    with pytest.raises(NumericalError, match="vanished"):
        one.update(2.0)
    close(one.weights, [0.5, 0.5, 0])
    one.update(1e4, LinearSensor(1, 1))
    close(one.weights, [0, 1, 0])
    assert np.isfinite(one.log_weights[0])


def test_angles_are_averaged_on_the_circle():
    one = ParticleFilter(LinearMotion(1, 0, angles=[0]), LinearSensor(1, 1), [3.0, -3.1])
    close([one.x[0], one.P[0, 0]], [np.pi - 0.05, (np.pi - 3.05) ** 2])


def test_the_smoother_approaches_rts():
    (motion, sensor, x, P), zs, us = linear_case(8, 1, 1, steps=8)
    exact = filters.KalmanFilter(motion, sensor, x, P).smooth(zs, us)
    found = ParticleFilter(motion, sensor, draws(x, P, 1500), seed=0).smooth(zs, us, paths=500)
    same_estimates(found, exact, 0.12)


def test_rao_blackwellization_beats_the_plain_filter_at_equal_particles():
    # One sampled state, driven by the first of four linear ones.
    inner, sensor, _, _ = linear_case(9, 4, 3)[0]
    coupling, column = np.array([[0.5, 0, 0, 0]]), np.ones((3, 1))
    F, Q = np.block([[0.8, coupling], [np.zeros((4, 1)), inner.F]]), np.eye(5)
    Q[1:, 1:] = inner.Q
    whole = LinearMotion(F, Q), LinearSensor(np.hstack([column, sensor.H]), sensor.R)
    zs = simulate(*whole, np.zeros(5), 40, np.random.default_rng(0))[1]
    exact = filters.KalmanFilter(*whole, np.zeros(5), 1).run(zs)

    def marginal(count):
        return filters.RaoBlackwellizedFilter(
            LinearMotion(0.8, 1),
            lambda s, u: (inner.F, 0, inner.Q),
            lambda s: (sensor.H, s @ column.T, sensor.R),
            draws([0], [[1]], count),
            np.zeros(4),
            1,
            coupling=coupling,
            seed=0,
        ).run(zs)

    plain = ParticleFilter(*whole, draws(np.zeros(5), np.eye(5), 100), seed=0).run(zs)
    assert rms(marginal(100).x - exact.x) < 0.5 * rms(plain.x - exact.x)
    many = marginal(4000)
    assert rms(many.x - exact.x) < 0.04
    assert rms(many.P - exact.P) < 0.04


def test_blocks_beat_the_plain_filter_in_forty_dimensions():
    F = 0.8 * np.eye(40) + 0.05 * (np.eye(40, k=1) + np.eye(40, k=-1))
    models = LinearMotion(F, 1), LinearSensor(np.eye(40), 1)
    zs = simulate(*models, np.zeros(40), 15, np.random.default_rng(0))[1]
    exact = filters.KalmanFilter(*models, np.zeros(40), 1).run(zs).x
    cloud = draws(np.zeros(40), np.eye(40), 400)
    blocks = [([i, i + 1], [i, i + 1]) for i in range(0, 40, 2)]
    by_blocks = filters.BlockParticleFilter(*models, cloud, blocks, seed=0).run(zs).x
    assert rms(by_blocks - exact) < 0.2 * rms(
        ParticleFilter(*models, cloud, seed=0).run(zs).x - exact
    )
    with pytest.raises(ArgumentError, match="every state exactly once"):
        filters.BlockParticleFilter(*models, cloud, blocks[1:])
