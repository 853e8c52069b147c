"""Tells a node's own transforms on `/tf` from those of a second broadcaster of the same frames."""

import time

from estimation_nodes.health import Health, Level
from estimation_nodes.readings import Transform, Transforms

_REMEMBERED = 2000
_RIVAL_GONE_AFTER = 5.0


class TransformOwner:
    """Remembers what was sent lately. A frame has one parent, so the child frame is what is owned."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._owned: set[str] = set()
        self._sent: dict[tuple[object, ...], None] = {}
        self._rival_heard: dict[str, float] = {}

    def note_sent(self, transforms: list[Transform]) -> None:
        """Call before broadcasting."""
        for each in transforms:
            self._owned.add(each.child_frame)
            self._sent[_identity(each)] = None
        if len(self._sent) > 2 * _REMEMBERED:
            self._sent = dict.fromkeys(list(self._sent)[-_REMEMBERED:])

    def is_echo(self, reading: Transforms) -> bool:
        """Whether this node sent the message. If not, owned frames in it are reported."""
        owned = [each for each in reading.transforms if each.child_frame in self._owned]
        rivals = [each for each in owned if _identity(each) not in self._sent]
        for each in rivals:
            self._rival_heard[each.child_frame] = time.monotonic()
            self._health.report(
                f"two_owners:{each.child_frame}",
                f"Another node also broadcasts the transform {each.frame} -> {each.child_frame}, "
                "so the robot will flicker between two poses. Switch one of the two off.",
                Level.ERROR,
            )
        return bool(owned) and not rivals

    def forget_old_rivals(self) -> None:
        """End the reports of broadcasters that have stopped."""
        for frame, heard in self._rival_heard.items():
            if time.monotonic() - heard > _RIVAL_GONE_AFTER:
                self._health.clear(f"two_owners:{frame}")


def _identity(transform: Transform) -> tuple[object, ...]:
    return transform.child_frame, transform.stamp, *transform.pose[:2]
