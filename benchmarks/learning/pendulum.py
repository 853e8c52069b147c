"""A pendulum: predicted from small images, and its equation found from noisy states."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Row
from benchmarks.learning.trials import for_each_seed, spread
from estimation_nodes import learning

GRAVITY, DAMPING = 9.81, 0.3
PIXELS, SEEN, AHEAD = 12, 6, 10


def swings(count: int, steps: int, dt: float) -> Tensor:
    """Angle and rate (count, steps, 2), from any phase of a swing."""
    angle, rate, states = 4.0 * torch.rand(count) - 2.0, 6.0 * torch.rand(count) - 3.0, []
    for step in range(20 * steps):
        if not step % 20:
            states.append(torch.stack([angle, rate], -1))
        angle = angle + dt / 40.0 * rate
        rate = rate - dt / 20.0 * (GRAVITY * angle.sin() + DAMPING * rate)
        angle = angle + dt / 40.0 * rate
    return torch.stack(states, 1)


def films(count: int) -> tuple[Tensor, Tensor]:
    """Images of the bob (count, steps, pixels), without noise and with it."""
    angles = swings(count, SEEN + AHEAD, 0.1)[..., :1]
    across, down = torch.cartesian_prod(*[torch.linspace(-1.4, 1.4, PIXELS)] * 2).T
    clean = torch.exp(-((across - angles.sin()) ** 2 + (down - angles.cos()) ** 2) / 0.18)
    return clean, clean + 0.05 * torch.randn_like(clean)


def linear_prediction(training: Tensor, seen: Tensor, size: int, window: int) -> Tensor:
    """By `size` principal components of the last `window` images, fitted directly for the horizon.

    No linear latent model with that state can do better on the training data.
    """
    mean = training.mean((0, 1))
    axes = torch.linalg.eigh(torch.cov(training.flatten(0, 1).T)).eigenvectors[:, -size:]

    def state(images: Tensor) -> Tensor:
        latent = ((images[:, SEEN - window : SEEN] - mean) @ axes).flatten(1)
        return torch.nn.functional.pad(latent, (0, 1), value=1.0).double()

    gain = torch.linalg.lstsq(state(training), training[:, -1].double()).solution
    return (state(seen) @ gain).float()


def image_trial(seed: int, steps: int = 2800) -> list[float]:
    (_, training), (valid, validation), (clean, noisy) = films(1500), films(300), films(500)
    model = learning.VariationalFilter(PIXELS**2, 2, hidden=64, order=4)
    halves = training.reshape(-1, (SEEN + AHEAD) // 2, PIXELS**2)
    for data, count, rate in ((halves, steps, 0.006), (training, steps // 4, 0.0015)):
        learning.train(model, lambda zs: -model.elbo(zs), [data], steps=count, batch=48, rate=rate)

    def error(predicted: Tensor, images: Tensor) -> float:
        return (predicted - images[:, -1]).square().mean().item()

    shape = min(
        ((size, window) for size in (4, 8, 16, 32) for window in (2, 4, SEEN)),
        key=lambda shape: error(linear_prediction(training, validation, *shape), valid),
    )
    with torch.no_grad():
        learned = model.predict(noisy[:, :SEEN], AHEAD)[:, -1]
    return [error(learned, clean), error(linear_prediction(training, noisy, *shape), clean)]


def formula_trial(seed: int) -> tuple[float, str]:
    """The largest relative error of a coefficient, infinite for a wrong term, and the formula."""
    states = swings(8, 400, 0.02)
    noisy = (states + 0.05 * torch.randn_like(states)).numpy()
    formula = learning.discover_formula(noisy, 0.02, names=("a", "w"), angles=[0], threshold=0.1)
    found, true = formula.coefficients(), {"a": {"w": 1}, "w": {"sin(a)": -GRAVITY, "w": -DAMPING}}
    if any(found[name].keys() != terms.keys() for name, terms in true.items()):
        return np.inf, str(formula)
    misses = (found[name][term] / value - 1 for name in true for term, value in true[name].items())
    return max(map(abs, misses)), str(formula)


def rows() -> Iterator[Row]:
    learned, linear = zip(*for_each_seed(image_trial), strict=True)
    met = all(ours < peer for ours, peer in zip(learned, linear, strict=True))
    what = "pendulum in images: squared error of a pixel, 10 steps ahead"
    yield Row(what, spread(learned), f"linear latent model {spread(linear)}", "better", met)
    misses, formulas = zip(*for_each_seed(formula_trial), strict=True)
    ours = f"{spread(misses, '.1%')}; " + formulas[0].replace("\n", ", ")
    what = "damped pendulum: largest error of a coefficient"
    yield Row(what, ours, "", "true terms, 5 %", max(misses) <= 0.05)
