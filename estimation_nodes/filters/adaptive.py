"""FIR filters that learn their weights from a desired signal (Haykin 2014; Sayed 2008)."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import (
    as_array,
    as_count,
    as_number,
    as_numbers,
    as_rows,
    frozen,
)
from estimation_nodes.filters.kernels import adaptation

MAX_TAPS = 1_000_000
MAX_RLS_TAPS = 10_000

# Rows of a delay line are laid out in pieces of this many numbers, which stay in the cache.
_PIECE = 32768


class Adaptation(NamedTuple):
    """The output y before each step's adaptation, and the error d - y."""

    output: Any
    error: Any


class AdaptiveFilter(ABC):
    """Base of the filters y = sum(w x), which adapt w (taps,) so that y follows d.

    An input is a row x (taps,), or one sample of a signal, which enters a delay line as
    x = (newest, ..., oldest). Complex data make the filter complex. A step with NaN in x or d
    does not adapt. A call that raises leaves the filter as it was.
    """

    _memory: AnyArray

    def __init__(self, taps: int, weights: ArrayLike | None, most: int = MAX_TAPS) -> None:
        taps = as_count("taps", taps, most=most)
        start = np.zeros(taps) if weights is None else weights
        self._weights = as_array("weights", start, (taps,), real=False)
        self._line: AnyArray = np.zeros(taps - 1)

    @property
    def weights(self) -> AnyArray:
        """The present weights (taps,)."""
        return frozen(self._weights)

    def predict(self, x: ArrayLike) -> Any:
        """The output for a row x (taps,), without adapting."""
        return self._weights @ as_array("x", x, self._weights.shape, real=False)

    def update(self, x: ArrayLike, d: complex) -> Adaptation:
        """One step, with a row or a sample `x`."""
        output, error = self.run(np.asarray(x)[np.newaxis], np.asarray(d)[np.newaxis])
        return Adaptation(output[0], error[0])

    def run(self, x: ArrayLike, d: ArrayLike) -> Adaptation:
        """One step for each of `d` (steps,), with rows (steps, taps) or a signal (steps,) `x`."""
        taps, line, rows = len(self._weights), self._line, np.asarray(x)
        if rows.ndim == 1 and len(rows):
            signal = np.concatenate([line, as_numbers("x", rows, real=False, missing=True)])
            rows, line = sliding_window_view(signal, taps)[:, ::-1], signal[len(rows) :].copy()
        elif rows.dtype != np.float64 or rows.shape[1:] != (taps,):
            rows = as_rows("x", rows, taps, real=False, missing=True)
        desired = as_array("d", d, (len(rows),), real=False, missing=True)
        dtype = np.result_type(self._weights, rows, desired)
        weights, desired = self._weights.astype(dtype), desired.astype(dtype, copy=False)
        memory, output = self._fresh_memory(dtype), np.empty_like(desired)
        length = max(1, _PIECE // taps)
        for piece in (slice(start, start + length) for start in range(0, len(rows), length)):
            inputs = np.require(rows[piece], dtype, ["C", "W"])
            output[piece] = self._adapt(weights, memory, inputs, desired[piece])
            if not np.isfinite(output[piece]).all():
                as_numbers("x", inputs, real=False, missing=True)
        self._check(weights, memory)
        self._weights, self._memory, self._line = weights, memory, line
        return Adaptation(output, desired - output)

    @abstractmethod
    def _adapt(
        self, weights: AnyArray, memory: AnyArray, inputs: AnyArray, desired: AnyArray
    ) -> AnyArray: ...

    def _fresh_memory(self, dtype: Any) -> AnyArray:
        return self._memory.copy()

    def _check(self, weights: AnyArray, memory: AnyArray) -> None:
        if not np.isfinite(weights).all():
            raise NumericalError("the weights overflowed: scale x and d down")


class GradientFilter(AdaptiveFilter):
    """Base of the filters w += step e conj(x), which differ in how they choose the step."""

    _rule: tuple[int, float, float]

    def __init__(self, taps: int, weights: ArrayLike | None, uncertainty: float = 0.0) -> None:
        super().__init__(taps, weights)
        self._memory = np.array([0.0, 0.0, uncertainty])

    def _adapt(
        self, weights: AnyArray, memory: AnyArray, inputs: AnyArray, desired: AnyArray
    ) -> AnyArray:
        return adaptation.least_mean_squares(weights, memory, inputs, desired, *self._rule)


class LMSFilter(GradientFilter):
    """Least mean squares: w += step e conj(x) (Widrow and Hoff 1960).

    It must diverge if step mean(|x|^2) reaches 2, where |x|^2 sums over the taps. That is raised
    once 32 inputs have shown it. A tenth of that step is a good start.
    """

    def __init__(self, taps: int, step: float, *, weights: ArrayLike | None = None) -> None:
        super().__init__(taps, weights)
        self._rule = adaptation.FIXED, as_number("step", step, above=0.0), 0.0

    def _check(self, weights: AnyArray, memory: AnyArray) -> None:
        step, (count, energy, _) = self._rule[1], memory
        # Unequal inputs can diverge below the bound too.
        if (count >= 32 and step * energy >= 2.0 * count) or not np.abs(weights).max() < 1e100:
            bound = 2.0 * count / energy
            raise ArgumentError(
                f"step {step:g} diverges on this input; stay well under {bound:.3g}"
            )


class NLMSFilter(GradientFilter):
    """Normalized LMS: w += step e conj(x) / (regularizer + |x|^2) (Nagumo and Noda 1967).

    It converges for a step between 0 and 2 at any input level, and fastest at 1.
    """

    def __init__(
        self,
        taps: int,
        step: float = 0.5,
        *,
        regularizer: float = 1e-6,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(taps, weights)
        step = as_number("step", step, above=0.0, below=2.0)
        self._rule = adaptation.NORMALIZED, step, as_number("regularizer", regularizer, least=0.0)


class OptimalStepLMSFilter(GradientFilter):
    """LMS with the step that minimizes the next mean-square deviation of the weights.

        step = p / (p |x|^2 + noise),   p = p (1 - step |x|^2 / taps) + drift

    p is the variance of each weight's error, and starts at `uncertainty`. `noise` is the variance
    of the part of d that no weights explain, and `drift` that of a true weight's change in a step
    (Fernandez-Bes et al. 2015). The step is best for a white input.
    """

    def __init__(
        self,
        taps: int,
        noise: float,
        *,
        uncertainty: float = 1.0,
        drift: float = 0.0,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(taps, weights, as_number("uncertainty", uncertainty, above=0.0))
        noise, drift = as_number("noise", noise, above=0.0), as_number("drift", drift, least=0.0)
        self._rule = adaptation.OPTIMAL, noise, drift

    @property
    def deviation(self) -> float:
        """The expected squared distance from the true weights: taps p."""
        return float(len(self._weights) * self._memory[2])


class RLSFilter(AdaptiveFilter):
    """Recursive least squares: minimizes sum(forgetting^age |e|^2) (Haykin 2014, chapter 10).

        k = P conj(x) / (forgetting + x P conj(x)),  w += k e,  P = (P - k x P) / forgetting

    P starts as `uncertainty` times the identity. Without input P would grow until it overflows, so
    forgetting pauses at a million times that.
    """

    def __init__(
        self,
        taps: int,
        forgetting: float = 0.99,
        *,
        uncertainty: float = 1000.0,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(taps, weights, MAX_RLS_TAPS)
        self._forgetting = as_number("forgetting", forgetting, above=0.0, most=1.0)
        self._memory = as_number("uncertainty", uncertainty, above=0.0) * np.eye(taps)
        self._largest_trace = 1e6 * float(self._memory.trace())

    @property
    def P(self) -> AnyArray:
        """The inverse (taps, taps) of the inputs' weighted correlation."""
        return frozen(self._memory)

    def _fresh_memory(self, dtype: Any) -> AnyArray:
        return self._memory.astype(dtype)

    def _adapt(
        self, weights: AnyArray, memory: AnyArray, inputs: AnyArray, desired: AnyArray
    ) -> AnyArray:
        limits = self._forgetting, self._largest_trace
        return adaptation.recursive_least_squares(weights, memory, inputs, desired, *limits)
