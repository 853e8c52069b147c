"""The growth model: 30 particles with a learned proposal, against the bootstrap filter with 100.

Each filter gets the resampling threshold that does best on the training sequences.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.harness import Row
from benchmarks.learning.trials import for_each_seed, simulate, spread
from estimation_nodes import learning

MOTION = learning.Motion(lambda x, k: x / 2 + 25 * x / (1 + x * x) + 8 * torch.cos(1.2 * k), 1.0)
SENSOR = learning.Sensor(lambda x: x * x / 20, 1.0)
START, P = torch.zeros(1), torch.tensor([[25.0]])
THRESHOLDS = (0.7, 0.85, 1.0)


def sequences(count: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    us = torch.arange(1.0, steps + 1.0)[None, :, None].expand(count, -1, -1)
    return *simulate(MOTION, SENSOR, 5.0 * torch.randn(count, 1), steps, us), us


@torch.no_grad()
def error(model: learning.ParticleFilter, states: Tensor, zs: Tensor, us: Tensor) -> float:
    return learning.squared_error(model.eval()(zs, START, P, us), states).sqrt().item()


def tuned(model: learning.ParticleFilter, data: tuple[Tensor, ...]) -> learning.ParticleFilter:
    def error_at(threshold: float) -> float:
        model.entropy_threshold = threshold
        return error(model, *data)

    model.entropy_threshold = min(THRESHOLDS, key=error_at)
    return model


def trial(seed: int) -> list[float]:
    states, zs, _ = data = sequences(500, 50)
    network = learning.Perceptron(2, 2, (24,)).standardize(torch.cat([states, zs], -1))
    model = learning.ParticleFilter(MOTION, SENSOR, 30, proposal=learning.LearnedProposal(network))
    learning.train(model, model.proposal_loss, data, steps=800, batch=16, rate=0.03)
    peers = (
        learning.ParticleFilter(MOTION, SENSOR, count, lattice=lattice)
        for count, lattice in ((100, False), (100, True), (30, True))
    )
    held_out = sequences(3000, 50)
    return [error(tuned(each, data), *held_out) for each in (model, *peers)]


def rows() -> Iterator[Row]:
    learned, plain, hundred, thirty = zip(*for_each_seed(trial), strict=True)
    met = all(ours < peer for ours, peer in zip(learned, plain, strict=True))
    what = "growth model, learned proposal, 30 particles: RMS error"
    yield Row(what, spread(learned), f"bootstrap, 100 particles {spread(plain)}", "better", met)
    peer = f"100 particles {spread(hundred)}, 30 particles {spread(thirty)}"
    yield Row("the same, against a bootstrap that also draws on a lattice", spread(learned), peer)
