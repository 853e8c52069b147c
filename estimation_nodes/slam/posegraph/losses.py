"""Robust losses. Each maps squared errors, in units of the scale squared, to costs and weights."""

from collections.abc import Callable

import numpy as np

from estimation_nodes.arrays import FloatArray

Loss = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


def _squared(squares: FloatArray) -> tuple[FloatArray, FloatArray]:
    return squares, np.ones_like(squares)


def _huber(squares: FloatArray) -> tuple[FloatArray, FloatArray]:
    lengths = np.sqrt(np.maximum(squares, 1.0))
    return np.where(squares <= 1.0, squares, 2.0 * lengths - 1.0), 1.0 / lengths


def _cauchy(squares: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.log1p(squares), 1.0 / (1.0 + squares)


def _dynamic_covariance_scaling(squares: FloatArray) -> tuple[FloatArray, FloatArray]:
    scales = 2.0 / (1.0 + np.maximum(squares, 1.0))
    return np.where(squares <= 1.0, squares, 3.0 - 2.0 * scales), scales**2


LOSSES: dict[str, Loss] = {
    "none": _squared,
    "huber": _huber,
    "cauchy": _cauchy,
    "dcs": _dynamic_covariance_scaling,
}
