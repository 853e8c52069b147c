"""Readings that wait a bounded time for the transform at their stamp."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import TransformError
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.readings import SECOND

MAX_WAITING = 200
# A reading that has waited in vain may still use a transform this many seconds away.
NEAREST_TRANSFORM = 0.1
# Losing a few readings while tf starts up is normal, and not worth a notice.
_LASTING_FAILURE = 5


class Stamped(Protocol):
    """Any reading with a stamp and a frame."""

    stamp: int
    frame: str


Item = TypeVar("Item", bound=Stamped)


@dataclass(slots=True)
class _Waiting(Generic[Item]):
    topic: str
    reading: Item
    overdue: bool = False


class TransformQueue(Generic[Item]):
    """Holds readings until `transforms` can place them in the frame `target`.

    A reading waits until one that is `patience` seconds newer arrives. Then it is dropped as
    `no_transform`, and a notice gives the frames and the offset in time. The caller counts
    `received` and `used`. Override `_place` to ask for something else than the reading's frame.
    """

    def __init__(
        self, transforms: TransformTree, health: Health, target: str, patience: float = 1.0
    ) -> None:
        self.transforms, self.health, self.target = transforms, health, target
        self._patience = round(patience * SECOND)
        self._waiting: list[_Waiting[Item]] = []
        self._failures: dict[str, int] = {}

    def add(self, topic: str, reading: Item) -> list[tuple[str, Item, FloatArray]]:
        """Queue `reading`, and return what is ready, as `release` does."""
        for each in self._waiting:
            each.overdue |= abs(reading.stamp - each.reading.stamp) > self._patience
        if len(self._waiting) >= MAX_WAITING:
            self._waiting[0].overdue = True
        self._waiting.append(_Waiting(topic, reading))
        return self.release()

    def release(self, final: bool = False) -> list[tuple[str, Item, FloatArray]]:
        """Call after new transforms: (topic, reading, (4, 4) matrix into `target`) of the ready.

        With `final`, nothing goes on waiting.
        """
        ready, waiting = [], []
        for each in self._waiting:
            last_try = final or each.overdue
            try:
                matrix = self._place(each.reading, NEAREST_TRANSFORM if last_try else 0.0)
            except TransformError as error:
                if last_try:
                    self._drop(each.topic, error)
                else:
                    waiting.append(each)
                continue
            ready.append((each.topic, each.reading, matrix))
            if self._failures.pop(each.topic, 0):
                self.health.clear(f"no_transform:{each.topic}")
        self._waiting = waiting
        return ready

    def reset(self) -> None:
        """Drop, and count, all that waits."""
        for each in self._waiting:
            self.health.input(each.topic).drop("reset")
        self._waiting = []

    def _place(self, reading: Item, tolerance: float) -> FloatArray:
        return self.transforms.lookup(self.target, reading.frame, reading.stamp, tolerance)

    def _drop(self, topic: str, error: TransformError) -> None:
        counts = self.health.input(topic)
        counts.drop("no_transform")
        counts.values["transform_error"] = str(error)
        self._failures[topic] = self._failures.get(topic, 0) + 1
        if self._failures[topic] >= _LASTING_FAILURE:
            message = f"Readings on '{topic}' are dropped: {error}."
            self.health.report(f"no_transform:{topic}", message, Level.ERROR)
