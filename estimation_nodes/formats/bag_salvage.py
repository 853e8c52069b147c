"""Reading a bag's file from its start, without the index that a power loss leaves unwritten.

Each scan fills `channels` as it meets them, streams the messages of the `wanted` ones (None for
all), and raises at the first thing that is not whole.
"""

import bz2
import io
import sqlite3
import struct
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import lz4.frame
from rosbags.typesys.msg import normalize_msgtype

from estimation_nodes.errors import LimitError
from estimation_nodes.formats.files import zstd_module
from estimation_nodes.readings import SECOND

MAX_CHUNK_BYTES = 1 << 30

Messages: TypeAlias = Generator[tuple[int, int, bytes], None, Any]

_MCAP_FOOTER, _MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 2, 3, 4, 5, 6
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"

# In a damaged file, a cell may hold anything, whatever its column declares.
_SQLITE_TOPICS = "SELECT id, ifnull(name, '') || '', ifnull(type, '') || '' FROM topics"
_SQLITE_MESSAGES = (
    "SELECT topic_id, CAST(ifnull(timestamp, 0) AS INTEGER), CAST(ifnull(data, '') AS BLOB) "
    "FROM messages"
)


@dataclass(frozen=True)
class Channel:
    """A topic in one file. ROS 1 messages are decoded by the definition that the bag holds."""

    id: int
    topic: str
    message_type: str
    count: int = 0
    ros1_definition: str | None = None


def sqlite_channels(path: Path) -> list[Channel]:
    """The topics of a whole sqlite3 file."""
    with closing(_connect(path, salvage=False)) as database:
        counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
        topics = database.execute(_SQLITE_TOPICS)
        return [Channel(key, name, kind, counts.get(key, 0)) for key, name, kind in topics]


def scan_sqlite(path: Path, channels: dict[int, Channel], wanted: set[int] | None) -> Messages:
    """In time order where the file is whole, and else in the order of writing."""
    with closing(_connect(path, salvage=True)) as database:
        for key, name, kind in database.execute(_SQLITE_TOPICS):
            channels[key] = Channel(key, name, kind)
        ids = ",".join(str(int(key)) for key in (channels if wanted is None else wanted))
        order = "id" if _is_cut_off(path) else "timestamp, id"
        yield from database.execute(
            f"{_SQLITE_MESSAGES} WHERE +topic_id IN ({ids}) ORDER BY {order}"
        )


def _connect(path: Path, salvage: bool) -> sqlite3.Connection:
    # A recorder that was killed leaves its last messages in a log beside the file.
    log = path.with_name(path.name + "-wal")
    mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
    database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)
    if salvage:
        database.execute("PRAGMA writable_schema = ON")  # Accepts a file shorter than it claims.
    return database


def _is_cut_off(path: Path) -> bool:
    with path.open("rb") as file:
        page_size, pages = struct.unpack(">16xH10xI", file.read(32))
    return bool(path.stat().st_size < pages * (65536 if page_size == 1 else page_size))


def scan_mcap(path: Path, channels: dict[int, Channel], wanted: set[int] | None) -> Messages:
    """In the order of writing."""
    schemas: dict[int, str] = {}
    with path.open("rb") as file:
        file.seek(8)
        for code, record in _mcap_records(file, in_chunk=False):
            if code == _MCAP_MESSAGE:
                key, _, arrival = struct.unpack_from("<HIQ", record)
                if key in (channels if wanted is None else wanted):
                    yield key, arrival, record[22:]
            elif code == _MCAP_SCHEMA:
                schemas[struct.unpack_from("<H", record)[0]] = _sized(record, 2).decode()
            elif code == _MCAP_CHANNEL:
                key, schema = struct.unpack_from("<HH", record)
                channels[key] = Channel(key, _sized(record, 4).decode(), schemas.get(schema, ""))


def _mcap_records(file: IO[bytes], in_chunk: bool) -> Iterator[tuple[int, bytes]]:
    while (start := file.read(9)) or not in_chunk:
        code, length = struct.unpack("<BQ", start)
        record = _read_at_most(file, length)
        if code == _MCAP_CHUNK and not in_chunk:
            compression = _sized(record, 28)
            content = _unpack(record[40 + len(compression) :], compression.decode())
            yield from _mcap_records(io.BytesIO(content), in_chunk=True)
        if len(record) < length or code == 0:
            raise EOFError
        if code == _MCAP_FOOTER:
            return
        yield code, record


def scan_ros1(path: Path, channels: dict[int, Channel], wanted: set[int] | None) -> Messages:
    """In the order of writing."""
    with path.open("rb") as file:
        file.readline(64)
        for header, data in _ros1_records(file, in_chunk=False):
            if header["op"] == _ROS1_MESSAGE:
                key, seconds, nanoseconds = struct.unpack("<III", header["conn"] + header["time"])
                if key in (channels if wanted is None else wanted):
                    yield key, seconds * SECOND + nanoseconds, data
            elif header["op"] == _ROS1_CONNECTION:
                (key,), details = struct.unpack("<I", header["conn"]), _ros1_fields(data)
                kind = normalize_msgtype(details["type"].decode())
                definition = details["message_definition"].decode()
                channels[key] = Channel(key, header["topic"].decode(), kind, 0, definition)


def _ros1_records(file: IO[bytes], in_chunk: bool) -> Iterator[tuple[dict[str, bytes], bytes]]:
    while start := file.read(4):
        header = _ros1_fields(_read_at_most(file, struct.unpack("<I", start)[0]))
        (length,) = struct.unpack("<I", file.read(4))
        is_chunk = header["op"] == _ROS1_CHUNK and not in_chunk
        # A chunk that was never closed still claims a length of zero.
        data = _read_at_most(file, length or is_chunk * MAX_CHUNK_BYTES)
        if is_chunk:
            content = _unpack(data, header["compression"].decode())
            yield from _ros1_records(io.BytesIO(content), in_chunk=True)
        if len(data) < length:
            raise EOFError
        yield header, data


def _ros1_fields(data: bytes) -> dict[str, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        field = _sized(data, offset)
        name, value = field.split(b"=", 1)
        fields[name.decode()] = value
        offset += 4 + len(field)
    return fields


def _sized(data: bytes, offset: int) -> bytes:
    (length,) = struct.unpack_from("<I", data, offset)
    return data[offset + 4 : offset + 4 + length]


def _read_at_most(file: IO[bytes], length: int) -> bytes:
    """Reads in pieces, because a damaged length may claim more than memory holds."""
    pieces = []
    length = min(length, MAX_CHUNK_BYTES)
    while length and (piece := file.read(min(length, 1 << 22))):
        pieces.append(piece)
        length -= len(piece)
    return b"".join(pieces)


def _unpack(data: bytes, compression: str) -> bytes:
    """As much of a chunk as its bytes give, even if they stop short."""
    if compression in ("", "none"):
        return data
    unpackers = {
        "zstd": zstd_module().ZstdDecompressor,
        "lz4": lz4.frame.LZ4FrameDecompressor,
        "bz2": bz2.BZ2Decompressor,
    }
    unpacker = unpackers[compression]()
    pieces = [unpacker.decompress(data, 1 << 22)]
    while pieces[-1] and not unpacker.eof:
        if len(pieces) << 22 > MAX_CHUNK_BYTES:
            raise LimitError(f"the bag has a chunk of over {MAX_CHUNK_BYTES >> 20} MiB")
        pieces.append(unpacker.decompress(b"", 1 << 22))
    return b"".join(pieces)
