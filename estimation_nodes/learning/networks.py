"""The one kind of network that the learned models are made of."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from estimation_nodes.errors import ArgumentError
from estimation_nodes.models.network import Network


class Perceptron(nn.Module):
    """Layers of tanh beside a linear path, on standardised inputs. Its output starts at zero.

    So a model that adds it to physics starts as the physics. `hidden` are the layers' widths.
    """

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (32,)) -> None:
        super().__init__()
        if min(inputs, outputs, *hidden) < 1:
            raise ArgumentError("each layer of a network needs a width of 1 or more")
        widths = [inputs, *hidden]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.head = nn.Linear(inputs + (hidden[-1] if hidden else 0), outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        """(..., inputs) to (..., outputs)."""
        values = standard = (inputs - self.centre) / self.spread
        for layer in self.layers:
            values = torch.tanh(layer(values))
        return self.head(torch.cat([standard, values], -1) if self.layers else standard)

    def standardize(self, examples: Tensor, least_spread: float | Tensor = 1e-6) -> "Perceptron":
        """Take the inputs' mean and spread from `examples` (..., inputs). Returns the network."""
        rows = examples.detach().reshape(-1, len(self.centre))
        self.centre.copy_(rows.mean(0))
        self.spread.copy_(rows.std(0, correction=0).clamp(min=least_spread))
        return self

    def export(self) -> Network:
        """The same function on numpy arrays, which needs no torch."""
        layers = [*self.layers, self.head]
        centre, spread, *parameters = (
            each.detach().cpu().double().numpy().copy()
            for each in (self.centre, self.spread, *(p for one in layers for p in one.parameters()))
        )
        return Network(centre, spread, tuple(parameters[0::2]), tuple(parameters[1::2]))
