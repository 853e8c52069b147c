"""The Kalman filter, EKF and UKF over batches of sequences, differentiable through time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from estimation_nodes.errors import ArgumentError
from estimation_nodes.learning.models import GaussianModel, Linear, Motion, Sensor
from estimation_nodes.learning.tensors import check_sequences, cholesky, start_of, step_inputs


class Estimates(NamedTuple):
    """After each update: `x` (batch, steps, n), `P` (batch, steps, n, n), and `log_likelihood`
    (batch, steps) of each measurement given those before it."""

    x: Tensor
    P: Tensor
    log_likelihood: Tensor


class Moments(NamedTuple):
    """Mean and covariance of a model's output without its noise, and the covariance with the state."""

    mean: Tensor
    covariance: Tensor
    cross: Tensor


class GaussianFilter(nn.Module):
    """Predicts, then updates, at each step. Subclasses choose how a Gaussian passes a model."""

    def __init__(self, motion: Motion, sensor: Sensor) -> None:
        super().__init__()
        self.motion, self.sensor = motion, sensor

    def forward(self, zs: Tensor, x: Tensor, P: Tensor, us: Tensor | None = None) -> Estimates:
        """Filter `zs` (batch, steps, m), in which NaN is a missing entry, with inputs `us`.

        The start `x` (n,) and `P` (n, n) may have a batch axis. `us` is (batch, steps, k).
        """
        check_sequences(zs, us)
        x, P = start_of(zs, x, P)
        steps = []
        for z, u in zip(zs.unbind(1), step_inputs(us, zs.shape[1]), strict=True):
            x, P = self.predict(x, P, u)
            x, P, log_likelihood = self.update(x, P, z, u)
            steps.append((x, P, log_likelihood))
        return Estimates(*(torch.stack(series, 1) for series in zip(*steps, strict=True)))

    def predict(self, x: Tensor, P: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One step ahead of `x` (batch, n) and `P` (batch, n, n)."""
        mean, covariance, _ = self._moments(self.motion, x, P, u)
        if mean.shape != x.shape:
            raise ArgumentError(f"f gives {mean.shape[-1]} values for a state of {x.shape[-1]}")
        return mean, covariance + self.motion.covariance(x, u)

    def update(
        self, x: Tensor, P: Tensor, z: Tensor, u: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new mean and covariance, and the log-likelihood (batch,) of `z` (batch, m)."""
        expected, S, cross = self._moments(self.sensor, x, P, u)
        if expected.shape != z.shape:
            raise ArgumentError(f"h gives {expected.shape[-1]} values, and zs has {z.shape[-1]}")
        S, missing = S + self.sensor.covariance(x, u), z.isnan()
        innovation = self.sensor.wrapped(z.nan_to_num() - expected)
        if missing.any():
            innovation, cross = innovation * ~missing, cross * ~missing[:, None]
            S = S * ~(missing[:, None] | missing[..., None]) + torch.diag_embed(missing.to(S))
        lower = cholesky(S, "the innovation's covariance")
        both = torch.cat([cross.mT, innovation[..., None]], -1)
        whitened = torch.linalg.solve_triangular(lower, both, upper=False)
        gain, surprise = whitened[..., :-1].mT, whitened[..., -1:]
        x, P = x + (gain @ surprise)[..., 0], P - gain @ gain.mT
        constant = math.log(2.0 * math.pi) * (~missing).sum(-1).to(S)
        log_likelihood = -0.5 * (surprise.square().sum((-1, -2)) + constant)
        log_likelihood = log_likelihood - lower.diagonal(0, -2, -1).log().sum(-1)
        return self.motion.wrapped(x), 0.5 * (P + P.mT), log_likelihood

    def _moments(self, model: GaussianModel, x: Tensor, P: Tensor, u: Tensor | None) -> Moments:
        raise NotImplementedError


class ExtendedKalmanFilter(GaussianFilter):
    """Linearises each model at the mean. Jacobians come from autograd, and are trained through."""

    def _moments(self, model: GaussianModel, x: Tensor, P: Tensor, u: Tensor | None) -> Moments:
        mean, slope = model.linearize(x, u)
        cross = P @ slope.mT
        return Moments(model.wrapped(mean), slope @ cross, cross)


class KalmanFilter(ExtendedKalmanFilter):
    """The exact filter for models whose functions are `Linear`."""

    def __init__(self, motion: Motion, sensor: Sensor) -> None:
        if not all(isinstance(model.function, Linear) for model in (motion, sensor)):
            raise ArgumentError("KalmanFilter needs Linear models: use ExtendedKalmanFilter")
        super().__init__(motion, sensor)


class UnscentedKalmanFilter(GaussianFilter):
    """Moments from scaled sigma points, drawn anew before each update. It needs no Jacobian."""

    def __init__(
        self,
        motion: Motion,
        sensor: Sensor,
        *,
        alpha: float = 0.5,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(motion, sensor)
        if not (alpha > 0.0 and beta >= 0.0 and kappa >= 0.0):
            raise ArgumentError("alpha must be positive, and beta and kappa not negative")
        self.alpha, self.beta, self.kappa = alpha, beta, kappa

    def _moments(self, model: GaussianModel, x: Tensor, P: Tensor, u: Tensor | None) -> Moments:
        size, axes = x.shape[-1], cholesky(P, "P").mT
        spread = self.alpha * math.sqrt(size + self.kappa)
        offsets = torch.cat([torch.zeros_like(axes[:, :1]), spread * axes, -spread * axes], 1)
        images = model.mean(x[:, None] + offsets, u)
        # Differences from the centre point keep the large negative centre weight out of the sums.
        ahead, behind = model.wrapped(images[:, 1:] - images[:, :1]).split(size, 1)
        odd, even = (ahead - behind) / (2.0 * spread), (ahead + behind) / (2.0 * spread)
        shift = even.sum(1, keepdim=True) / spread
        covariance = odd.mT @ odd + even.mT @ even + (self.beta - self.alpha**2) * shift.mT @ shift
        return Moments(model.wrapped(images[:, 0] + shift[:, 0]), covariance, axes.mT @ odd)
