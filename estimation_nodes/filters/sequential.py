"""What every state filter offers: steps, whole sequences, forecasts, and no half-done work."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import as_count, as_rows


@dataclass(frozen=True)
class Estimates:
    """One entry a step: means `x` (steps, n) and covariances `P` (steps, n, n).

    `nis` is the normalized innovation squared, and `log_likelihood` that of each measurement given
    those before; they are NaN and 0 where it was missing. A filter that has no such figure gives
    NaN. `details` holds what else a filter records, as its docstring says.
    """

    x: AnyArray
    P: AnyArray
    nis: FloatArray
    log_likelihood: FloatArray
    details: dict[str, AnyArray] = field(default_factory=dict)

    @property
    def std(self) -> FloatArray:
        """The standard deviations, in the shape of `x`."""
        return np.sqrt(np.diagonal(self.P, axis1=-2, axis2=-1).real)


class Series(NamedTuple):
    """The checked arguments of `run`."""

    zs: AnyArray
    us: AnyArray | None
    motions: Sequence[Any] | None
    sensors: Sequence[Any] | None

    def steps(self) -> Iterator[tuple[Any, ...]]:
        """(z, u, motion, sensor) of each step, with None for what was not given."""
        nothing = [None] * len(self.zs)
        return zip(*(nothing if part is None else part for part in self), strict=True)


class Filter(ABC):
    """Base of the state filters. A call that raises leaves the filter as it was.

    `x` and `P` are the present mean and covariance. `nis` and `log_likelihood` belong to the last
    update. A measurement, or an entry of one, that is NaN or None is missing.
    """

    nis: Any = math.nan
    log_likelihood: Any = 0.0
    _details: tuple[str, ...] = ()
    _sensor: Any = None

    @property
    @abstractmethod
    def x(self) -> AnyArray:
        """The mean (n,)."""

    @property
    @abstractmethod
    def P(self) -> AnyArray:
        """The covariance (n, n)."""

    @abstractmethod
    def predict(self, u: ArrayLike | None = None, motion: Any = None) -> None:
        """Move one step on, with the input `u`. `motion` replaces the model for this step."""

    @abstractmethod
    def update(self, z: ArrayLike | None, sensor: Any = None) -> bool:
        """Take in a measurement; false if it was missing or gated. `sensor` is for this one."""

    def run(
        self,
        zs: ArrayLike,
        us: ArrayLike | None = None,
        *,
        motions: Sequence[Any] | None = None,
        sensors: Sequence[Any] | None = None,
    ) -> Estimates:
        """`predict`, then `update`, for each row of `zs` (steps, m) and `us` (steps, inputs).

        For models that vary in time, `motions` and `sensors` hold one a step. The filter ends at
        the last step.
        """
        series = self._series(zs, us, motions, sensors)
        with self._all_or_nothing():
            return self._run(series)

    def forecast(self, steps: int, us: ArrayLike | None = None) -> Estimates:
        """The predictions 1 to `steps` steps ahead. The filter stays where it is."""
        twin, rows = self._twin(), []
        series = Series(np.empty(as_count("steps", steps)), _inputs(us, steps), None, None)
        for _, u, _, _ in series.steps():
            twin.predict(u)
            rows.append(twin._row())
        ahead = self._collect(rows)
        ahead.nis[:], ahead.log_likelihood[:] = math.nan, 0.0
        return ahead

    def _run(self, series: Series) -> Estimates:
        rows = []
        for z, u, motion, sensor in series.steps():
            self.predict(u, motion)
            self.update(z, sensor)
            rows.append(self._row())
        return self._collect(rows)

    def _series(
        self,
        zs: ArrayLike,
        us: ArrayLike | None,
        motions: Sequence[Any] | None = None,
        sensors: Sequence[Any] | None = None,
    ) -> Series:
        rows = self._measurements(zs)
        if not len(rows):
            raise ArgumentError("zs is empty")
        for name, models in (("motions", motions), ("sensors", sensors)):
            if models is not None and (not hasattr(models, "__len__") or len(models) != len(rows)):
                raise ArgumentError(f"{name} must list one model for each of {len(rows)} steps")
        return Series(rows, _inputs(us, len(rows)), motions, sensors)

    def _measurements(self, zs: ArrayLike) -> AnyArray:
        if isinstance(zs, list | tuple) and all(z is None for z in zs):
            return np.full((len(zs), getattr(self._sensor, "size", 1)), np.nan)
        return as_rows("zs", zs, None, real=False, missing=True)

    def _row(self) -> tuple[Any, ...]:
        details = (np.array(getattr(self, name)) for name in self._details)
        return self.x, self.P, self.nis, self.log_likelihood, *details

    def _collect(self, rows: list[tuple[Any, ...]]) -> Estimates:
        x, P, nis, log_likelihood, *details = map(np.array, zip(*rows, strict=True))
        return Estimates(x, P, nis, log_likelihood, dict(zip(self._details, details, strict=True)))

    def _twin(self) -> Any:
        """An independent copy. This one serves filters that replace their arrays at each step."""
        return copy.copy(self)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = self._twin()
        try:
            yield
        except BaseException:
            self.__dict__ = before.__dict__
            raise


def _inputs(us: Any, steps: int) -> AnyArray | None:
    if us is None:
        return None
    if np.ndim(us) == 0 or len(us) != steps:
        raise ArgumentError(f"us must have one row for each of {steps} steps")
    return np.asarray(us)
