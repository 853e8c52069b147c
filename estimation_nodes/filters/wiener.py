"""The best time-invariant estimators of a stationary signal s from an observed x (Wiener 1949).

Signals have zero mean. A correlation holds E[s[k + lag] conj(x[k])] for the lags 0, 1, ...
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_count, as_number, as_numbers
from estimation_nodes.filters.digital import (
    DigitalFilter,
    as_autocorrelation,
    as_samples,
    solve_correlated,
)
from estimation_nodes.filters.spectra import Spectrum, causal_part, factor, from_roots

MAX_LEAD = 2000

OverFrequency = Callable[[AnyArray], ArrayLike] | float


def wiener_hopf(
    autocorrelation: ArrayLike, cross_correlation: ArrayLike, power: float | None = None
) -> DigitalFilter:
    """The FIR filter w with sum_j r[i - j] w[j] = p[i]: the Wiener-Hopf equations.

    r (taps,) is the autocorrelation of x, and p (taps,) the correlation of s with x. Given the
    `power` of s, the filter's `error` is power - sum(w conj(p)).
    """
    r = as_autocorrelation("autocorrelation", autocorrelation)
    cross = as_array("cross_correlation", cross_correlation, r.shape, real=False)
    taps = solve_correlated("autocorrelation", r, cross)
    if power is None:
        return DigitalFilter(taps)
    error = as_number("power", power, least=0.0) - np.vdot(cross, taps).real
    if error < -1e-9 * power:
        raise ArgumentError("power is less than the correlations imply: they fit no real signal")
    return DigitalFilter(taps, error=max(float(error), 0.0))


def fir_wiener(
    signal: ArrayLike, noise: ArrayLike, taps: int, *, lead: int = 0, channel: ArrayLike = 1.0
) -> DigitalFilter:
    """The FIR filter that estimates s[k + lead] from x = channel * s + v, by `wiener_hopf`.

    `signal` and `noise` are the autocorrelations of s and of the independent v; lags that are left
    out are zero, so a number is white. A positive `lead` predicts, a negative one smooths with that
    delay. With the impulse response `channel`, the filter deconvolves.
    """
    r, h = as_autocorrelation("signal", signal), as_array("channel", channel, (None,), real=False)
    v = as_array("noise", noise, (None,), real=False)
    if v[0].real < 0.0:
        raise ArgumentError("noise must start with its variance, which is not negative")
    lags = np.arange(as_count("taps", taps))[:, np.newaxis]
    lead = as_count("lead", lead, -MAX_LEAD, MAX_LEAD)
    echoes = _at(r, lags - np.arange(1 - len(h), len(h))) @ np.convolve(h, h[::-1].conj())
    cross = _at(r, lags + lead + np.arange(len(h))) @ h.conj()
    try:
        return wiener_hopf(echoes + _at(v, lags[:, 0]), cross, r[0].real)
    except ArgumentError as error:
        raise ArgumentError(f"signal and noise are no autocorrelations as given: {error}") from None


def noncausal_wiener_gain(
    signal: ArrayLike, noise: ArrayLike, channel: ArrayLike = 1.0
) -> AnyArray:
    """conj(G) S / (|G|^2 S + N), from the spectra S and N and the channel's gain G.

    All are given at the same frequencies. The gain is zero where nothing is observed.
    """
    S, N = as_numbers("signal", signal), as_numbers("noise", noise)
    G = as_numbers("channel", channel, real=False)
    if (S < 0.0).any() or (N < 0.0).any():
        raise ArgumentError("signal and noise are power spectra, and must not be negative")
    try:
        observed = np.abs(G) ** 2 * S + N
    except ValueError:
        raise ArgumentError("signal, noise and channel must be at the same frequencies") from None
    return G.conj() * S / np.where(observed > 0.0, observed, math.inf)


def noncausal_wiener(
    samples: ArrayLike,
    signal: OverFrequency,
    noise: OverFrequency,
    *,
    channel: OverFrequency = 1.0,
    rate: float = 1.0,
) -> AnyArray:
    """The estimate (count,) of s from a whole record of x, by `noncausal_wiener_gain` and the FFT.

    The spectra and the channel are numbers, or functions of frequency in the unit of `rate`. A
    `Spectrum` is one. Beyond the record, x counts as zero.
    """
    x, rate = as_samples(samples), as_number("rate", rate, above=0.0)
    frequencies = np.fft.fftfreq(scipy.fft.next_fast_len(2 * len(x)), 1.0 / rate)

    def values(part: OverFrequency) -> ArrayLike:
        if isinstance(part, Spectrum):
            return part(frequencies, rate)
        return part(frequencies) if callable(part) else part

    gain = noncausal_wiener_gain(values(signal), values(noise), values(channel))
    estimate = np.fft.ifft(gain * np.fft.fft(x, len(frequencies)))[: len(x)]
    return estimate if np.iscomplexobj(x) else estimate.real


def causal_wiener(observed: Spectrum, cross: Spectrum, *, lead: int = 0) -> DigitalFilter:
    """The filter that estimates s[k + lead] from the whole past of x.

    With the spectrum of x factored as variance L(z) L(1/z), and `cross` that of s with x,
    H = [z^lead cross / L(1/z)]+ / (variance L(z)), where []+ keeps the causal terms. For a signal
    in independent noise, `observed` is signal + noise and `cross` is the signal's spectrum.
    """
    b, a, variance = factor("observed", observed)
    if not isinstance(cross, Spectrum):
        raise ArgumentError(f"cross must be a Spectrum, but is a {type(cross).__name__}")
    lead = as_count("lead", lead, -MAX_LEAD, MAX_LEAD)
    delay = (len(cross.denominator) - len(cross.numerator)) // 2 + len(b) - len(a) - lead
    top, bottom = np.convolve(cross.numerator, a[::-1]), np.convolve(cross.denominator, b[::-1])
    numerator, poles = causal_part(top, bottom, delay)
    zeros, kept = list(np.roots(a)), []
    for pole in poles:
        distances = np.abs(np.array(zeros) - pole)
        if len(zeros) and distances.min() < 1e-10:
            del zeros[distances.argmin()]
        else:
            kept.append(pole)
    numerator = np.convolve(numerator, from_roots(zeros)) / variance
    length = 1 + np.flatnonzero(np.abs(numerator) > 1e-13 * np.abs(numerator).max()).max(initial=0)
    return DigitalFilter(numerator[:length], np.convolve(b, from_roots(kept)))


def _at(correlation: AnyArray, lags: AnyArray) -> AnyArray:
    values = np.append(correlation, 0.0)[np.minimum(np.abs(lags), len(correlation))]
    return np.where(lags < 0, values.conj(), values)
