"""The filter library beside FilterPy and padasip, on the same data, with the results compared."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
import padasip
from filterpy import kalman, monte_carlo

from benchmarks.harness import Row, best_seconds, speed_row
from estimation_nodes import filters
from estimation_nodes.arrays import FloatArray

STEPS = 100_000
UKF_STEPS = 5_000


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield _kalman_step(4, 2, rng)
    yield _kalman_step(15, 6, rng)
    yield _smoother(rng)
    yield _unscented(rng)
    yield _resampling(rng)
    yield from _adaptive(rng)


def _race(
    what: str, ours: Callable[[], Any], peer: Callable[[], Any], name: str, factor: float
) -> Row:
    """Time both, once the first calls have compiled ours and shown that the two agree."""
    np.testing.assert_allclose(ours(), peer(), rtol=0.0, atol=1e-8, err_msg=what)
    ours_seconds, peer_seconds = best_seconds(ours, peer, repeats=2)
    return speed_row(what, min(ours_seconds, *best_seconds(ours)), peer_seconds, name, factor)


def _linear_pair(size: int, count: int) -> tuple[filters.KalmanFilter, Any]:
    F, Q = np.eye(size) + 0.1 * np.eye(size, k=count), 0.01 * np.eye(size)
    H, R = np.eye(count, size), np.eye(count)
    models = filters.LinearMotion(F, Q), filters.LinearSensor(H, R)
    peer = kalman.KalmanFilter(size, count)
    peer.x, peer.F, peer.Q, peer.H, peer.R = np.zeros(size), F, Q, H, R
    return filters.KalmanFilter(*models, np.zeros(size), 1.0), peer


def _kalman_step(size: int, count: int, rng: np.random.Generator) -> Row:
    zs = list(rng.normal(size=(2000, count)))

    def step_through(one: Any) -> None:
        for z in zs:
            one.predict()
            one.update(z)

    ours, peer = _linear_pair(size, count)
    times = best_seconds(partial(step_through, ours), partial(step_through, peer), repeats=10)
    np.testing.assert_allclose(ours.x, peer.x, rtol=0.0, atol=1e-8)
    what = f"Kalman step from Python, {size} states, {count} measured"
    return speed_row(what, times[0] / len(zs), times[1] / len(zs), "FilterPy", 5)


def _smoother(rng: np.random.Generator) -> Row:
    zs = rng.normal(size=(STEPS, 2))

    def peer() -> FloatArray:
        one = _linear_pair(4, 2)[1]
        return one.rts_smoother(*one.batch_filter(zs)[:2])[0]

    what = f"Kalman filter and RTS smoother, {STEPS:,} steps, 4 states"
    return _race(what, lambda: _linear_pair(4, 2)[0].smooth(zs).x, peer, "FilterPy", 50)


@numba.njit
def _coast(x: FloatArray, _: Any) -> FloatArray:
    return np.array([x[0] + 0.1 * x[2], x[1] + 0.1 * x[3], 0.99 * x[2], 0.99 * x[3]])


@numba.njit
def _sight(x: FloatArray) -> FloatArray:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def _unscented(rng: np.random.Generator) -> Row:
    x, Q, R = np.array([20.0, 10.0, 0.0, 0.0]), 0.01 * np.eye(4), np.diag([0.1, 0.001])
    zs = _sight(x) + rng.normal(size=(UKF_STEPS, 2)) * np.sqrt(R.diagonal())

    def ours() -> FloatArray:
        models = filters.Motion(_coast, Q), filters.Sensor(_sight, R)
        return filters.UnscentedKalmanFilter(*models, x, 1.0, alpha=0.5).run(zs).x

    def peer() -> FloatArray:
        points = kalman.MerweScaledSigmaPoints(4, alpha=0.5, beta=2.0, kappa=0.0)
        one = kalman.UnscentedKalmanFilter(4, 2, 0.1, _sight, _coast, points)
        one.x, one.Q, one.R = x.copy(), Q, R
        return one.batch_filter(zs)[0]

    what = f"UKF, {UKF_STEPS:,} steps, 4 states, the same compiled model for both"
    return _race(what, ours, peer, "FilterPy", 50)


def _resampling(rng: np.random.Generator) -> Row:
    weights = rng.exponential(size=1_000_000)
    weights /= weights.sum()
    calls = (
        partial(filters.resample, weights, rng),
        partial(monte_carlo.systematic_resample, weights),
    )
    for call in calls:
        copies = np.bincount(call(), minlength=len(weights))
        np.testing.assert_array_less(np.abs(copies - len(weights) * weights), 1.0 + 1e-6)
    ours, peer = best_seconds(*calls)
    return speed_row("systematic resampling, 1,000,000 particles", ours, peer, "FilterPy", 20)


def _adaptive(rng: np.random.Generator) -> Iterator[Row]:
    x = rng.normal(size=(STEPS, 16))
    d = x @ rng.normal(size=16) + 0.1 * rng.normal(size=STEPS)
    yield _race(
        f"LMS, {STEPS:,} samples, 16 taps",
        lambda: filters.LMSFilter(16, 0.01).run(x, d).output,
        lambda: padasip.filters.FilterLMS(16, mu=0.01, w="zeros").run(d, x)[0],
        "padasip",
        100,
    )
    # Without forgetting, because padasip's recursion does not stay stable for this long with it.
    yield _race(
        f"RLS, {STEPS:,} samples, 16 taps",
        lambda: filters.RLSFilter(16, 1.0, uncertainty=10.0).run(x, d).output,
        lambda: padasip.filters.FilterRLS(16, mu=1.0, eps=0.1, w="zeros").run(d, x)[0],
        "padasip",
        100,
    )
