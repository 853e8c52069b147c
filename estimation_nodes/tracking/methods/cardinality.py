"""The distribution of the number of targets, as the CPHD filter carries it (Vo, Vo, Cantoni 2007).

A distribution is an array of the probabilities of 0, 1, 2 ... targets. Sums run on logarithms,
because their terms hold factorials of the count.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from estimation_nodes.arrays import FloatArray

MAX_COUNT = 2000
_NEGLIGIBLE = 1e-14


def thinned(counts: FloatArray, survival: float) -> FloatArray:
    """After each target has stayed with probability `survival`."""
    kept = np.arange(len(counts))
    terms = _log_choices(len(counts), len(counts), 1.0 - survival)
    return np.exp(terms + (xlogy(kept, survival) - gammaln(kept + 1))[:, None]) @ counts


def with_births(counts: FloatArray, chances: FloatArray) -> FloatArray:
    """After independent births with these `chances`."""
    for chance in chances.tolist():
        counts = np.convolve(counts, (1.0 - chance, chance))
    counts = counts[: min(np.flatnonzero(counts > _NEGLIGIBLE)[-1], MAX_COUNT) + 1]
    counts = np.maximum(counts, 1e-300)
    return counts / counts.sum()


def updated(
    counts: FloatArray, miss: float, ratios: FloatArray
) -> tuple[FloatArray, float, FloatArray]:
    """Bayes' rule for targets drawn from one density, in Poisson clutter.

    A target is missed with probability `miss`, and `ratios` (m,) is its density of each detection
    over the clutter's. Returns the new distribution, the mean number of missed targets, and for
    each detection the chance that it is a target's.
    """
    size = min(len(ratios), len(counts) - 1) + 1
    with np.errstate(divide="ignore"):
        log_ratios = np.log(ratios)
        terms = _log_choices(size + 1, len(counts), miss) + np.log(counts)
    # Entry k is the weight of all ways in which k given detections are the targets' only ones.
    ways = np.logaddexp.reduce(terms, axis=1)
    # Row j holds the elementary symmetric functions of the first j ratios.
    symmetric = np.full((len(ratios) + 1, size), -np.inf)
    symmetric[:, 0] = 0.0
    for index, ratio in enumerate(log_ratios):
        symmetric[index + 1, 1:] = np.logaddexp(symmetric[index, 1:], symmetric[index, :-1] + ratio)
    total = np.logaddexp.reduce(symmetric[-1] + ways[:-1])
    posterior = np.exp(symmetric[-1, :, None] + terms[:-1] - total).sum(axis=0)
    missed = miss * np.exp(symmetric[-1] + ways[1:] - total).sum()

    # Backwards, the later detections are folded into `ways`, which leaves each one out in turn.
    chances, rest = np.zeros(len(ratios)), ways[1:].copy()
    for index in reversed(range(len(ratios))):
        chances[index] = np.exp(symmetric[index] + rest + log_ratios[index] - total).sum()
        rest[:-1] = np.logaddexp(rest[:-1], rest[1:] + log_ratios[index])
    return posterior, float(missed), chances


def _log_choices(picks: int, counts: int, rest: float) -> FloatArray:
    """Entry (k, n) is log(n! / (n - k)! * rest^(n - k))."""
    count = np.arange(counts)
    left = count - np.arange(picks)[:, None]
    tail = xlogy(count, rest) - gammaln(count + 1)
    return np.where(left >= 0, gammaln(count + 1) + tail[np.maximum(left, 0)], -np.inf)
