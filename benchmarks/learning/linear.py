"""Q and R of a linear model, from measurements alone."""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.harness import Row
from benchmarks.learning.trials import for_each_seed, simulate, spread
from estimation_nodes import learning

F, H = [[0.9, 0.3], [-0.2, 0.8]], [[1.0, 0.0], [0.5, 1.0]]
Q, R = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.5, -0.15], [-0.15, 0.25]])


def models(Q: object, R: object) -> tuple[learning.Motion, learning.Sensor]:
    return learning.Motion(learning.Linear(F), Q), learning.Sensor(learning.Linear(H), R)


def miss(estimates: tuple[np.ndarray, np.ndarray]) -> float:
    """The largest relative error of any entry of Q and R."""
    return float(np.abs(np.array(estimates) / (Q, R) - 1.0).max())


def trial(seed: int) -> tuple[float, float, float]:
    start, P = torch.zeros(2), torch.eye(2)
    _, zs = simulate(*models(Q, R), torch.randn(2000, 2), 20)
    noises = learning.Covariance([1.0, 1.0]), learning.Covariance([1.0, 1.0])
    model = learning.KalmanFilter(*models(*noises))
    learning.train(
        model,
        lambda zs: learning.negative_log_likelihood(model(zs, start, P)),
        [zs],
        steps=30,
        method="lbfgs",
    )
    states, zs = simulate(*models(Q, R), torch.randn(2000, 2), 20)
    with torch.no_grad():
        learned, best = (
            learning.squared_error(each(zs, start, P), states).item()
            for each in (model, learning.KalmanFilter(*models(Q, R)))
        )
        return miss((noises[0]().numpy(), noises[1]().numpy())), learned, best


def rows() -> Iterator[Row]:
    misses, learned, best = zip(*for_each_seed(trial), strict=True)
    what = "linear model: largest error of an entry of Q and R"
    yield Row(what, spread(misses, ".1%"), "", "15 %", max(misses) <= 0.15)
    peer = f"true Q and R {spread(best, '.4f')}"
    yield Row("linear model: held-out squared error", spread(learned, ".4f"), peer)
