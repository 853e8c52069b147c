"""The particle filter, the variational filter and symbolic regression."""

import math

import numpy as np
import pytest
import torch

from estimation_nodes import filters, learning

WALK, DIRECT = learning.Motion(learning.Linear(0.9), 1.0), learning.Linear(1.0)
START = [0.0], [[1.0]]


def walks(count, steps, sigma):
    states = [torch.randn(count, 1)]
    for _ in range(steps):
        states.append(0.9 * states[-1] + torch.randn(count, 1))
    states = torch.stack(states[1:], 1)
    return states, states + sigma * torch.randn_like(states)


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize(
    ("resampling", "training"), [("soft", False), ("soft", True), ("gumbel", True)]
)
def test_many_particles_approach_the_kalman_filter(resampling, training, guided):
    sensor, zs = learning.Sensor(DIRECT, 1.0), walks(4, 6, 1.0)[1]
    zs[0, 2] = math.nan
    proposal = learning.LearnedProposal(learning.Perceptron(2, 2)) if guided else None
    model = learning.ParticleFilter(
        WALK, sensor, 400, proposal=proposal, resampling=resampling, entropy_threshold=0.97
    )
    ours, exact = model.train(training)(zs, *START), learning.KalmanFilter(WALK, sensor)(zs, *START)
    for own, true in zip(ours, exact, strict=True):
        assert (own - true).abs().mean() < 0.06


@pytest.mark.parametrize("resampling", ["soft", "gumbel"])
def test_low_entropy_triggers_a_resampling_that_passes_gradients(resampling):
    model = learning.ParticleFilter(WALK, None, 20, resampling=resampling, softness=0.5)
    points = torch.linspace(0, 1, 20).expand(2, -1)[..., None]
    sharpness = torch.tensor([[0.5], [12.0]], requires_grad=True)
    drawn, log_weights = model.resample(points, (sharpness * points[..., 0]).log_softmax(-1))
    assert torch.equal(drawn[0], points[0]) and len(drawn[1].unique()) < 20
    (log_weights[1].exp() @ drawn[1]).sum().backward()
    assert sharpness.grad[1] > 0.0


def test_a_learned_proposal_beats_a_bootstrap_of_three_times_the_particles():
    sensor, proposal = (
        learning.Sensor(DIRECT, 0.05**2),
        learning.LearnedProposal(learning.Perceptron(2, 2, ())),
    )
    model = learning.ParticleFilter(WALK, sensor, 8, proposal=proposal)
    learning.train(model, model.proposal_loss, walks(200, 5, 0.05), steps=250, rate=0.05)
    states, zs = walks(200, 10, 0.05)
    learned, plain = (
        learning.squared_error(each.eval()(zs, *START), states)
        for each in (model, learning.ParticleFilter(WALK, sensor, 24))
    )
    assert learned < 0.5 * plain


def test_a_likelihood_with_outliers_is_learned_through_the_filter():
    def spoiled(count):
        states, zs = walks(count, 5, 0.3)
        return states, zs + 1.0 + 6.0 * torch.randn_like(zs) * (torch.rand_like(zs) < 0.2)

    network = learning.Perceptron(1, 6, ())
    model = learning.ParticleFilter(WALK, learning.LearnedLikelihood(network, 2), 30)

    def loss(states, zs):
        return learning.squared_error(model(zs, *START), states)

    learning.train(model, loss, spoiled(400), steps=80, batch=64, rate=0.1)
    states, zs = spoiled(400)
    best_linear = learning.KalmanFilter(WALK, learning.Sensor(DIRECT, 7.3))(zs - 1.0, *START)
    model.eval()
    assert loss(states, zs) < 0.7 * learning.squared_error(best_linear, states)


def test_the_variational_filter_predicts_scans_of_a_moving_object():
    def scans(count):
        places = 2.0 * torch.rand(count, 1, 1) - 1.0
        places = places + 0.4 * (torch.rand_like(places) - 0.5) * torch.arange(6.0)[:, None]
        return torch.exp(-((torch.linspace(-2.5, 2.5, 20) - places) ** 2) / 0.3)

    model, training = learning.VariationalFilter(20, 1, hidden=16, order=2), scans(500)
    training[::7, 3], training[..., 0] = math.nan, math.nan
    learning.train(model, lambda zs: -model.elbo(zs), [training], steps=400, batch=32, rate=0.02)
    zs = scans(100)
    error = (model.predict(zs[:, :4], 2)[:, -1] - zs[:, -1]).square().mean()
    assert error < 0.4 * (zs[:, 3] - zs[:, -1]).square().mean()


def test_a_pendulum_s_formula_is_found_and_serves_as_a_filter_s_model():
    terms = {"w": lambda rows: rows[:, 1], "sin(a)": lambda rows: np.sin(rows[:, 0])}
    true = learning.Formula(("a", "w"), terms, np.array([[1.0, 0.0], [-0.3, -9.81]])).motion(
        0.02, [0, 0]
    )
    states = [np.array([[2.5, 0.0], [-1.0, 2.0], [1.8, -1.0]])]
    for _ in range(400):
        states.append(true.mean(states[-1]))
    states = np.stack(states, 1)
    zs = states + np.random.default_rng(0).normal(0, 0.03, states.shape)
    options = {"names": ("a", "w"), "angles": [0]}
    formula = learning.discover_formula(zs, 0.02, **options)
    assert formula.coefficients() == {
        "a": pytest.approx({"w": 1.0}, rel=0.05),
        "w": pytest.approx({"w": -0.3, "sin(a)": -9.81}, rel=0.05),
    }
    assert str(formula).endswith("sin(a)")

    def frictionless(x, _):
        return np.column_stack([x[:, 1], -9.81 * np.sin(x[:, 0])])

    residual = learning.discover_formula(zs, 0.02, physics=frictionless, **options)
    assert residual.coefficients() == {"a": {}, "w": pytest.approx({"w": -0.3}, rel=0.05)}
    sensor = filters.Sensor(lambda x: x[0], R=0.03**2)
    ukf = filters.UnscentedKalmanFilter(
        residual.motion(0.02, [1e-7, 1e-5]), sensor, zs[0, 0], [0.01, 0.01]
    )
    assert np.abs(ukf.run(zs[0, 1:, :1]).x[:, 1] - states[0, 1:, 1]).mean() < 0.03
