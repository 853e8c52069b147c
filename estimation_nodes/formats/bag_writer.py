"""Writing readings as a rosbag2, which `ros2 bag play`, Foxglove and PlotJuggler open."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from estimation_nodes.errors import InputError
from estimation_nodes.formats.message_types import new_message, ros2_types
from estimation_nodes.formats.outgoing import message_type_of, to_message
from estimation_nodes.formats.recording import Record
from estimation_nodes.readings import SECOND, GridMap, Transforms

__all__ = ["write_bag"]

_END_OF_ROS_TIME = SECOND << 31
_FOREVER = QosTime(9223372036, 854775807)
_LATCHED = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _FOREVER,
    _FOREVER,
    QosLiveliness.AUTOMATIC,
    _FOREVER,
    False,
)


def write_bag(folder: Path, records: Iterable[Record], storage: str = "mcap") -> None:
    """Write `records`, in order of arrival, to a new `folder`. `storage` is `mcap` or `sqlite3`."""
    types = ros2_types()
    topics: dict[str, tuple[Any, Any]] = {}
    # Version 8 is the newest metadata that Humble, Jazzy and Kilted all read.
    with Writer(folder, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
        for topic, arrival, reading in records:
            if not 0 <= arrival < _END_OF_ROS_TIME:
                raise InputError(
                    f"a bag cannot hold the time {arrival / SECOND:g} s on {topic}: "
                    "ROS's stamps run from 0 to 2^31 s"
                )
            if topic not in topics:
                message_type = message_type_of(type(reading))
                profiles = [_LATCHED] if is_latched(reading) else []
                connection = writer.add_connection(
                    topic, message_type, typestore=types, offered_qos_profiles=profiles
                )
                topics[topic] = connection, new_message(message_type)
            connection, message = topics[topic]
            to_message(reading, new_message, message)
            writer.write(connection, arrival, types.serialize_cdr(message, connection.msgtype))


def is_latched(reading: object) -> bool:
    """Whether late subscribers must get this reading too."""
    return isinstance(reading, GridMap) or (isinstance(reading, Transforms) and reading.static)
