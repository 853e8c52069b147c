"""What the cases share: seeds, simulated sequences, and a classical filter's tuning."""

import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from estimation_nodes.learning import Motion, Sensor

SEEDS = range(int(os.environ.get("LEARNING_SEEDS", 3)))

Figures = TypeVar("Figures")


def for_each_seed(trial: Callable[[int], Figures]) -> list[Figures]:
    """Run `trial` from scratch with each seed."""
    torch.set_num_threads(1)  # These tensors are too small to share out.
    figures = []
    for seed in SEEDS:
        torch.manual_seed(seed)
        figures.append(trial(seed))
    return figures


def spread(values: Sequence[float], form: str = ".3g") -> str:
    """The mean over the seeds, and their range."""
    low, high = (format(value, form) for value in (min(values), max(values)))
    return f"{np.mean(values):{form}}" + f" ({low} to {high})" * (low != high)


@torch.no_grad()
def simulate(
    motion: Motion, sensor: Sensor, x: Tensor, steps: int, us: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """True states and measurements (batch, steps, ...) from the starts `x` (batch, n)."""

    def noisy(model: Motion | Sensor, x: Tensor, u: Tensor | None) -> Tensor:
        mean, lower = model.mean(x, u), torch.linalg.cholesky(model.covariance(x, u))
        return mean + (lower @ torch.randn_like(mean)[..., None])[..., 0]

    states, zs = [], []
    for step in range(steps):
        u = None if us is None else us[:, step]
        states.append(x := noisy(motion, x, u))
        zs.append(noisy(sensor, x, u))
    return torch.stack(states, 1), torch.stack(zs, 1)
