"""The node behind `estimation-nodes play`."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from rclpy.node import Node

from estimation_nodes.errors import InputError
from estimation_nodes.formats.playback import TF_TYPE, Playback
from estimation_nodes.nodes.ros_types import latched, optional_type, reliable
from estimation_nodes.nodes.timekeeper import SETTLE, Timekeeper
from estimation_nodes.readings import SECOND

_NEVER_PLAYED = ("rosout", "rosout_agg", "parameter_events", "events/write_split")
_LATCHED_TYPES = ("nav_msgs/msg/OccupancyGrid", "nav_msgs/msg/MapMetaData")
_LATCHED_NAMES = ("tf_static", "robot_description")
_VALID_NAME = re.compile(r"[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
# The clock runs on after the last message, so that nodes on a timer still put it out.
_RUN_OUT = SECOND // 5
# A longer silence, such as one wild time of arrival, is skipped.
_LONGEST_GAP = 60 * SECOND


@dataclass(frozen=True)
class PlayOptions:
    """The flags of `estimation-nodes play`."""

    rate: float = 1.0
    loop: bool = False
    exclude: Collection[str] = ()
    wait_for: Sequence[str] = ()


class PlayerNode(Node):  # type: ignore[misc]
    """Publishes reliably, which subscribers of either reliability hear, into its own namespace."""

    def __init__(self, playback: Playback, options: PlayOptions) -> None:
        super().__init__("player")
        self.finished = False
        self._playback, self._options = playback, options
        self._outlets = {
            topic: publisher
            for topic in playback.types
            if (publisher := self._create_outlet(topic)) is not None
        }
        if not self._outlets:
            raise InputError(f"{playback.recording.name} has no topic that can be played")
        sensors = [self._outlets[name] for name in self._outlets if playback.types[name] != TF_TYPE]
        self._timekeeper = Timekeeper(self, options.rate, options.wait_for, sensors, self._advance)
        self._steps = self._play()
        self._passed = 0

    def _create_outlet(self, topic: str) -> Any:
        message_type = self._playback.types[topic]
        name = self._relative(topic)
        if name in _NEVER_PLAYED or name in map(self._relative, self._options.exclude):
            return None
        kind = optional_type(message_type) if message_type.count("/") == 2 else None
        if kind is None or not _VALID_NAME.fullmatch(name):
            cause = (
                f"the type {message_type} is not installed" if kind is None else "not a ROS 2 name"
            )
            self.get_logger().warning(f"Leaving out {topic!r}: {cause}.")
            return None
        is_latched = message_type in _LATCHED_TYPES or name.endswith(_LATCHED_NAMES)
        name = f"/{name}" if name in ("tf", "tf_static") else name
        return self.create_publisher(kind, name, latched() if is_latched else reliable(1000))

    def _relative(self, topic: str) -> str:
        return f"/{topic.lstrip('/')}".removeprefix(self.get_namespace() + "/").lstrip("/")

    def _advance(self, nanoseconds: int) -> None:
        self._passed = nanoseconds
        self.finished = next(self._steps, True)

    def _play(self) -> Iterator[bool]:
        """Each `next` plays on for `_passed` nanoseconds of the recording."""
        while True:
            yield from self._play_once()
            self._timekeeper.hold(SETTLE)
            yield False
            if not self._options.loop:
                break
        recording = self._playback.recording
        for topic, count in recording.unreadable.items():
            self.get_logger().warning(f"{count} messages of {topic} could not be decoded.")
        for note in recording.notes:
            self.get_logger().warning(note)

    def _play_once(self) -> Iterator[bool]:
        messages, set_clock = self._playback.messages(self._outlets), self._timekeeper.set_clock
        first = next(messages, None)
        if first is None:
            raise InputError(f"no message of {self._playback.recording.name} can be decoded")
        # The clock goes first, so that nodes have started again before any data reaches them.
        _, now, shown, _ = first
        set_clock(shown)
        self._timekeeper.hold(SETTLE)
        yield False
        for topic, arrival, clock, data in chain([first], messages):
            if abs(arrival - now) > _LONGEST_GAP:
                now = arrival - 1
            while arrival > now:
                yield False
                now += self._passed
                if not self._playback.clock_topic:
                    set_clock(shown := clock + now - arrival)
            if topic == self._playback.clock_topic:
                set_clock(shown := clock)
            else:
                self._outlets[topic].publish(data)
        for step in range(1, 11):
            yield False
            set_clock(shown + step * _RUN_OUT // 10)
