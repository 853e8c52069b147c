"""Time-invariant filters on a stream of samples: what the Wiener and matched designs return."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_number, as_numbers, frozen


class DigitalFilter:
    """a[0] y[k] + a[1] y[k-1] + ... = b[0] x[k] + b[1] x[k-1] + ..., real or complex.

    It keeps its memory between calls. A sample that is NaN is missing, and is taken as zero, the
    mean that the designs assume. `error` is a Wiener design's mean-square error, otherwise NaN.
    """

    def __init__(self, b: ArrayLike, a: ArrayLike = 1.0, *, error: float = math.nan) -> None:
        b, a = as_array("b", b, (None,), real=False), as_stable("a", a)
        self.b, self.a, self.error = frozen(b / a[0]), frozen(a / a[0]), error
        self._memory: AnyArray = np.zeros(max(len(a), len(b)) - 1)

    def update(self, sample: complex) -> Any:
        """The output for one more sample."""
        return self.run(as_array("sample", sample, (1,), real=False, missing=True))[0]

    def run(self, samples: ArrayLike) -> AnyArray:
        """The outputs (count,) for further samples (count,)."""
        output, self._memory = scipy.signal.lfilter(
            self.b, self.a, as_samples(samples), zi=self._memory
        )
        return output

    def response(self, frequencies: ArrayLike, rate: float = 1.0) -> AnyArray:
        """The complex gain at `frequencies`, in the unit of the sample `rate`."""
        delay = unit_delay(frequencies, rate)
        return np.polyval(self.b[::-1], delay) / np.polyval(self.a[::-1], delay)


class LatticeFilter:
    """The FIR Wiener filter of `wiener_hopf`, in lattice form (Levinson 1947; Haykin 2014).

    Stage m turns the forward and backward prediction errors into f + k b and b + conj(k) f, with b
    delayed by a sample. The backward errors are uncorrelated, so the output is their sum with the
    weights `ladder`, and a stage can be dropped without changing the others. `reflections` holds
    the k (taps - 1,), and `taps` the same filter in direct form.
    """

    def __init__(self, autocorrelation: ArrayLike, cross_correlation: ArrayLike) -> None:
        r = as_autocorrelation("autocorrelation", autocorrelation)
        cross = as_array("cross_correlation", cross_correlation, r.shape, real=False)
        reflections, powers, predictor, backward = (
            levinson("autocorrelation", r),
            [],
            np.ones(1),
            [],
        )
        for stage in range(len(r)):
            if stage:
                predictor = _lengthened(predictor, reflections[stage - 1])
            powers.append((predictor @ r[: stage + 1].conj()).real)
            backward.append(np.pad(predictor[::-1].conj(), (0, len(r) - stage - 1)))
        self.reflections = frozen(reflections)
        self.ladder = frozen(np.conj(backward) @ cross / powers)
        self.taps = frozen(self.ladder @ np.array(backward))
        self._memory: AnyArray = np.zeros(len(reflections))

    def update(self, sample: complex) -> Any:
        """The output for one more sample."""
        return self.run(as_array("sample", sample, (1,), real=False, missing=True))[0]

    def run(self, samples: ArrayLike) -> AnyArray:
        """The outputs (count,) for further samples (count,)."""
        forward = backward = as_samples(samples)
        output, memory = self.ladder[0] * backward, []
        for k, weight, last in zip(self.reflections, self.ladder[1:], self._memory, strict=True):
            memory.append(backward[-1])
            delayed = np.concatenate([[last], backward[:-1]])
            forward, backward = forward + k * delayed, delayed + np.conj(k) * forward
            output = output + weight * backward
        self._memory = np.array(memory)
        return output


def levinson(name: str, r: AnyArray) -> AnyArray:
    """The reflection coefficients of an autocorrelation. Raises unless it is positive definite."""
    predictor, power, reflections = np.ones(1), r[0].real, []
    for order in range(1, len(r)):
        reflections.append(-(predictor @ r[order:0:-1]) / power)
        predictor = _lengthened(predictor, reflections[-1])
        power *= 1.0 - abs(reflections[-1]) ** 2
        if not power > 1e-15 * r[0].real:
            raise ArgumentError(f"{name} is not positive definite at lag {order}")
    return np.array(reflections)


def solve_correlated(name: str, r: AnyArray, right: AnyArray) -> AnyArray:
    """Solve sum_j r[i - j] w[j] = right[i], for an autocorrelation r."""
    levinson(name, r)
    return scipy.linalg.solve_toeplitz((r, r.conj()), right)


def as_autocorrelation(name: str, value: ArrayLike) -> AnyArray:
    """E[x[k + lag] conj(x[k])] for the lags 0, 1, ..."""
    r = as_array(name, value, (None,), real=False)
    if not r[0].real > 0.0 or abs(r[0].imag) > 1e-9 * r[0].real:
        raise ArgumentError(f"{name} must start with the power at lag 0, which is positive")
    return r


def as_stable(name: str, value: ArrayLike) -> AnyArray:
    """The denominator of a stable filter."""
    a = as_array(name, value, (None,), real=False)
    if a[0] == 0.0 or np.abs(np.roots(a)).max(initial=0.0) >= 1.0 - 1e-12:
        raise ArgumentError(f"{name} is unstable: it has a root on or outside the unit circle")
    return a


def as_samples(samples: ArrayLike) -> AnyArray:
    """A signal (count,), with zero for what is missing."""
    return np.nan_to_num(as_array("samples", samples, (None,), real=False, missing=True))


def unit_delay(frequencies: ArrayLike, rate: float) -> AnyArray:
    """1 / z on the unit circle."""
    turns = as_numbers("frequencies", frequencies) / as_number("rate", rate, above=0.0)
    return np.exp(-2j * np.pi * turns)


def _lengthened(predictor: AnyArray, reflection: complex) -> AnyArray:
    padded = np.append(predictor, 0.0)
    return padded + reflection * padded[::-1].conj()
