import numpy as np
import pytest
import torch

from estimation_nodes import filters, learning
from estimation_nodes.errors import ArgumentError, NumericalError

F, H = np.array([[1.0, 0.1], [-0.2, 0.9]]), np.array([[1.0, 0.0], [0.5, 1.0]])
Q, R = np.array([[0.1, 0.02], [0.02, 0.2]]), np.array([[0.3, 0.1], [0.1, 0.4]])
START, P = np.array([3.0, 0.5]), np.diag([0.5, 0.3])
NAMES = ("KalmanFilter", "ExtendedKalmanFilter", "UnscentedKalmanFilter")


def swing(x, u, library):
    angle, rate = x[..., 0], x[..., 1]
    return library.stack([angle + 0.1 * rate, rate - library.sin(angle) + u[..., 0]], -1)


def look(x, library):
    return library.stack([x[..., 0], x[..., 1] ** 2 + library.cos(x[..., 0])], -1)


def torch_filter(name):
    noises = (learning.Covariance(torch.tensor(each)) for each in (Q, R))
    if name == "KalmanFilter":
        f, h, angles = learning.Linear(torch.tensor(F)), learning.Linear(torch.tensor(H)), ()
    else:
        network = learning.Perceptron(3, 2, (2,)).double()
        f, h = learning.Residual(lambda x, u: swing(x, u, torch), network), lambda x: look(x, torch)
        angles = (0,)
    models = learning.Motion(f, next(noises), angles), learning.Sensor(h, next(noises), angles)
    return getattr(learning, name)(*models)


@pytest.mark.parametrize("name", NAMES)
def test_with_nothing_learned_it_equals_the_filter_library(name):
    rng = np.random.default_rng(0)
    zs, us = rng.normal((3.0, 0.0), 0.5, (2, 15, 2)), rng.normal(size=(2, 15, 1))
    zs[0, 3], zs[1, 5, 0] = np.nan, np.nan
    with torch.no_grad():
        ours = torch_filter(name)(torch.tensor(zs), START, P, torch.tensor(us))
    for index in range(2):
        if name == "KalmanFilter":
            models = filters.LinearMotion(F, Q), filters.LinearSensor(H, R)
            peer = filters.KalmanFilter(*models, START, P).run(zs[index])
        else:
            motion = filters.Motion(lambda x, u: swing(x, u, np), Q, angles=[0])
            sensor = filters.Sensor(lambda x: look(x, np), R, angles=[0])
            peer = getattr(filters, name)(motion, sensor, START, P).run(zs[index], us[index])
        np.testing.assert_allclose(ours.x[index], peer.x, atol=1e-6)
        np.testing.assert_allclose(ours.P[index], peer.P, atol=1e-6)
        assert ours.log_likelihood[index].sum() == pytest.approx(
            np.nansum(peer.log_likelihood), abs=1e-6
        )


@pytest.mark.parametrize("name", NAMES)
def test_gradients_pass_gradcheck(name):
    model, us = torch_filter(name), torch.randn(1, 3, 1).double()
    names, values = zip(*model.named_parameters(), strict=True)
    values = [value + 0.1 * torch.randn_like(value) for value in values]
    zs = torch.tensor(
        [[[2.5, 0.1], [2.4, -0.3], [2.6, 0.0]]], dtype=torch.float64, requires_grad=True
    )

    def estimates(zs, *values):
        parameters = dict(zip(names, values, strict=True))
        return tuple(torch.func.functional_call(model, parameters, (zs, START, P, us)))

    assert torch.autograd.gradcheck(estimates, (zs, *values), fast_mode=True)


def test_noise_that_depends_on_the_input_is_learned_without_true_states():
    us, states = torch.rand(300, 10, 1), (0.5 * torch.randn(300, 10, 1)).cumsum(1)
    zs = states + 0.3 * (2.0 * us).exp() * torch.randn_like(states)
    noise = learning.Covariance(1.0, network=learning.Perceptron(1, 1, ()))
    motion = learning.Motion(learning.Linear(1.0), learning.Covariance(1.0))
    model = learning.KalmanFilter(motion, learning.Sensor(learning.Linear(1.0), noise))

    def loss(zs, us):
        return learning.negative_log_likelihood(model(zs, [0.0], [[1e-4]], us))

    learning.train(model, loss, [zs, us], steps=25, method="lbfgs")
    sigmas = noise(u=torch.tensor([[0.2], [0.8]])).sqrt().flatten().tolist()
    assert sigmas == pytest.approx(0.3 * np.exp([0.4, 1.6]), rel=0.15)
    assert motion.noise().item() == pytest.approx(0.25, rel=0.15)


def test_neural_models_inside_the_filter_learn_what_physics_lacks():
    states = [torch.randn(200, 1)]
    for _ in range(6):
        states.append(
            0.5 * states[-1] + 1.5 * (2.0 * states[-1]).cos() + 0.05 * torch.randn(200, 1)
        )
    start, states = states[0], torch.stack(states[1:], 1)
    zs, errors = 0.7 * states + 0.4 + 0.5 * torch.randn_like(states), []
    for hidden in ((), (8,)):
        f = learning.Residual(learning.Linear(0.5), learning.Perceptron(1, 1, hidden))
        h = learning.Residual(learning.Linear(1.0), learning.Perceptron(1, 1, ()))
        model = learning.ExtendedKalmanFilter(
            learning.Motion(f, learning.Covariance(0.5)),
            learning.Sensor(h, learning.Covariance(0.1)),
        )

        def error(rows, model=model):
            return learning.squared_error(model(zs[rows], start[rows], [[0.01]]), states[rows])

        learning.train(model, error, [torch.arange(150)], steps=50, method="lbfgs")
        errors.append(error(torch.arange(150, 200)).item())
    assert errors[1] < 0.75 * errors[0]


def test_constraints_hold_a_model_where_there_is_no_data():
    velocities, headings = torch.tensor([[3.0, 4.0], [0.0, 1.0]]), torch.tensor([0.0, torch.pi / 2])
    assert learning.speed_penalty(velocities, 3.0) == pytest.approx(2.0)
    assert learning.side_slip_penalty(velocities, headings) == pytest.approx(8.0)
    assert learning.energy_penalty(torch.ones(2), torch.tensor([0.0, 3.0]), may_fall=True) == 2.0

    euler = learning.Linear([[1.0, 0.3], [-0.3, 1.0]])  # It gains 9 % of energy a step.
    step, x = learning.Residual(euler, learning.Perceptron(2, 2, ())), torch.randn(50, 2)

    def loss():
        return learning.energy_penalty(x.square().sum(-1), step(x).square().sum(-1))

    learning.train(step, loss, steps=30, method="lbfgs")
    assert step(torch.tensor([3.0, 4.0])).norm().item() == pytest.approx(5.0, abs=0.01)


@pytest.mark.parametrize("hidden", [(), (5,), (6, 4)])
def test_an_exported_network_gives_the_outputs_of_torch(hidden):
    inputs = 3.0 + 2.0 * torch.randn(4, 10, 3)
    network = learning.Perceptron(3, 2, hidden).standardize(inputs)
    torch.nn.init.normal_(network.head.weight)
    torch.nn.init.normal_(network.head.bias)
    np.testing.assert_allclose(
        network.export()(inputs.numpy()), network(inputs).detach(), atol=1e-5
    )


def test_bad_arguments_and_breakdowns_are_named():
    model, zs = torch_filter("KalmanFilter"), torch.zeros(2, 3, 2).double()
    for arguments in [(zs[0], START, P), (zs, START[:1], P), (zs[..., :1], START, P)]:
        with pytest.raises(ArgumentError):
            model(*arguments)
    with pytest.raises(NumericalError, match="positive definite"):
        model(zs, START, -100 * P)
    with pytest.raises(NumericalError, match="not finite"):
        learning.train(model, lambda: model(zs, START, P).x.sum() * torch.nan)
