"""Deciding between two hypotheses, and finding a known signal in noise (Kay 1998)."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from estimation_nodes.arrays import BoolArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_number
from estimation_nodes.filters.digital import DigitalFilter, as_autocorrelation, solve_correlated

EQUAL_COSTS = ((0.0, 1.0), (1.0, 0.0))


def bayes_threshold(prior: float = 0.5, costs: ArrayLike = EQUAL_COSTS) -> float:
    """The log-likelihood ratio above which deciding for H1 has the least expected cost.

    It is log((1 - prior) (C10 - C00) / (prior (C01 - C11))), where `prior` is the probability of
    H1, and `costs[i][j]` the cost of deciding for Hi when Hj holds.
    """
    prior, C = as_number("prior", prior, above=0.0, below=1.0), as_array("costs", costs, (2, 2))
    false_alarm, miss = C[1, 0] - C[0, 0], C[0, 1] - C[1, 1]
    if false_alarm <= 0.0 or miss <= 0.0:
        raise ArgumentError("costs must be higher for a wrong decision than for a right one")
    return math.log((1.0 - prior) * false_alarm / (prior * miss))


def likelihood_ratio_test(
    log_ratio: ArrayLike, prior: float = 0.5, costs: ArrayLike = EQUAL_COSTS
) -> BoolArray:
    """Whether to decide for H1, for each log p(z | H1) - log p(z | H0); see `bayes_threshold`.

    A ratio that is NaN is missing, and prior and costs decide alone.
    """
    ratios = np.asarray(log_ratio)
    if ratios.dtype.kind not in "fiu":
        raise ArgumentError("log_ratio must hold real numbers")
    return np.where(np.isnan(ratios), 0.0, ratios) > bayes_threshold(prior, costs)


class MatchedFilter(DigitalFilter):
    """The filter with the best ratio of signal to noise for a known `template` s (North 1943).

    Its taps are conj(inv(R) s) reversed, for the noise's covariance R. `noise` is the variance of
    white noise, or the autocorrelation of colored noise at the lags 0, 1, ... Where the template
    ends, the output has the mean `snr` = s' inv(R) s; noise alone gives mean 0 and variance `snr`.
    """

    def __init__(self, template: ArrayLike, noise: ArrayLike = 1.0) -> None:
        s = as_array("template", template, (None,), real=False)
        r = as_autocorrelation("noise", noise)[: len(s)]
        whitened = solve_correlated("noise", np.pad(r, (0, len(s) - len(r))), s)
        super().__init__(whitened[::-1].conj())
        self.snr = float(np.vdot(whitened, s).real)
        # Circular complex noise has only half its variance in the real part.
        self._parts = 2.0 if np.iscomplexobj(whitened) else 1.0

    def log_ratio(self, output: ArrayLike) -> np.ndarray:
        """The log-likelihood ratio, for `likelihood_ratio_test`, that each output stands for."""
        return self._parts * (np.real(output) - 0.5 * self.snr)

    def threshold(self, false_alarm: float) -> float:
        """The level that the output's real part exceeds with this probability in noise alone."""
        chance = as_number("false_alarm", false_alarm, above=0.0, below=1.0)
        return float(-ndtri(chance) * math.sqrt(self.snr / self._parts))
