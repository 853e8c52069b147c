"""What both drivers, replay and node, ask of an estimator."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.readings import Reading, Transforms

__all__ = ["Estimator"]

Estimate_co = TypeVar("Estimate_co", covariant=True)


class Estimator(Protocol[Estimate_co]):
    """Readings in, estimates out. It has no clock, no files and no ROS."""

    health: Health
    transforms: TransformTree

    def add(self, topic: str, reading: Reading) -> Sequence[Estimate_co]:
        """Take one reading, `Transforms` included, and return the estimates that it completes.

        `topic` is spelled as in the settings. A bad reading is counted in `health`, not raised.
        """

    def finish(self) -> Sequence[Estimate_co]:
        """Input has ended: use or count whatever still waits."""

    def reset(self) -> None:
        """Start again, as after a backward jump of the clock. Static transforms and counts stay."""


def store_transforms(tree: TransformTree, reading: Transforms, health: Health, topic: str) -> None:
    """Put a `Transforms` reading into `tree`, and count it."""
    counts = health.input(topic)
    counts.received += 1
    stored = [
        tree.add(each.frame, each.child_frame, each.pose, None if reading.static else each.stamp)
        for each in reading.transforms
    ]
    if all(stored):
        counts.used += 1
    else:
        counts.drop("invalid_transform")
