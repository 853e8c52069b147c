"""The Lorenz system under a wrong physical model: with a neural residual, and without.

The model takes one Euler step, with each of its three constants off by a tenth or more. Both
filters learn a full Q and R on the same data, by the same optimiser and number of steps.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.harness import Row
from benchmarks.learning.trials import for_each_seed, simulate, spread
from estimation_nodes import learning

DT, SUBSTEPS = 0.03, 4
TRUE, WRONG = (10.0, 28.0, 8.0 / 3.0), (8.0, 31.0, 2.2)


def rates(state: Tensor, sigma: float, rho: float, beta: float) -> Tensor:
    x, y, z = state.unbind(-1)
    return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def true_step(x: Tensor, _: None = None) -> Tensor:
    dt = DT / SUBSTEPS
    for _substep in range(SUBSTEPS):
        x = x + dt * rates(x + dt / 2.0 * rates(x, *TRUE), *TRUE)
    return x


def wrong_step(x: Tensor, _: None = None) -> Tensor:
    return x + DT * rates(x, *WRONG)


def sequences(count: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """A noisy start on the attractor, the states after it, and their measurements."""
    motion = learning.Motion(true_step, [0.01] * 3)
    sensor = learning.Sensor(learning.Linear(torch.eye(3)), [1.0] * 3)
    states, zs = simulate(motion, sensor, 10.0 * torch.randn(count, 3), 200 + steps)
    return zs[:, 199], states[:, 200:], zs[:, 200:]


def trained(step: object, data: tuple[Tensor, ...], steps: int) -> learning.ExtendedKalmanFilter:
    motion = learning.Motion(step, learning.Covariance([0.3] * 3))
    sensor = learning.Sensor(learning.Linear(torch.eye(3)), learning.Covariance([1.0] * 3))
    model = learning.ExtendedKalmanFilter(motion, sensor)

    def loss(start: Tensor, states: Tensor, zs: Tensor) -> Tensor:
        return learning.squared_error(model(zs, start, torch.eye(3)), states)

    learning.train(model, loss, data, steps=steps, batch=64, rate=0.04)
    return model


def trial(seed: int, steps: int = 150) -> list[float]:
    data = sequences(600, 12)
    network = learning.Perceptron(3, 3, (24,)).standardize(data[1])
    start, states, zs = sequences(100, 200)
    errors = []
    for step in (learning.Residual(wrong_step, network, 0.3), wrong_step):
        model = trained(step, data, steps)
        with torch.no_grad():
            errors.append(learning.squared_error(model(zs, start, torch.eye(3)), states).item())
    return errors


def rows() -> Iterator[Row]:
    hybrid, plain = zip(*for_each_seed(trial), strict=True)
    met = all(ours <= peer / 2.0 for ours, peer in zip(hybrid, plain, strict=True))
    peer = f"EKF with trained Q and R {spread(plain)}"
    yield Row("Lorenz, wrong physics: squared error", spread(hybrid), peer, "half", met)
