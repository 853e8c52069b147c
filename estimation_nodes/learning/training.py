"""The training loop: Adam on batches, or L-BFGS for small models whose loss draws no random numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.learning.tensors import as_device, as_tensor

Progress = Callable[[int, int], object]

# A filter's gradient can explode along a sequence.
_LARGEST_GRADIENT = 10.0


def train(
    model: nn.Module,
    loss: Callable[..., Tensor],
    data: Sequence[Any] = (),
    *,
    steps: int = 200,
    method: str = "adam",
    rate: float = 0.01,
    batch: int | None = None,
    device: str = "cpu",
    progress: Progress | None = None,
) -> list[float]:
    """Minimise `loss(*data)` over the parameters of `model`. Returns the loss at each step.

    Model and data are moved to `device`. `adam` takes `batch` random rows of each of `data` at each
    step, with a `rate` that falls to zero. `lbfgs` takes all rows, and ends early at a minimum.
    `progress` gets the steps done and their number. Seed with `torch.manual_seed`.
    """
    if method not in ("adam", "lbfgs"):
        raise ArgumentError(f"method must be 'adam' or 'lbfgs', not '{method}'")
    if steps < 1 or not rate > 0.0 or (batch is not None and (batch < 1 or not data)):
        raise ArgumentError("steps, rate and batch must be positive, and a batch needs data")
    model.to(as_device(device))
    parameters = [each for each in model.parameters() if each.requires_grad]
    if not parameters:
        raise ArgumentError("the model has nothing to learn: give it a Covariance or a Perceptron")
    tensors = [as_tensor(each).to(device) for each in data]
    if batch is not None and len({len(each) for each in tensors}) > 1:
        raise ArgumentError("to draw batches, all of data must have the same number of rows")
    losses: list[float] = []

    def evaluate() -> float:
        """The loss, with its gradient in the parameters. Infinite if either broke down."""
        model.zero_grad()
        rows = torch.randperm(len(tensors[0]))[:batch] if batch and method == "adam" else ...
        try:
            value = loss(*(each[rows] for each in tensors))
            value.backward()
            gradients = [each.grad.sum() for each in parameters if each.grad is not None]
            if not (value + sum(gradients)).isfinite():
                raise NumericalError("the loss or its gradient is not finite")
            losses.append(value.item())
        except NumericalError:
            if not losses:
                raise
            losses.append(math.inf)
        if progress:
            progress(min(len(losses), steps), steps)
        return losses[-1]

    if method == "adam":
        _descend(parameters, evaluate, steps, rate)
    else:
        _minimize(parameters, evaluate, steps)
    return losses


def _descend(
    parameters: list[Tensor], evaluate: Callable[[], float], steps: int, rate: float
) -> None:
    optimizer = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99))
    failures = 0
    for step in range(steps):
        failures = 0 if math.isfinite(evaluate()) else failures + 1
        if failures >= 10:
            raise NumericalError(f"training diverged at step {step}: try a rate below {rate:g}")
        if not failures:
            nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT)
            optimizer.param_groups[0]["lr"] = rate * min(1.0, 2.0 * (1.0 - step / steps))
            optimizer.step()


def _minimize(parameters: list[Tensor], evaluate: Callable[[], float], steps: int) -> None:
    from scipy.optimize import minimize

    def flat(tensors: Sequence[Tensor]) -> FloatArray:
        return nn.utils.parameters_to_vector(tensors).detach().cpu().double().numpy()

    def assign(vector: FloatArray) -> None:
        nn.utils.vector_to_parameters(as_tensor(vector, parameters[0]), parameters)

    best, least = flat(parameters), math.inf

    def objective(vector: FloatArray) -> tuple[float, FloatArray]:
        nonlocal best, least
        assign(vector)
        value = evaluate()
        if not math.isfinite(value):  # A finite wall, from which the line search can back away.
            return least + 10.0 * (1.0 + abs(least)), np.zeros_like(vector)
        if value < least:
            best, least = vector.copy(), value
        return value, flat([0.0 * p if p.grad is None else p.grad for p in parameters])

    minimize(objective, best, jac=True, method="L-BFGS-B", options={"maxfun": steps, "maxcor": 20})
    assign(best)
