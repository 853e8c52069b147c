"""Sensors with bounded noise, for the grid and particle filters. `Sensor` is the Gaussian one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_array, as_count, as_number, as_probabilities
from estimation_nodes.filters.kernels.clouds import differences
from estimation_nodes.filters.models import Sensor


class SteppedSensor:
    """z = h(x) + v, where the density of each of the `size` entries of v is a staircase.

    It is proportional to `heights[i]` where |v| is above `edges[i - 1]` and at most `edges[i]`,
    and zero beyond the last edge. `h`, `angles` and `vectorized` are those of `Sensor`.
    """

    def __init__(
        self,
        h: Callable[..., Any],
        edges: ArrayLike,
        heights: ArrayLike,
        *,
        size: int = 1,
        angles: Sequence[int] = (),
        vectorized: bool = False,
    ) -> None:
        self._edges = as_array("edges", edges, (None,))
        widths = 2.0 * np.diff(self._edges, prepend=0.0)
        if (widths <= 0.0).any():
            raise ArgumentError("edges must be positive and rising")
        levels = as_probabilities("heights", heights, self._edges.shape)
        with np.errstate(divide="ignore"):
            self._log_levels = np.log(np.append(levels / (levels @ widths), 0.0))
        self._ideal = Sensor(
            h, np.zeros(as_count("size", size)), angles=angles, vectorized=vectorized
        )

    def log_likelihood(self, points: ArrayLike, z: Any) -> FloatArray:
        """log p(z | point) (count,), from the entries of z that are not NaN."""
        z = self._ideal._measurement(z)
        errors = differences(z[np.newaxis], self._ideal.mean(points), self._ideal._angles)
        return self._log_levels[self._edges.searchsorted(np.abs(errors[:, ~np.isnan(z)]))].sum(
            axis=1
        )


class UniformSensor(SteppedSensor):
    """z = h(x) + v, with each of the `size` entries of v uniform within `half_width` of zero."""

    def __init__(
        self,
        h: Callable[..., Any],
        half_width: float,
        *,
        size: int = 1,
        angles: Sequence[int] = (),
        vectorized: bool = False,
    ) -> None:
        edge = as_number("half_width", half_width, above=0.0)
        super().__init__(h, [edge], [1.0], size=size, angles=angles, vectorized=vectorized)
