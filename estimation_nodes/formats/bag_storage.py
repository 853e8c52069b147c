"""One file of a bag: read by `rosbags` where it is whole, and salvaged where it is not."""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rosbags.rosbag1 import Reader as Ros1Reader
from rosbags.rosbag2.storage_mcap import McapReader

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.bag_salvage import (
    MAX_CHUNK_BYTES,
    Channel,
    Messages,
    scan_mcap,
    scan_ros1,
    scan_sqlite,
    sqlite_channels,
)

STORAGE_MAGICS = {b"\x89MCAP0": "mcap", b"SQLite format 3": "sqlite3", b"#ROSBAG V": "ros1"}


@dataclass(frozen=True)
class Storage:
    """`messages` takes channel ids and streams (id, arrival, bytes). `damage` says what is wrong."""

    channels: list[Channel]
    messages: Callable[[set[int]], Messages]
    damage: str = ""


def open_storage(path: Path, name: str) -> Storage:
    """Open the file at `path`, which messages to the user call `name`."""
    with path.open("rb") as file:
        start = file.read(16)
    kind = next((kind for magic, kind in STORAGE_MAGICS.items() if start.startswith(magic)), None)
    if kind is None:
        raise InputError(f"{name} is empty" if not start else f"{name} is no ROS bag")
    try:
        if kind == "sqlite3":
            channels, messages = sqlite_channels(path), partial(scan_sqlite, path, {})
        else:
            reader = McapReader if kind == "mcap" else Ros1Reader
            channels, messages = _indexed(reader(path), name), partial(_read, reader, path)
        return Storage(channels, partial(_guarded, messages, name))
    except LimitError:
        raise
    except Exception:  # Whatever the reader tripped over, a scan finds what is whole.
        return _salvage(path, kind, name)


def _indexed(reader: Any, name: str) -> list[Channel]:
    reader.open()
    try:
        is_ros1 = isinstance(reader, Ros1Reader)
        if not is_ros1 and any(each.uncompressed_size > MAX_CHUNK_BYTES for each in reader.chunks):
            raise LimitError(f"{name} has a chunk of over {MAX_CHUNK_BYTES >> 20} MiB")
        if not is_ros1 and not reader.chunks and reader.connections:
            raise InputError("no index")  # rosbags insists on time order then; a scan does not.
        return [
            Channel(
                each.id,
                each.topic,
                each.msgtype,
                each.msgcount,
                each.msgdef.data if is_ros1 else None,
            )
            for each in reader.connections
        ]
    finally:
        reader.close()


def _read(kind: Any, path: Path, wanted: set[int]) -> Messages:
    reader = kind(path)
    reader.open()
    try:
        connections = [each for each in reader.connections if each.id in wanted]
        for connection, arrival, data in reader.messages(connections) if connections else ():
            yield connection.id, arrival, data
    finally:
        reader.close()


def _guarded(messages: Callable[[set[int]], Messages], name: str, wanted: set[int]) -> Messages:
    try:
        yield from messages(wanted)
    except Exception as error:
        raise InputError(f"{name} is damaged part of the way through ({error})") from error


def _salvage(path: Path, kind: str, name: str) -> Storage:
    scan = {"mcap": scan_mcap, "sqlite3": scan_sqlite, "ros1": scan_ros1}[kind]

    def whole(channels: dict[int, Channel], wanted: set[int] | None) -> Generator[Any, None, bool]:
        try:
            yield from scan(path, channels, wanted)
        except LimitError:
            raise
        except Exception:  # The cut: everything before it has been handed on.
            return False
        return True

    channels: dict[int, Channel] = {}
    counts: Counter[int] = Counter()
    ended = []

    def first_pass() -> Messages:
        ended.append((yield from whole(channels, None)))

    counts.update(channel_id for channel_id, _, _ in first_pass())
    if not counts:
        raise InputError(f"{name} is cut off or damaged, and holds no whole message")
    counted = [replace(channel, count=counts[channel.id]) for channel in channels.values()]
    damage = "" if ended[0] and kind == "mcap" else "cut off or damaged"
    return Storage(counted, partial(whole, {}), damage)
