"""The adaptive FIR recursions over rows of inputs (steps, taps), real or complex.

Each returns the outputs before adapting. A step whose error is NaN changes nothing.
"""

import math

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.compiled import kernel_with
from estimation_nodes.filters.kernels.algebra import symmetrize

FIXED, NORMALIZED, OPTIMAL = range(3)

# Reordered sums let the loops use vector instructions. NaN keeps its meaning.
_vectorized = kernel_with(fastmath={"contract", "reassoc"})


@_vectorized
def least_mean_squares(
    weights: AnyArray,
    memory: FloatArray,
    inputs: AnyArray,
    desired: AnyArray,
    rule: int,
    first: float,
    second: float,
) -> AnyArray:
    """`memory` is (steps taken, summed input energy, variance of a weight's error).

    The two numbers are (step, unused), (step, regularizer) or (noise variance, drift), by `rule`.
    """
    outputs, taps = np.empty_like(desired), len(weights)
    steps, total, deviation = memory[0], memory[1], memory[2]
    for index in range(len(desired)):
        output, energy = weights.dtype.type(0.0), 0.0
        for tap in range(taps):
            output += weights[tap] * inputs[index, tap]
            energy += (inputs[index, tap] * inputs[index, tap].conjugate()).real
        outputs[index], error = output, desired[index] - output
        if error != error or energy == 0.0:
            continue
        step = first
        if rule == NORMALIZED:
            step = first / (second + energy)
        elif rule == OPTIMAL:
            step = deviation / (deviation * energy + first)
            deviation = deviation * (1.0 - step * energy / taps) + second
        steps, total, error = steps + 1.0, total + energy, step * error
        for tap in range(taps):
            weights[tap] += error * inputs[index, tap].conjugate()
    memory[0], memory[1], memory[2] = steps, total, deviation
    return outputs


@kernel_with(fastmath={"contract"})
def recursive_least_squares(
    weights: AnyArray,
    P: AnyArray,
    inputs: AnyArray,
    desired: AnyArray,
    forgetting: float,
    largest_trace: float,
) -> AnyArray:
    """Forgetting pauses while the trace of P is above `largest_trace`."""
    outputs, taps = np.empty_like(desired), len(weights)
    gain = np.empty_like(weights)
    for index in range(len(desired)):
        output, trace = weights.dtype.type(0.0), 0.0
        for tap in range(taps):
            output += weights[tap] * inputs[index, tap]
            trace += P[tap, tap].real
        outputs[index], error = output, desired[index] - output
        if error != error:
            continue
        kept = forgetting if trace < largest_trace else 1.0
        scale = 1.0 / math.sqrt(kept + _project(P, inputs, index, gain))
        for tap in range(taps):
            gain[tap] *= scale
            weights[tap] += gain[tap] * (scale * error)
        # One vector times itself keeps a real P exactly symmetric. Forgetting would blow up any
        # asymmetry, which is the known instability of this filter.
        growth = 1.0 / kept
        for row in range(taps):
            factor = gain[row]
            for column in range(taps):
                P[row, column] = (P[row, column] - factor * gain[column].conjugate()) * growth
        if np.iscomplexobj(P):
            symmetrize(P)
    return outputs


@_vectorized
def _project(P: AnyArray, inputs: AnyArray, index: int, gain: AnyArray) -> float:
    """Write P conj(x) into `gain`, and return x P conj(x), for x = inputs[index]."""
    total = 0.0
    for row in range(len(gain)):
        value = P.dtype.type(0.0)
        for column in range(len(gain)):
            value += P[row, column] * inputs[index, column].conjugate()
        gain[row] = value
        total += (inputs[index, row] * value).real
    return max(total, 0.0)
