"""What an estimator says about its inputs and itself, for `/diagnostics` and `summary.json`."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

__all__ = ["Health", "InputHealth", "Level", "Notice"]

MAX_NOTICES = 200


class Level(IntEnum):
    """Severity, with the values of `diagnostic_msgs/DiagnosticStatus`."""

    INFO = 0
    WARNING = 1
    ERROR = 2


@dataclass(slots=True)
class Notice:
    """A finding. It is `active` while its cause lasts, and stays on record afterwards."""

    level: Level
    message: str
    active: bool = True
    times_raised: int = 1


@dataclass(slots=True)
class InputHealth:
    """One input's counts. Each received reading ends as used or dropped, unless it still waits."""

    received: int = 0
    used: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    values: dict[str, float | str] = field(default_factory=dict)

    def drop(self, reason: str, count: int = 1) -> None:
        """Count a dropped reading. `reason` is a short fixed key, such as `no_transform`."""
        self.dropped[reason] += count

    def describe(self) -> str:
        """The counts in words."""
        dropped = ", ".join(f"{count} {why}" for why, count in sorted((+self.dropped).items()))
        return f"{self.used} of {self.received} used" + (dropped and f"; dropped {dropped}")


class Health:
    """Counts per input topic, named values, and notices."""

    def __init__(self) -> None:
        self.inputs: dict[str, InputHealth] = {}
        self.values: dict[str, float | str] = {}
        self.notices: dict[str, Notice] = {}

    def input(self, topic: str) -> InputHealth:
        """The counts of `topic`, made on first use."""
        counts = self.inputs.get(topic)
        if counts is None:
            counts = self.inputs[topic] = InputHealth()
        return counts

    def report(self, key: str, message: str, level: Level = Level.WARNING) -> None:
        """Raise the notice `key`, or renew its text. Drivers log it each time it becomes active."""
        notice = self.notices.get(key)
        if notice is None:
            # Keys may hold frame names from messages, which a faulty driver can vary without end.
            if len(self.notices) < MAX_NOTICES:
                self.notices[key] = Notice(level, message)
            return
        notice.times_raised += not notice.active
        notice.level, notice.message, notice.active = level, message, True

    def clear(self, key: str) -> None:
        """Mark the notice `key` as over, if there is one."""
        notice = self.notices.get(key)
        if notice is not None:
            notice.active = False

    def summary(self) -> dict[str, Any]:
        """Everything, as plain values."""
        return {
            "inputs": {
                topic: {
                    "received": counts.received,
                    "used": counts.used,
                    "dropped": dict(sorted((+counts.dropped).items())),
                    "values": dict(counts.values),
                }
                for topic, counts in self.inputs.items()
            },
            "values": dict(self.values),
            "notices": [
                {
                    "key": key,
                    "level": notice.level.name.lower(),
                    "message": notice.message,
                    "active": notice.active,
                    "times_raised": notice.times_raised,
                }
                for key, notice in self.notices.items()
            ],
        }
