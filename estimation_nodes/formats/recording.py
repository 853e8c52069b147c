"""A recording, whatever its format: topics, and a stream of readings in the order of arrival."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from estimation_nodes.readings import Reading

__all__ = ["MemoryRecording", "Recording", "Topic"]

# (topic, time of arrival in nanoseconds, reading)
Record: TypeAlias = tuple[str, int, Reading]


@dataclass(frozen=True)
class Topic:
    """`kind` is the class of its readings, or None where the package has no use for its type."""

    name: str
    message_type: str
    kind: type | None
    count: int

    @property
    def may_be_pixels(self) -> bool:
        """Most detectors in images give no place in metres, so a set-up prefers other topics."""
        return self.message_type.endswith("Detection2DArray")


class Recording(ABC):
    """Can be read any number of times.

    `notes` tell the user what was odd about the file, and `unreadable` counts, for each topic, the
    messages that the last reading could not decode.
    """

    def __init__(self, name: str, topics: Iterable[Topic]) -> None:
        self.name = name
        self.topics = {topic.name: topic for topic in topics}
        self.notes: list[str] = []
        self.unreadable: Counter[str] = Counter()

    @abstractmethod
    def read(self, topics: Collection[str]) -> Iterator[Record]:
        """Stream the readings of `topics`, which are keys of `self.topics`."""

    def note(self, text: str) -> None:
        """Add to `notes`, once."""
        if text not in self.notes:
            self.notes.append(text)

    def topics_of(self, *kinds: type) -> list[str]:
        """Sorted names of the topics that hold at least one reading of these classes."""
        return sorted(
            name for name, topic in self.topics.items() if topic.kind in kinds and topic.count
        )

    def find(self, topic: str) -> str | None:
        """The recorded topic that a setting means: itself, or the only one in some namespace."""
        for name in (topic, "/" + topic.lstrip("/"), topic.lstrip("/")):
            if name in self.topics:
                return name
        if topic.startswith("/"):
            return None
        in_namespaces = [name for name in self.topics if name.endswith("/" + topic)]
        return in_namespaces[0] if len(in_namespaces) == 1 else None


class MemoryRecording(Recording):
    """Records held in a list: decoded once for many replays, or made by a program."""

    def __init__(self, name: str, records: Iterable[Record]) -> None:
        self.records = list(records)
        counts = Counter(topic for topic, _, _ in self.records)
        kinds = {topic: type(reading) for topic, _, reading in self.records}
        super().__init__(
            name,
            (Topic(topic, kind.__name__, kind, counts[topic]) for topic, kind in kinds.items()),
        )

    def read(self, topics: Collection[str]) -> Iterator[Record]:
        """Stream the readings of `topics`."""
        wanted = set(topics)
        return (record for record in self.records if record[0] in wanted)
