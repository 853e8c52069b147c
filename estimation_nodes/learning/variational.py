"""A deep Kalman filter for observations with many dimensions, trained on the ELBO."""

import math

import torch
from torch import Tensor, nn

from estimation_nodes.errors import ArgumentError
from estimation_nodes.learning.networks import Perceptron
from estimation_nodes.learning.tensors import check_sequences, joined, step_inputs


class VariationalFilter(nn.Module):
    """Learns a `latent` state, its motion and how it is seen, from observations of `size` values.

    The belief is a diagonal Gaussian: the product of the learned transition and of what an encoder
    reads from the observation (after Krishnan, Shalit and Sontag 2015). So it is causal. The
    transition sees the last `order` states, since one observation seldom shows a velocity. `inputs`
    is the length of u, and `hidden` the networks' width. Scale the observations, such as images or
    ranges, to about 0 to 1.
    """

    def __init__(
        self, size: int, latent: int, *, inputs: int = 0, hidden: int = 64, order: int = 3
    ) -> None:
        super().__init__()
        if min(size, latent, hidden, order) < 1 or inputs < 0:
            raise ArgumentError("size, latent, hidden and order must be 1 or more")
        self.size, self.latent, self.inputs, self.order = size, latent, inputs, order
        self.encoder = _layers(size, hidden, 2 * latent)
        self.transition = Perceptron(order * latent + inputs, 2 * latent, (hidden, hidden))
        self.decoder = _layers(latent, hidden, size)
        self.log_sigma = nn.Parameter(torch.tensor(math.log(0.1)))

    def forward(self, zs: Tensor, us: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance (batch, steps, latent) of the state, each given the last step's mean.

        `zs` is (batch, steps, size), with NaN for a missing value, and `us` (batch, steps, inputs).
        """
        means, variances, _, _ = self._filter(zs, us, sample=False)
        return means, variances

    def elbo(self, zs: Tensor, us: Tensor | None = None) -> Tensor:
        """A one-sample lower bound on the log-likelihood of a step. Train on its negative."""
        _, _, states, divergence = self._filter(zs, us, sample=True)
        errors = (zs.nan_to_num() - self.decoder(states)) / self.log_sigma.exp()
        densities = -0.5 * errors.square() - self.log_sigma - 0.5 * math.log(math.tau)
        return ((densities * ~zs.isnan()).sum(-1) - divergence).mean()

    def predict(self, zs: Tensor, steps: int, us: Tensor | None = None) -> Tensor:
        """The observations (batch, steps, size) expected after `zs`. `us` covers both spans."""
        seen = zs.shape[1]
        if steps < 1 or seen < self.order or (us is not None and us.shape[1] != seen + steps):
            raise ArgumentError(
                f"it takes 1 step or more, {self.order} observations, and a row of us for each of both"
            )
        states = list(self(zs, None if us is None else us[:, :seen])[0].unbind(1))
        for u in step_inputs(None if us is None else us[:, seen:], steps):
            states.append(self._prior(states, u)[0])
        return self.decoder(torch.stack(states[seen:], 1))

    def _filter(self, zs: Tensor, us: Tensor | None, sample: bool) -> tuple[Tensor, ...]:
        """Means, variances, the states passed on, and each belief's divergence from its prior."""
        check_sequences(zs, us)
        if (zs.shape[2], 0 if us is None else us.shape[2]) != (self.size, self.inputs):
            raise ArgumentError(f"this filter takes {self.size} values and {self.inputs} inputs")
        readings, logs = self.encoder(zs.nan_to_num()).chunk(2, -1)
        certainties = (logs + 4.0).clamp(max=14.0).exp() * ~zs.isnan().all(-1, keepdim=True)
        prior, spread = torch.zeros_like(readings[:, 0]), torch.ones_like(readings[:, 0])
        states: list[Tensor] = []
        steps = []
        evidence = readings.unbind(1), certainties.unbind(1), step_inputs(us, zs.shape[1])
        for reading, certainty, u in zip(*evidence, strict=True):
            if len(states) >= self.order:
                prior, spread = self._prior(states, u)
            variance = 1.0 / (1.0 / spread + certainty)
            mean = prior + variance * certainty * (reading - prior)
            states.append(mean + variance.sqrt() * torch.randn_like(mean) if sample else mean)
            steps.append((mean, variance, prior, spread))
        means, variances, priors, spreads = (
            torch.stack(each, 1) for each in zip(*steps, strict=True)
        )
        ratios = variances / spreads
        divergence = 0.5 * (ratios - ratios.log() - 1.0 + (means - priors).square() / spreads)
        return means, variances, torch.stack(states, 1), divergence.sum(-1)

    def _prior(self, states: list[Tensor], u: Tensor | None) -> tuple[Tensor, Tensor]:
        changes = [states[-back] - states[-back - 1] for back in range(1, self.order)]
        change, log_variance = self.transition(joined(states[-1], *changes, u)).chunk(2, -1)
        return states[-1] + change, (log_variance - 2.0).clamp(-14.0, 6.0).exp()


def _layers(inputs: int, hidden: int, outputs: int) -> nn.Module:
    inner = nn.Linear(inputs, hidden), nn.ELU(), nn.Linear(hidden, hidden), nn.ELU()
    return nn.Sequential(*inner, nn.Linear(hidden, outputs))
