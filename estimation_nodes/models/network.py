"""A small trained network as plain arrays, which runs without torch."""

from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Network:
    """Inputs are standardised by `centre` and `spread`, and pass layers of tanh.

    The last layer is linear, and gets the standardised inputs followed by the last tanh layer's
    values, if there is such a layer. `weights[k]` is (outputs, inputs) of layer k.
    """

    centre: FloatArray
    spread: FloatArray
    weights: tuple[FloatArray, ...]
    biases: tuple[FloatArray, ...]

    def __call__(self, inputs: FloatArray) -> FloatArray:
        """(..., inputs) to (..., outputs)."""
        values = standard = (inputs - self.centre) / self.spread
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            values = np.tanh(values @ weight.T + bias)
        if len(self.weights) > 1:
            values = np.concatenate([standard, values], axis=-1)
        return values @ self.weights[-1].T + self.biases[-1]
