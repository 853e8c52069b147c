"""Estimates of a constant x (n,) from independent measurements `zs` (count, m) (Kay 1993)."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.filters.checks import as_array, as_indices, as_probabilities, as_rows
from estimation_nodes.filters.cloud import Cloud
from estimation_nodes.filters.models import Likelihood, is_missing, require_methods


def ml_estimate(sensor: Likelihood, zs: ArrayLike, guess: ArrayLike) -> FloatArray:
    """Maximum likelihood: the x that maximizes p(zs | x), searched for from `guess`."""
    return map_estimate(sensor, zs, guess, lambda _: 0.0)


def map_estimate(
    sensor: Likelihood, zs: ArrayLike, guess: ArrayLike, log_prior: Callable[[FloatArray], float]
) -> FloatArray:
    """Maximum a posteriori: the x that maximizes p(zs | x) p(x), searched for from `guess`.

    `log_prior(x)` is log p(x), up to a constant. The search is local and needs no derivatives.
    """
    score, start = _joint_likelihood(sensor, zs), as_array("guess", guess, (None,))
    require_methods("log_prior", log_prior, "__call__")

    def cost(x: FloatArray) -> float:
        value = -float(score(x[np.newaxis])[0] + np.sum(log_prior(x)))
        return math.inf if math.isnan(value) else value

    if not math.isfinite(cost(start)):
        raise ArgumentError("guess is impossible under the measurements or the prior")
    simplex = start + np.eye(len(start) + 1, len(start), -1) * (0.05 * np.abs(start) + 0.1)
    options = {"xatol": 1e-9 * (1.0 + np.abs(start).max()), "fatol": math.inf}
    options |= {"maxfev": 2000 * len(start), "adaptive": len(start) > 2, "initial_simplex": simplex}
    found = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    if not found.success:
        raise NumericalError("the search found no maximum: try a better guess")
    return found.x


def mmse_estimate(
    sensor: Likelihood,
    zs: ArrayLike,
    points: ArrayLike,
    prior: ArrayLike | None = None,
    *,
    angles: tuple[int, ...] = (),
) -> tuple[FloatArray, FloatArray]:
    """Minimum mean-square error: the posterior mean E[x | zs] (n,), and its covariance (n, n).

    The integral is a sum over `points` (count, n): draws from the prior, or a grid with the
    `prior` (count,) of each point. `angles` lists the states to average on the circle.
    """
    score, rows = _joint_likelihood(sensor, zs), as_rows("points", points, None)
    shares = as_probabilities("prior", np.ones(len(rows)) if prior is None else prior, (len(rows),))
    with np.errstate(divide="ignore"):
        log_prior = np.log(shares)
    cloud = Cloud(rows, as_indices("angles", angles, rows.shape[1]), 1)
    return cloud.weighted(lambda _, part: log_prior[part] + score(rows[part]))[0].moments


def _joint_likelihood(sensor: Likelihood, zs: ArrayLike) -> Callable[[FloatArray], FloatArray]:
    require_methods("sensor", sensor, "log_likelihood")
    rows = [z for z in as_rows("zs", zs, None, missing=True) if not is_missing(z)]
    if not rows:
        raise ArgumentError("zs holds no measurement")
    return lambda points: sum(
        (sensor.log_likelihood(points, z) for z in rows), np.zeros(len(points))
    )
