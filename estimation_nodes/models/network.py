"""A small trained network as plain arrays, which runs without torch."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.errors import ArgumentError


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

    def __post_init__(self) -> None:
        # The kernel checks no index, so every shape is checked here.
        widths = [self.centre.size, *(bias.size for bias in self.biases)]
        fed = [*widths[:-2], widths[0] + widths[-2] * (len(widths) > 2)] if self.biases else []
        vectors = (self.centre, self.spread, *self.biases)
        if not (
            [weight.shape for weight in self.weights] == list(zip(widths[1:], fed, strict=True))
            and [vector.shape for vector in vectors] == [(size,) for size in widths[:1] + widths]
            and fed
            and min(widths) > 0
        ):
            raise ArgumentError("the network's layers do not fit each other")
        if not ((np.abs(self.packed[1]) < 1e12).all() and (self.spread > 1e-12).all()):
            raise ArgumentError("the network has a value that is wild or not finite")

    def __call__(self, inputs: FloatArray) -> FloatArray:
        """(..., inputs) to (..., outputs)."""
        inputs = np.asarray(inputs, np.float64)
        if inputs.shape[-1:] != self.centre.shape:
            raise ArgumentError(f"the network takes {len(self.centre)} inputs, not {inputs.shape}")
        rows = np.array(inputs.reshape(-1, len(self.centre)), order="C")
        return _evaluate_rows(*self.packed, rows).reshape(*inputs.shape[:-1], len(self.biases[-1]))

    @cached_property
    def packed(self) -> tuple[IntArray, FloatArray]:
        """The widths and the parameters, as `evaluate` takes them."""
        widths = np.array([len(self.centre), *map(len, self.biases)], np.int64)
        layers = (
            np.column_stack(pair).ravel() for pair in zip(self.biases, self.weights, strict=True)
        )
        return widths, np.concatenate([self.centre, self.spread, *layers], dtype=np.float64)


@kernel
def evaluate(widths: IntArray, parameters: FloatArray, inputs: FloatArray) -> FloatArray:
    """The outputs of a packed network for one row of inputs."""
    count, total = widths[0], 0
    for width in widths:
        total += width
    values = np.empty(total)
    for index in range(count):
        values[index] = (inputs[index] - parameters[index]) / parameters[count + index]
    at, start, end = 2 * count, 0, count
    for layer in range(1, len(widths)):
        is_last = layer == len(widths) - 1
        direct = count if is_last and layer > 1 else 0
        for unit in range(widths[layer]):
            value = parameters[at]
            for index in range(direct):
                value += parameters[at + 1 + index] * values[index]
            at += 1 + direct
            for index in range(end - start):
                value += parameters[at + index] * values[start + index]
            at += end - start
            values[end + unit] = value if is_last else math.tanh(value)
        start, end = end, end + widths[layer]
    return values[start:]


@kernel
def _evaluate_rows(widths: IntArray, parameters: FloatArray, rows: FloatArray) -> FloatArray:
    outputs = np.empty((len(rows), widths[-1]))
    for row in range(len(rows)):
        values = evaluate(widths, parameters, rows[row])
        for index in range(len(values)):
            outputs[row, index] = values[index]
    return outputs
