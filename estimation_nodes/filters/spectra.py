"""Rational spectra of real signals, and their factorization."""

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_number, frozen
from estimation_nodes.filters.digital import as_stable, unit_delay

# A double root is found only to the square root of the rounding error.
ON_CIRCLE = 1e-6


class Spectrum:
    """A power or cross spectrum S(z), as a ratio of polynomials in z and 1/z.

    Each has an odd number of real coefficients, those of z^p, ..., z, 1, 1/z, ..., 1/z^p. So
    1 / (1 - 0.5/z) is `Spectrum(1, [0, 1, -0.5])`, and white noise is `Spectrum(variance)`.
    The spectra of independent signals add with `+`.
    """

    def __init__(self, numerator: ArrayLike, denominator: ArrayLike = 1.0) -> None:
        self.numerator = frozen(as_array("numerator", numerator, (None,)))
        self.denominator = frozen(as_array("denominator", denominator, (None,)))
        if not len(self.numerator) % 2 or not len(self.denominator) % 2:
            raise ArgumentError(
                "numerator and denominator need odd lengths, with z^0 in the middle"
            )
        sizes = np.abs(np.roots(self.denominator))
        if not self.denominator.any() or (np.abs(sizes - 1.0) < ON_CIRCLE).any():
            raise ArgumentError("denominator is zero on the unit circle: the signal is unstable")

    @classmethod
    def of_filter(cls, b: ArrayLike, a: ArrayLike = 1.0, variance: float = 1.0) -> "Spectrum":
        """variance b(1/z) b(z) / (a(1/z) a(z)): white noise after a stable filter b / a."""
        b, a = as_array("b", b, (None,)), as_stable("a", a)
        variance = as_number("variance", variance, least=0.0)
        return cls(variance * np.convolve(b, b[::-1]), np.convolve(a, a[::-1]))

    def __call__(self, frequencies: ArrayLike, rate: float = 1.0) -> AnyArray:
        """S at `frequencies`, in the unit of the sample `rate`; real for a power spectrum."""
        delay = unit_delay(frequencies, rate)
        top, bottom = (
            np.polyval(part[::-1], delay) / delay ** (len(part) // 2)
            for part in (self.numerator, self.denominator)
        )
        return (top / bottom).real if self._is_even() else top / bottom

    def __add__(self, other: "Spectrum") -> "Spectrum":
        if not isinstance(other, Spectrum):
            return NotImplemented
        first = np.convolve(self.numerator, other.denominator)
        second = np.convolve(other.numerator, self.denominator)
        length = max(len(first), len(second))
        total = sum(np.pad(part, (length - len(part)) // 2) for part in (first, second))
        return Spectrum(total, np.convolve(self.denominator, other.denominator))

    def _is_even(self) -> bool:
        parts = self.numerator, self.denominator
        return all(np.abs(part - part[::-1]).max() <= 1e-12 * np.abs(part).max() for part in parts)


def spectral_factor(spectrum: Spectrum) -> tuple[FloatArray, FloatArray, float]:
    """(b, a, variance) with `Spectrum.of_filter(b, a, variance)` equal to `spectrum`.

    b and a start with 1 and take the roots inside the unit circle, so b / a is the causal shaping
    filter, a / b whitens, and `variance` is the least error of predicting one step (Wiener 1949).
    """
    return factor("spectrum", spectrum)


def factor(name: str, spectrum: Spectrum) -> tuple[FloatArray, FloatArray, float]:
    """`spectral_factor`, with errors that name the caller's argument."""
    if not isinstance(spectrum, Spectrum) or not spectrum._is_even():
        raise ArgumentError(f"{name} cannot be factored: it must be a Spectrum with S(z) = S(1/z)")
    zeros = np.roots(np.trim_zeros(spectrum.numerator))
    if (np.abs(np.abs(zeros) - 1.0) < ON_CIRCLE).any() or not spectrum(0.0) > 0.0:
        raise ArgumentError(f"{name} cannot be factored: it must be positive at every frequency")
    poles = np.roots(np.trim_zeros(spectrum.denominator))
    b, a = (from_roots(roots[np.abs(roots) < 1.0]) for roots in (zeros, poles))
    top, bottom = (part[len(part) // 2] for part in (spectrum.numerator, spectrum.denominator))
    return b, a, float(top / (b @ b) * (a @ a) / bottom)


def from_roots(roots: ArrayLike) -> FloatArray:
    """The product of (1 - root / z), as coefficients of 1, 1/z, ..."""
    return np.atleast_1d(np.poly(roots).real)


def causal_part(top: AnyArray, bottom: AnyArray, delay: int) -> tuple[AnyArray, AnyArray]:
    """The terms in 1, 1/z, ... of z^-delay top / bottom, as a numerator and its poles.

    `top` and `bottom` hold coefficients of 1, 1/z, ... With bottom = A C, where A has the poles
    inside the circle, top = X C + Y A splits it into X / A, and a Y / C that lies in the future.
    """
    first = int(np.flatnonzero(bottom)[0])
    bottom, delay = np.trim_zeros(bottom), delay - first
    roots = np.roots(bottom)
    poles = roots[np.abs(roots) < 1.0]
    A, C = from_roots(poles), bottom[0] * from_roots(roots[np.abs(roots) >= 1.0])
    top, C = np.pad(top, (max(delay, 0), 0)), np.pad(C, (max(-delay, 0), 0))
    future = len(C) - 1
    size = max(len(top), len(A) - 1 + future, future + 1)
    system = np.zeros((size, size))
    for shift in range(size - future):
        system[shift : shift + len(C), shift] = C
    for shift in range(future):
        system[shift : shift + len(A), size - future + shift] = A
    return np.linalg.solve(system, np.pad(top, (0, size - len(top))))[: size - future], poles
