"""A particle filter that is trained through its resampling, with a learned proposal and likelihood."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.learning.gaussian import Estimates
from estimation_nodes.learning.models import Motion
from estimation_nodes.learning.networks import Perceptron
from estimation_nodes.learning.tensors import (
    as_tensor,
    check_sequences,
    cholesky,
    joined,
    spread_over,
    start_of,
    step_inputs,
)

# A Gaussian fitted by the variational bound is too narrow to sample from: its log stretch gains this.
_WIDENING = 0.2


class LearnedProposal(nn.Module):
    """Chooses and moves particles with the measurement in view.

    `network` gets a particle's prediction (n,) and z (m,). It returns a shift (n,) and the logarithm
    of a stretch (n,), both in standard deviations of the motion's noise. Resampling favours the
    particles whose shifted prediction explains z, to the power `look_ahead` (Pitt and Shephard 1999).
    """

    def __init__(self, network: Perceptron, look_ahead: float = 0.6) -> None:
        super().__init__()
        if not 0.0 <= look_ahead <= 1.0:
            raise ArgumentError("look_ahead must be between 0 and 1")
        self.network, self.look_ahead = network, look_ahead

    def forward(self, predicted: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the log stretch for each row of `predicted` (batch, ..., n)."""
        outputs = self.network(joined(predicted, z))
        if outputs.shape[-1] != 2 * predicted.shape[-1]:
            raise ArgumentError(f"a proposal's network needs {2 * predicted.shape[-1]} outputs")
        shift, log_stretch = outputs.chunk(2, -1)
        return shift, log_stretch.clamp(-7.0, 3.0)


class LearnedLikelihood(nn.Module):
    """p(z | x) as a mixture of Gaussians with diagonal covariances, in place of a `Sensor`.

    `network` gets x, and returns for each of `components` a logit, m means and m log sigmas. It is
    a proper density, so it trains with true states or without, on the filter's likelihood.
    """

    def __init__(self, network: Perceptron, components: int = 1) -> None:
        super().__init__()
        if components < 1:
            raise ArgumentError("a mixture needs 1 component or more")
        self.network, self.components = network, components
        # Equal components would get equal gradients, and stay equal.
        self.register_buffer("widening", torch.arange(components)[:, None] - (components - 1) / 2.0)

    def log_density(self, z: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        """log p(z | x) for each row of `x` (batch, ..., n)."""
        outputs, each = self.network(x), 1 + 2 * z.shape[-1]
        if outputs.shape[-1] != self.components * each:
            raise ArgumentError(f"this likelihood's network needs {self.components * each} outputs")
        outputs = outputs.unflatten(-1, (self.components, each))
        means, log_sigmas = outputs[..., 1:].chunk(2, -1)
        log_sigmas = (log_sigmas + self.widening).clamp(-10.0, 10.0)
        errors = (spread_over(x, z)[..., None, :] - means) / log_sigmas.exp()
        densities = -(0.5 * errors.square() + log_sigmas + 0.5 * math.log(math.tau)).sum(-1)
        return (outputs[..., 0].log_softmax(-1) + densities).logsumexp(-1)


class ParticleFilter(nn.Module):
    """`sensor` is a `Sensor` or a `LearnedLikelihood`. Without a `proposal` it is the bootstrap filter.

    A sequence is resampled when the entropy of its weights falls below `entropy_threshold` times
    that of even weights. In training, `resampling` lets gradients through:

    - `soft` draws from the weights mixed with a share `softness` of even ones, and reweights
      (Karkus, Hsu and Lee 2018);
    - `gumbel` draws by Gumbel-softmax at `temperature`, straight through (Jang, Gu and Poole 2017).
      It costs the square of the number of particles.

    After `eval()` resampling is plain and systematic. With `lattice`, the noise comes from a randomly
    shifted lattice, which spreads few particles more evenly than independent draws do.
    """

    def __init__(
        self,
        motion: Motion,
        sensor: Any,
        particles: int = 30,
        *,
        proposal: LearnedProposal | None = None,
        resampling: str = "soft",
        softness: float = 0.1,
        temperature: float = 0.5,
        entropy_threshold: float = 0.8,
        lattice: bool = True,
    ) -> None:
        super().__init__()
        if resampling not in ("soft", "gumbel"):
            raise ArgumentError(f"resampling must be 'soft' or 'gumbel', not '{resampling}'")
        if not (particles > 1 and temperature > 0 and 0 < softness <= 1 >= entropy_threshold >= 0):
            raise ArgumentError(
                "it takes 2 particles or more, a positive temperature, softness in (0, 1], "
                "and entropy_threshold in [0, 1]"
            )
        self.motion, self.sensor, self.proposal, self.particles = (
            motion,
            sensor,
            proposal,
            particles,
        )
        self.resampling, self.softness, self.temperature = resampling, softness, temperature
        self.entropy_threshold, self.lattice = entropy_threshold, lattice

    def forward(self, zs: Tensor, x: Tensor, P: Tensor, us: Tensor | None = None) -> Estimates:
        """As `KalmanFilter`, with particles drawn from N(x, P). A step with any NaN has no update."""
        check_sequences(zs, us)
        x, P = start_of(zs, x, P)
        points = x[:, None] + self._draws(x) @ cholesky(P, "P").mT
        log_weights = torch.full_like(points[..., 0], -math.log(self.particles))
        steps = []
        for z, u in zip(zs.unbind(1), step_inputs(us, zs.shape[1]), strict=True):
            present, z = ~z.isnan().any(-1, keepdim=True), z.nan_to_num()
            if self.proposal is None:
                points, log_weights = self.resample(points, log_weights)
            else:
                points, log_weights = self._resample_ahead(points, log_weights, z, u, present)
            points, gains = self._move(points, self._draws(x), z, u, present, _WIDENING)
            log_likelihood = (log_weights + gains).logsumexp(-1)
            if not log_likelihood.isfinite().all():
                raise NumericalError("no particle explains a measurement")
            log_weights = log_weights + gains - log_likelihood[:, None]
            steps.append((*self._moments(points, log_weights), log_likelihood))
        return Estimates(*(torch.stack(series, 1) for series in zip(*steps, strict=True)))

    def proposal_loss(self, states: Tensor, zs: Tensor, us: Tensor | None = None) -> Tensor:
        """Minus a bound on the likelihood of single steps, from near `states` (batch, steps, n).

        It trains a proposal far more surely than a loss on whole sequences, which the few lost
        ones rule. `states` are true, simulated, or this filter's own estimates.
        """
        check_sequences(zs, us)
        if self.proposal is None or states.shape[:2] != zs.shape[:2] or zs.shape[1] < 2:
            raise ArgumentError("it takes a proposal, and a state for each of 2 steps or more")
        x, z = states[:, :-1].flatten(0, 1).detach(), zs[:, 1:].flatten(0, 1)
        u = None if us is None else us[:, 1:].flatten(0, 1)
        present = ~z.isnan().any(-1, keepdim=True)
        draws = torch.randn(len(x), 1, x.shape[-1]).to(x)
        # Particles stray further than the truth does. Opposite draws cancel much of the noise.
        stray, draws = 2.0 * torch.randn_like(draws), torch.cat([draws, -draws], 1)
        return -self._move(x[:, None], draws, z.nan_to_num(), u, present, 0.0, stray)[1].mean()

    def resample(self, points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """New `points` (batch, count, n) and `log_weights` (batch, count), where they are due."""
        count = points.shape[1]
        if self.lattice:  # Neighbours then get draws that are far apart.
            order = points[..., 0].argsort(-1)
            points, log_weights = (
                points.take_along_dim(order[..., None], 1),
                log_weights.gather(1, order),
            )
        weights, even = log_weights.exp(), torch.full_like(log_weights, -math.log(count))
        due = torch.special.entr(weights.detach()).sum(-1) < self.entropy_threshold * math.log(
            count
        )
        if not due.any():
            return points, log_weights
        if self.training and self.resampling == "gumbel":
            logits = log_weights[:, None].expand(-1, count, -1)
            drawn = nn.functional.gumbel_softmax(logits, self.temperature, hard=True) @ points
        else:
            shares = weights.lerp(even.exp(), self.softness * self.training)
            marks = (torch.rand_like(weights[:, :1]) + as_tensor(range(count), weights)) / count
            parents = torch.searchsorted(shares.detach().cumsum(-1), marks).clamp(max=count - 1)
            drawn = points.take_along_dim(parents[..., None], 1)
            if self.training:
                even = (log_weights - shares.log()).gather(1, parents).log_softmax(-1)
        return drawn.where(due[:, None, None], points), even.where(due[:, None], log_weights)

    def _resample_ahead(
        self, points: Tensor, log_weights: Tensor, z: Tensor, u: Tensor | None, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Resample by weight times promise, and divide the promise out again."""
        assert self.proposal is not None
        with torch.no_grad():
            gains = self._move(points, torch.zeros_like(points), z, u, present, 0.0)[1]
        promise = self.proposal.look_ahead * gains
        total = (log_weights + promise).logsumexp(-1, keepdim=True)
        both = torch.cat([points, promise[..., None]], -1)
        both, log_weights = self.resample(both, log_weights + promise - total)
        return both[..., :-1], log_weights - both[..., -1].detach() + total

    def _move(
        self,
        points: Tensor,
        draws: Tensor,
        z: Tensor,
        u: Tensor | None,
        present: Tensor,
        widening: float,
        stray: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The successors for standard normal `draws`, and the logarithm of their weights' gain."""
        lower = cholesky(self.motion.covariance(points, u), "Q")

        def coloured(noise: Tensor) -> Tensor:
            return noise @ lower.mT if lower.ndim == 2 else (lower @ noise[..., None])[..., 0]

        predicted, noise, gains = self.motion.mean(points, u), draws, 0.0
        if stray is not None:
            predicted = predicted + coloured(stray)
        if self.proposal is not None:
            shift, log_stretch = self.proposal(predicted, z)
            noise = (shift + (log_stretch + widening).exp() * draws).where(
                present[..., None], draws
            )
            gains = (0.5 * (draws.square() - noise.square()) + log_stretch + widening).sum(-1)
        points = self.motion.wrapped(predicted + coloured(noise))
        return points, (gains + self.sensor.log_density(z, points, u)) * present

    def _draws(self, x: Tensor) -> Tensor:
        """Standard normal values (batch, particles, n), for `x` (batch, n)."""
        batch, size = x.shape
        if not self.lattice:
            return torch.randn(batch, self.particles, size).to(x)
        ratio = 2.0  # Becomes the golden ratio's kin for this many axes, with r^(n + 1) = r + 1.
        for _ in range(30):
            ratio = (1.0 + ratio) ** (1.0 / (size + 1))
        steps = ratio ** -torch.arange(1.0, size + 1.0, dtype=torch.float64)
        places = (torch.arange(self.particles)[:, None] * steps % 1.0).to(x)
        shifted = (places + torch.rand_like(x)[:, None]).frac()
        return torch.special.ndtri(shifted.clamp(1e-7, 1.0 - 1e-7))

    def _moments(self, points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        weights = log_weights.exp()[..., None]
        # About the likeliest particle, so that angles average across the seam.
        centre = points.take_along_dim(log_weights.argmax(1)[:, None, None], 1)
        offsets = self.motion.wrapped(points - centre)
        shift = (weights * offsets).sum(1, keepdim=True)
        offsets = offsets - shift
        return self.motion.wrapped(centre + shift)[:, 0], (weights * offsets).mT @ offsets
