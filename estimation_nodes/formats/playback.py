"""Any recording as serialised ROS 2 messages. A bag's messages keep their types and all fields."""

import statistics
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from estimation_nodes.formats.bag_storage import Channel
from estimation_nodes.formats.bags import BagRecording
from estimation_nodes.formats.message_types import new_message, ros2_types
from estimation_nodes.formats.outgoing import message_type_of, to_message
from estimation_nodes.formats.recording import Recording
from estimation_nodes.readings import SECOND, GpsFix, Imu, Odometry, PointCloud, Scan

TF_TYPE = "tf2_msgs/msg/TFMessage"
_CLOCK_TYPE = "rosgraph_msgs/msg/Clock"
_STAMPS_COMPARED = 200
# No sensor is this late. Stamps that lie further from their arrival come from another clock.
_OTHER_CLOCK = 2 * SECOND


class Playback:
    """`types` maps each topic that can be played to its ROS 2 type.

    Transforms to the child frames `dropped_frames` are left out. Each message of `tf_static` holds
    all static transforms so far, because a latched publisher keeps only its last.
    """

    def __init__(self, recording: Recording, dropped_frames: Collection[str] = ()) -> None:
        self.recording = recording
        self._dropped = {frame.lstrip("/") for frame in dropped_frames}
        self._static: dict[str, dict[str, Any]] = {}
        self.types = {
            name: topic.message_type.replace("tf/msg/tfMessage", TF_TYPE)
            if isinstance(recording, BagRecording) or topic.kind is None
            else message_type_of(topic.kind)
            for name, topic in recording.topics.items()
            if topic.count
        }
        clocks = sorted(name for name, kind in self.types.items() if kind == _CLOCK_TYPE)
        self.clock_topic = clocks[0] if clocks else None
        self.types = {name: kind for name, kind in self.types.items() if name not in clocks}

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, int, bytes]]:
        """Stream (topic, arrival, the robot's clock at that moment, CDR bytes).

        The clock is the recorded one of `clock_topic`, whose messages come too. Without one it is
        the arrival, moved to the sensors' stamps if those are of another epoch.
        """
        offset, clock = self._stamp_offset(), None
        for topic, arrival, data in self._serialised([*topics, *filter(None, [self.clock_topic])]):
            if topic == self.clock_topic:
                time = ros2_types().deserialize_cdr(data, _CLOCK_TYPE).clock
                clock = time.sec * SECOND + time.nanosec
            yield topic, arrival, arrival + offset if clock is None else clock, data

    def _stamp_offset(self) -> int:
        sensors = self.recording.topics_of(Imu, Odometry, Scan, GpsFix, PointCloud)
        records = islice(self.recording.read(sensors), _STAMPS_COMPARED)
        offsets = [reading.stamp - arrival for _, arrival, reading in records if reading.stamp]
        offset = statistics.median_high(offsets or [0])
        return offset if abs(offset) > _OTHER_CLOCK else 0

    def _serialised(self, topics: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        if not isinstance(self.recording, BagRecording):
            for topic, arrival, reading in self.recording.read(topics):
                if data := self._pack(topic, to_message(reading, new_message)):
                    yield topic, arrival, data
            return
        for channel, arrival, stored in self.recording.raw(topics, lambda channel: channel):
            try:
                data = self._converted(channel, stored)
            except Exception:  # Damaged bytes, or a ROS 1 type whose fields differ in ROS 2.
                self.recording.unreadable[channel.topic] += 1
                continue
            if data:
                yield channel.topic, arrival, data

    def _converted(self, channel: Channel, data: bytes) -> bytes:
        store, kind = ros2_types(), self.types.get(channel.topic, _CLOCK_TYPE)
        is_ros1 = channel.ros1_definition is not None
        if is_ros1:
            data = store.ros1_to_cdr(data, kind)
        if is_ros1 or kind == TF_TYPE:
            return self._pack(channel.topic, store.deserialize_cdr(data, kind))
        if kind == _CLOCK_TYPE or self.recording.topics[channel.topic].kind:
            store.deserialize_cdr(data, kind)  # So that damaged bytes reach no subscriber.
        return bytes(data)

    def _pack(self, topic: str, message: Any) -> bytes:
        """Empty for a tf message of which nothing is left."""
        _strip_slashes(message)
        if message.__msgtype__ == TF_TYPE:
            kept = [each for each in message.transforms if each.child_frame_id not in self._dropped]
            if topic.endswith("tf_static"):
                known = self._static.setdefault(topic, {})
                known |= {each.child_frame_id: each for each in kept}
                kept = list(known.values())
            if not kept:
                return b""
            message.transforms = kept
        return bytes(ros2_types().serialize_cdr(message, message.__msgtype__))


def _strip_slashes(message: Any) -> None:
    """ROS 1 allowed `/laser` as a frame's name; tf2 in ROS 2 refuses it."""
    for each in getattr(message, "transforms", [message]):
        if hasattr(each, "header"):
            each.header.frame_id = each.header.frame_id.lstrip("/")
        if hasattr(each, "child_frame_id"):
            each.child_frame_id = each.child_frame_id.lstrip("/")
