"""Train the networks of a model file. Each gives corrections and their noise, by likelihood.

Errors are taken to follow Student's t, so that a glitch in the truth decides nothing. The weights
are held back, the hidden ones most: with little data the result is close to a linear calibration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.learning.networks import Perceptron
from estimation_nodes.learning.tensors import as_device
from estimation_nodes.learning.training import Progress, train
from estimation_nodes.models.learned import Corrector

_DEGREES = 5.0
_HIDDEN = 8
_LEAST_SPREAD = 0.05
# The inputs may leave their range in training by this share of its width.
_MARGIN = 0.5
# Precisions of the prior on the weights, in units of the errors' own size: for the linear path,
# for the hidden units, and for the logarithm of the variance.
_LINEAR, _BENT, _NOISE = 10.0, 100.0, 30.0


@dataclass(frozen=True)
class Effort:
    """How a training runs."""

    steps: int = 150
    seed: int = 0
    device: str = "cpu"
    progress: Progress | None = None

    def __post_init__(self) -> None:
        as_device(self.device)


@dataclass(frozen=True)
class Signature:
    """The names of a corrector's inputs and outputs."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class Windows:
    """Stretches of readings of rates, over each of which the true change is known.

    A reading holds for `durations` (n,) seconds, and is corrected only if `moving` (n,). Window k
    covers the readings `spans[k, 0]` to before `spans[k, 1]`, and the integral of their rates falls
    short by `shortfalls[k]` (outputs,). `kinds` (w,) number the lengths of window from 0, and
    `runs` (w,) the recordings.
    """

    durations: FloatArray
    moving: FloatArray
    spans: IntArray
    shortfalls: FloatArray
    kinds: IntArray
    runs: IntArray


def fit_rates(
    signature: Signature, inputs: FloatArray, windows: Windows, effort: Effort, drifts: bool = False
) -> Corrector:
    """Corrections to rates, zero for zero inputs, that make dead reckoning most likely.

    The variance is that of white noise which explains the shortest windows. With `drifts`, each
    recording has a bias of its own, which stays out of the model.
    """
    moving = windows.moving > 0.0
    fit = _Fit(signature, inputs[moving], effort)
    first, last = (fit.tensor(each).long() for each in windows.spans.T)
    dt, gate = fit.tensor(windows.durations)[:, None], fit.tensor(windows.moving)[:, None]
    shortfalls, kinds, runs = map(fit.tensor, (windows.shortfalls, windows.kinds, windows.runs))
    rows = fit.tensor(np.vstack([inputs, np.zeros(inputs.shape[1])]))

    def total(values: Tensor) -> Tensor:
        sums = nn.functional.pad(values.cumsum(0), (0, 0, 1, 0))
        return sums[last] - sums[first]

    lengths, squares = total(dt), total(dt * dt)
    unit = _typical(shortfalls / lengths)
    variance = _typical((shortfalls / squares.sqrt())[kinds == 0]) ** 2
    # Errors that last make long windows worse than white noise would: each length has its factor.
    growth = fit.nuisance(int(kinds.max()) + 1)
    biases = fit.nuisance(int(runs.max()) + 1)
    # Each length of window sees the same data twice over, and errors last beyond a window.
    weight = 0.1 * len(first) / len(growth)

    def loss() -> Tensor:
        corrections, log_factors = fit.network(rows).chunk(2, -1)
        gained = total(gate * dt * unit * (corrections[:-1] - corrections[-1]))
        errors = shortfalls - gained - drifts * unit * biases[runs] * lengths
        variances = total(dt * dt * variance * log_factors[:-1].clamp(-12.0, 12.0).exp())
        variances = variances * (growth - growth[0])[kinds].exp()
        return _student(errors, variances) + fit.prior() / weight

    corrector = fit.run(loss, unit, variance)
    network, count = corrector.network, len(unit)
    network.biases[-1][:count] -= network(np.zeros(inputs.shape[1]))[:count]
    return replace(corrector, network=replace(network))


def fit_offsets(
    signature: Signature, inputs: FloatArray, errors: FloatArray, weight: float, effort: Effort
) -> Corrector:
    """Corrections that predict `errors` (n, outputs), which are worth `weight` independent ones."""
    fit = _Fit(signature, inputs, effort)
    rows, targets = fit.tensor(inputs), fit.tensor(errors)
    unit = _typical(targets)

    def loss() -> Tensor:
        corrections, log_factors = fit.network(rows).chunk(2, -1)
        variances = unit**2 * log_factors.clamp(-12.0, 12.0).exp()
        return _student(targets - unit * corrections, variances) + fit.prior() / weight

    return fit.run(loss, unit, unit**2)


def fit_motion(
    signature: Signature,
    inputs: FloatArray,
    misses: FloatArray,
    horizons: FloatArray,
    variances: tuple[FloatArray, FloatArray],
    weight: float,
    effort: Effort,
) -> Corrector:
    """Accelerations that explain the `misses` (n, 2) of straight predictions over `horizons` (n,).

    `variances` (n,) of a miss are those from the belief and from the process noise. The learned
    factor on the latter only weighs the examples.
    """
    fit = _Fit(signature, inputs, effort)
    rows, targets = fit.tensor(inputs), fit.tensor(misses)
    reach, believed, added = (fit.tensor(each)[:, None] for each in (horizons**2 / 2.0, *variances))
    unit, levels = _typical(targets / reach), fit.nuisance(1)

    def loss() -> Tensor:
        pushes, log_factors = fit.network(rows).chunk(2, -1)
        factors = log_factors.mean(-1, keepdim=True).clamp(-12.0, 12.0).exp()
        spread = believed * levels.exp() + added * factors
        return _student(targets - reach * unit * pushes, spread) + fit.prior() / weight

    return replace(fit.run(loss, unit, torch.ones_like(unit)), states_noise=False)


class _Fit(nn.Module):
    """A network in units of its errors' size, and the parameters that do not outlive training."""

    def __init__(self, signature: Signature, examples: FloatArray, effort: Effort) -> None:
        super().__init__()
        self._signature, self._examples, self._effort = signature, examples, effort
        self._device = effort.device
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(effort.seed)
            network = Perceptron(len(signature.inputs), 2 * len(signature.outputs), (_HIDDEN,))
        self.network = network.double().to(self._device)
        self.network.standardize(self.tensor(examples), _LEAST_SPREAD)
        self.nuisances = nn.ParameterList()

    def tensor(self, values: AnyArray) -> Tensor:
        return torch.tensor(values, device=self._device)

    def nuisance(self, count: int) -> Tensor:
        """(count, outputs) parameters, zero at first."""
        self.nuisances.append(self.tensor(np.zeros((count, len(self._signature.outputs)))))
        return self.nuisances[-1]

    def prior(self) -> Tensor:
        means, noises = self.network.head.weight.square().chunk(2)
        linear, bent = means[:, :-_HIDDEN].sum(), means[:, -_HIDDEN:].sum()
        inner = self.network.layers[0].weight.square().sum()
        return 0.5 * (_LINEAR * linear + _BENT * bent + _NOISE * noises.sum() + inner)

    def run(self, loss: Callable[[], Tensor], unit: Tensor, variance: Tensor) -> Corrector:
        """Train, and export with corrections in `unit` and variances as multiples of `variance`."""
        effort = self._effort
        train(
            self,
            loss,
            steps=effort.steps,
            method="lbfgs",
            device=effort.device,
            progress=effort.progress,
        )
        head = self.network.head
        with torch.no_grad():
            scales = torch.cat([unit, torch.ones_like(unit)])
            head.weight *= scales[:, None]
            head.bias.copy_(head.bias * scales + torch.cat([0.0 * unit, variance.log()]))
        low, high = np.quantile(self._examples, (0.001, 0.999), axis=0)
        margin = np.maximum(_MARGIN * (high - low), 2.0 * _LEAST_SPREAD)
        inputs, outputs = self._signature.inputs, self._signature.outputs
        return Corrector(self.network.export(), inputs, outputs, low - margin, high + margin)


def _typical(errors: Tensor) -> Tensor:
    """The size (outputs,) of `errors` (n, outputs), unmoved by a few wild ones and by many zeros."""
    sizes = errors.abs()
    return sizes.kthvalue(1 + int(0.8 * (len(sizes) - 1)), 0).values.clamp(min=1e-5)


def _student(errors: Tensor, variances: Tensor) -> Tensor:
    """The mean negative log-likelihood of a row of `errors`, but for a constant."""
    tails = (_DEGREES + 1.0) * torch.log1p(errors.square() / ((_DEGREES - 2.0) * variances))
    return 0.5 * (tails + variances.log()).sum(-1).mean()
