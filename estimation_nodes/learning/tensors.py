"""Small operations and argument checks that the trainable filters share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from estimation_nodes.errors import ArgumentError, NumericalError


def as_tensor(values: Any, like: Tensor | None = None) -> Tensor:
    """`values` with the type and device of `like`. Without it, tensors keep theirs."""
    if isinstance(values, Tensor):
        return values if like is None else values.to(like)
    if like is None:
        return torch.tensor(values, dtype=torch.get_default_dtype())
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def as_device(name: str | torch.device) -> torch.device:
    """Raises `ArgumentError` for a device that this torch cannot compute on."""
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ArgumentError(f"the device '{name}' cannot be used; try 'cpu': {reason}") from None
    return torch.device(name)


def check_sequences(zs: Tensor, us: Tensor | None) -> None:
    """Measurements and inputs must be batches of sequences of one length."""
    if not isinstance(zs, Tensor) or zs.ndim != 3 or not zs.numel():
        raise ArgumentError("zs must be a tensor (batch, steps, m) that is not empty")
    if us is not None and (us.ndim != 3 or us.shape[:2] != zs.shape[:2]):
        raise ArgumentError(f"us must be ({len(zs)}, {zs.shape[1]}, k), not {tuple(us.shape)}")
    if zs.isinf().any():
        raise ArgumentError("zs has an infinite entry; a missing one is NaN")


def start_of(zs: Tensor, x: Any, P: Any) -> tuple[Tensor, Tensor]:
    """The first mean (batch, n) and covariance (batch, n, n) of each sequence of `zs`."""
    x, P = as_tensor(x, zs), as_tensor(P, zs)
    size, batches = x.shape[-1] if x.ndim else 0, ((), (len(zs),))
    if P.shape[-2:] != (size, size) or x.shape[:-1] not in batches or P.shape[:-2] not in batches:
        raise ArgumentError(
            f"x {tuple(x.shape)} and P {tuple(P.shape)} must be (n,) and (n, n), or one a sequence"
        )
    return x.expand(len(zs), -1), P.expand(len(zs), -1, -1)


def step_inputs(us: Tensor | None, steps: int) -> Sequence[Tensor | None]:
    """The input of each step."""
    return [None] * steps if us is None else us.unbind(1)


def joined(x: Tensor, *others: Tensor | None) -> Tensor:
    """`x` (batch, ..., n) with each of `others` (batch, k) that is given appended to its rows."""
    parts = [spread_over(x, each) for each in others if each is not None]
    return torch.cat([x, *parts], -1) if parts else x


def spread_over(x: Tensor, values: Tensor) -> Tensor:
    """`values` (batch, k), repeated for each row of `x` (batch, ..., n)."""
    while values.ndim < x.ndim:
        values = values.unsqueeze(-2)
    return values.expand(*x.shape[:-1], -1)


def cholesky(covariance: Tensor, name: str) -> Tensor:
    """The lower root. Raises `NumericalError` if there is none."""
    lower, failures = torch.linalg.cholesky_ex(covariance)
    if failures.any():
        raise NumericalError(f"{name} is not positive definite: try float64, or a lower rate")
    return lower


def log_gaussian(errors: Tensor, covariance: Tensor) -> Tensor:
    """log N(errors; 0, covariance) for `errors` (..., n) and `covariance` (..., n, n) or (n, n)."""
    lower = cholesky(covariance, "a covariance")
    if lower.ndim == 2:
        whitened = errors @ torch.linalg.inv(lower).mT
    else:
        whitened = torch.linalg.solve_triangular(lower, errors[..., None], upper=False)[..., 0]
    constant = 0.5 * errors.shape[-1] * math.log(2.0 * math.pi)
    return -0.5 * whitened.square().sum(-1) - lower.diagonal(0, -2, -1).log().sum(-1) - constant
