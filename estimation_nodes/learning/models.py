"""Motion and sensor models in torch: a function plus Gaussian noise, either of which may learn.

Functions take rows: x is (batch, ..., n), and u is None or has the same leading axes as x.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from estimation_nodes.errors import ArgumentError
from estimation_nodes.learning.networks import Perceptron
from estimation_nodes.learning.tensors import as_tensor, joined, log_gaussian, spread_over


class Linear(nn.Module):
    """x -> A x, or A x + B u. With `learn`, the matrices are parameters."""

    def __init__(self, A: Any, B: Any = None, *, learn: bool = False) -> None:
        super().__init__()
        for name, values in {"A": A, "B": B}.items():
            matrix = None if values is None else torch.atleast_2d(as_tensor(values)).clone()
            if learn and matrix is not None:
                self.register_parameter(name, nn.Parameter(matrix))
            else:
                self.register_buffer(name, matrix)

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        if x.shape[-1] != self.A.shape[1]:
            raise ArgumentError(f"a matrix {tuple(self.A.shape)} got a state of {x.shape[-1]}")
        return x @ self.A.mT if self.B is None or u is None else x @ self.A.mT + u @ self.B.mT


class Residual(nn.Module):
    """`physics(x, u) + scale * network(x and u)`. Without `physics` it is a neural model."""

    def __init__(
        self, physics: Callable[..., Tensor] | None, network: Perceptron, scale: float = 1.0
    ) -> None:
        super().__init__()
        self.physics, self.network, self.scale = physics, network, scale

    def forward(self, x: Tensor, *u: Tensor | None) -> Tensor:
        residual = self.scale * self.network(joined(x, *u))
        return residual if self.physics is None else self.physics(x, *u) + residual


class Covariance(nn.Module):
    """A covariance to learn, which stays positive. `initial` is (n, n), or the diagonal (n,).

    With a `network`, each standard deviation is also multiplied by the exponential of an output of
    it. It gets the input u, or if `of_state` x followed by u, and has n outputs.
    """

    def __init__(
        self,
        initial: Any,
        *,
        diagonal: bool = False,
        network: Perceptron | None = None,
        of_state: bool = False,
    ) -> None:
        super().__init__()
        lower, failed = torch.linalg.cholesky_ex(_as_covariance(initial))
        if failed:
            raise ArgumentError("a covariance to learn must start positive definite")
        sigmas = lower.diagonal()
        self.log_sigmas = nn.Parameter(sigmas.log())
        self.couplings = None if diagonal else nn.Parameter((lower / sigmas[:, None]).tril(-1))
        self.network, self.of_state = network, of_state

    def forward(self, x: Tensor | None = None, u: Tensor | None = None) -> Tensor:
        """(n, n), or with a network (batch, ..., n, n)."""
        log_sigmas = self.log_sigmas
        if self.network is not None:
            inputs = joined(x, u) if self.of_state and x is not None else u
            if inputs is None:
                raise ArgumentError("this covariance depends on the input, and got none")
            log_sigmas = log_sigmas + self.network(inputs)
        lower = torch.diag_embed(log_sigmas.exp())
        if self.couplings is not None:
            lower = lower + lower @ self.couplings.tril(-1)
        return lower @ lower.mT


class GaussianModel(nn.Module):
    """`noise` is a fixed covariance, or a module of (x, u) such as `Covariance`.

    `angles` are the indices of the outputs that are angles.
    """

    def __init__(
        self, function: Callable[..., Tensor], noise: Any, angles: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.function, self.angles = function, tuple(angles)
        if isinstance(noise, nn.Module):
            self.noise = noise
        else:
            self.register_buffer("noise", _as_covariance(noise))

    def mean(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The function of each row of `x` (batch, ..., n), with `u` (batch, k)."""
        raise NotImplementedError

    def covariance(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The noise at each row of `x`, or one matrix for all."""
        if isinstance(self.noise, Tensor):
            return self.noise
        return self.noise(x, None if u is None else spread_over(x, u))

    def log_density(self, values: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        """log p(values | x, u) for each row of `x`."""
        errors = self.wrapped(spread_over(x, values) - self.mean(x, u))
        return log_gaussian(errors, self.covariance(x, u))

    def linearize(self, x: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean (batch, m) at `x` (batch, n), and its Jacobian (batch, m, n) or (m, n)."""
        mean = self.mean(x, u)
        if isinstance(self.function, Linear):
            return mean, self.function.A
        training = torch.is_grad_enabled()
        with torch.enable_grad():
            # A copy of the state for each output gives the whole Jacobian in one backward pass.
            copies = x[:, None].repeat(1, mean.shape[-1], 1).requires_grad_()
            total = self.mean(copies, u).diagonal(0, -2, -1).sum()
            return mean, torch.autograd.grad(total, copies, create_graph=training)[0]

    def wrapped(self, values: Tensor) -> Tensor:
        """`values` (..., m) with their angles in [-pi, pi]."""
        if not self.angles:
            return values
        turns = torch.zeros_like(values)
        turns[..., self.angles] = (values[..., self.angles].detach() / math.tau).round()
        return values - math.tau * turns


class Motion(GaussianModel):
    """x[k] = f(x[k-1], u[k]) + w, with w ~ N(0, Q)."""

    def __init__(self, f: Callable[..., Tensor], Q: Any, angles: Sequence[int] = ()) -> None:
        super().__init__(f, Q, angles)

    def mean(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.function(x, None if u is None else spread_over(x, u))


class Sensor(GaussianModel):
    """z[k] = h(x[k]) + v, with v ~ N(0, R). Only R may depend on the input."""

    def __init__(self, h: Callable[..., Tensor], R: Any, angles: Sequence[int] = ()) -> None:
        super().__init__(h, R, angles)

    def mean(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.function(x)


def _as_covariance(values: Any) -> Tensor:
    matrix = torch.atleast_1d(as_tensor(values))
    matrix = torch.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(matrix),) * 2 or not torch.allclose(matrix, matrix.mT):
        raise ArgumentError("a covariance must be finite and symmetric, (n, n), or its diagonal")
    return matrix
