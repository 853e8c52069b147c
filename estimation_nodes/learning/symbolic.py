"""Dynamics as a short formula, found by sparse regression (SINDy) with pysindy. It needs no torch."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters import Motion
from estimation_nodes.learning import require

# Takes rows (count, n + k) of state and input, and returns a value (count,) for each.
Term = Callable[[FloatArray], FloatArray]
Physics = Callable[[FloatArray, FloatArray], FloatArray]

MAX_TERMS = 500


@dataclass(frozen=True, eq=False)
class Formula:
    """dx/dt = physics(x, u) + `weights` (n, terms) times the `terms`. `str` gives the equations."""

    names: tuple[str, ...]
    terms: Mapping[str, Term]
    weights: FloatArray
    physics: Physics | None = None

    def coefficients(self) -> dict[str, dict[str, float]]:
        """For each state, the terms of its rate that are not zero."""
        return {
            name: {
                term: float(weight) for term, weight in zip(self.terms, row, strict=True) if weight
            }
            for name, row in zip(self.names, self.weights, strict=True)
        }

    def __str__(self) -> str:
        lines = []
        for name, terms in self.coefficients().items():
            parts = ["physics"] * (self.physics is not None)
            parts += [f"{weight:.4g} {term}".removesuffix(" 1") for term, weight in terms.items()]
            lines.append(f"d{name}/dt = {' + '.join(parts) or '0'}".replace("+ -", "- "))
        return "\n".join(lines)

    def rates(self, x: ArrayLike, u: ArrayLike = ()) -> FloatArray:
        """dx/dt (count, n) at the rows `x` (count, n), with `u` (k,) or (count, k)."""
        rows = np.atleast_2d(np.asarray(x, float))
        inputs = np.broadcast_to(u, (len(rows), np.shape(u)[-1]))
        rates = _columns(self.terms, np.hstack([rows, inputs])) @ self.weights.T
        return rates if self.physics is None else rates + self.physics(rows, inputs)

    def motion(self, dt: float, Q: ArrayLike) -> Motion:
        """A model for the filters of `estimation_nodes.filters`: one Runge-Kutta step of `dt`."""

        def step(x: FloatArray, u: FloatArray) -> FloatArray:
            a = self.rates(x, u)
            b = self.rates(x + dt / 2.0 * a, u)
            c = self.rates(x + dt / 2.0 * b, u)
            return x + dt / 6.0 * (a + 2.0 * b + 2.0 * c + self.rates(x + dt * c, u))

        return Motion(step, Q, vectorized=True)


def discover_formula(
    states: ArrayLike,
    dt: float,
    *,
    inputs: ArrayLike | None = None,
    names: Sequence[str] = (),
    degree: int = 2,
    angles: Sequence[int] = (),
    physics: Physics | None = None,
    threshold: float = 0.05,
    window: int = 21,
) -> Formula:
    """The rates of noisy `states` (steps, n) or (runs, steps, n), sampled every `dt` seconds.

    Candidates are the products of up to `degree` states and `inputs`, which `names` names in that
    order, and the sine and cosine of the states `angles`, which must be unwrapped. Coefficients
    below `threshold` are dropped. With `physics(x, u)`, which takes rows, only the rest is sought.
    Both sides are averaged over `window` samples, so noise is never differenced (the weak form).
    """
    require("pysindy")
    from pysindy.optimizers import STLSQ

    runs = _as_runs("states", states)
    given = runs[..., :0] if inputs is None else _as_runs("inputs", inputs)
    size, count = runs.shape[2], runs.shape[2] + given.shape[2]
    names = tuple(names) or (
        *(f"x{i}" for i in range(size)),
        *(f"u{i}" for i in range(count - size)),
    )
    if (
        given.shape[:2] != runs.shape[:2]
        or len(set(names)) != count
        or set(angles) - {*range(size)}
    ):
        raise ArgumentError(
            f"it takes an input for each step, {count} names, and angles below {size}"
        )
    if not (dt > 0.0 and threshold >= 0.0 and 5 <= window < runs.shape[1]):
        raise ArgumentError("dt must be positive, and window at least 5 and less than the steps")
    terms = _candidates(names, degree, angles)

    # With a bump b that is zero at both ends, the integral of b dx/dt is that of -x db/dt.
    place = np.linspace(-1.0, 1.0, window)
    bump = (1.0 - place**2) ** 4
    slope = -8.0 * place * (1.0 - place**2) ** 3 * (place[1] - place[0]) / dt

    def averaged(values: FloatArray, weights: FloatArray) -> FloatArray:
        sequences = values.reshape(*runs.shape[:2], -1)
        windows = np.lib.stride_tricks.sliding_window_view(sequences, window, axis=1)
        return (windows @ weights / bump.sum()).reshape(-1, sequences.shape[2])

    rows = np.concatenate([runs, given], axis=2).reshape(-1, count)
    rates = -averaged(runs, slope)
    if physics is not None:
        rates -= averaged(physics(rows[:, :size], rows[:, size:]), bump)
    columns = averaged(_columns(terms, rows), bump)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparsity parameter is too big")  # A rate may be zero.
        fit = STLSQ(threshold=threshold, alpha=1e-6).fit(columns, rates)
    found, samples = np.reshape(fit.coef_, (size, -1)), 3.0 * len(rates) / window
    weights = np.array(
        [_pruned(columns, rates[:, row], found[row] != 0.0, samples) for row in range(size)]
    )
    used = np.count_nonzero(weights, axis=0) > 0
    kept = {
        name: term for (name, term), is_used in zip(terms.items(), used, strict=True) if is_used
    }
    return Formula(names[:size], kept, weights[:, used], physics)


def _pruned(
    columns: FloatArray, rate: FloatArray, support: BoolArray, samples: float
) -> FloatArray:
    """The weights, without the terms that do not earn their place by Schwarz's criterion.

    A threshold cannot remove large terms that cancel, as 1, x*x and cos(x) nearly do.
    """

    def fit(kept: BoolArray) -> tuple[float, FloatArray]:
        weights = np.zeros(len(kept))
        weights[kept] = np.linalg.lstsq(columns[:, kept], rate, rcond=None)[0]
        misfit = np.mean((rate - columns @ weights) ** 2) + 1e-12 * np.mean(rate**2) + 1e-300
        return samples * np.log(misfit) + kept.sum() * np.log(samples), weights

    best = fit(support)
    while support.any():
        fewer = (support & (np.arange(len(support)) != term) for term in np.flatnonzero(support))
        trial = min(map(fit, fewer), key=lambda each: each[0])
        if trial[0] > best[0]:
            break
        best, support = trial, trial[1] != 0.0
    return best[1]


def _as_runs(name: str, values: ArrayLike) -> FloatArray:
    runs = np.asarray(values, float)
    if runs.ndim not in (2, 3) or not np.isfinite(runs).all():
        raise ArgumentError(f"{name} must be finite, and (steps, n) or (runs, steps, n)")
    return runs if runs.ndim == 3 else runs[None]


def _candidates(names: Sequence[str], degree: int, angles: Sequence[int]) -> dict[str, Term]:
    def product(factors: tuple[int, ...]) -> Term:
        return lambda rows: rows[:, list(factors)].prod(axis=1)

    def wave(function: Term, index: int) -> Term:
        return lambda rows: function(rows[:, index])

    terms: dict[str, Term] = {}
    for order in range(degree + 1):
        for factors in combinations_with_replacement(range(len(names)), order):
            terms["*".join(names[index] for index in factors) or "1"] = product(factors)
            if len(terms) > MAX_TERMS:
                raise ArgumentError(f"there are over {MAX_TERMS} candidate terms: lower the degree")
    for index in angles:
        terms[f"sin({names[index]})"] = wave(np.sin, index)
        terms[f"cos({names[index]})"] = wave(np.cos, index)
    return terms


def _columns(terms: Mapping[str, Term], rows: FloatArray) -> FloatArray:
    return np.column_stack([rows[:, :0], *(term(rows) for term in terms.values())])
