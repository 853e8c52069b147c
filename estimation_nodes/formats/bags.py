"""ROS bags as recordings: rosbag2 in sqlite3 or mcap, and ROS 1, whole, split or compressed."""

import re
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from estimation_nodes.errors import InputError
from estimation_nodes.formats.bag_salvage import Channel
from estimation_nodes.formats.bag_storage import STORAGE_MAGICS, Storage, open_storage
from estimation_nodes.formats.files import (
    ZSTD_MAGIC,
    compression_of,
    open_binary,
    plain_name,
    zstd_module,
)
from estimation_nodes.formats.message_types import ros2_types
from estimation_nodes.formats.messages import converter_for
from estimation_nodes.formats.quick_cdr import QUICK_DECODERS
from estimation_nodes.formats.recording import Record, Recording, Topic
from estimation_nodes.formats.yaml_text import load_yaml

MAX_MESSAGE_BYTES = 1 << 30
BAG_ENDINGS = (".mcap", ".db3", ".bag")


def looks_like_bag(start: bytes) -> bool:
    """Whether these first bytes, once unpacked, are those of a bag."""
    return start.startswith(tuple(STORAGE_MAGICS))


def bag_files(folder: Path) -> list[Path]:
    """The storage files in a folder, in the order of their numbers."""
    by_name = {
        plain_name(path): path
        for path in sorted(folder.iterdir(), reverse=True)  # An unpacked twin wins.
        if plain_name(path).endswith(BAG_ENDINGS)
        and not path.name.startswith(".")
        and path.is_file()
    }
    order = sorted(by_name, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))
    return [by_name[name] for name in order]


class BagRecording(Recording):
    """The files are read directly, so that a lost or wrong `metadata.yaml` does no harm."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path), ())
        files = self._files_in(path) if path.is_dir() else [path]
        self._storages = self._open_all(files)
        counts: Counter[str] = Counter()
        for channel in (each for storage in self._storages for each in storage.channels):
            first = self.topics.get(channel.topic)
            if first is None or first.message_type == channel.message_type:
                counts[channel.topic] += channel.count
                kind, _ = converter_for(channel.message_type, channel.topic) or (None, None)
                self.topics[channel.topic] = Topic(
                    channel.topic, channel.message_type, kind, counts[channel.topic]
                )
            else:
                self.note(f"{channel.topic} has two types; only {first.message_type} is read.")
        if not counts.total():
            raise InputError(f"{path} holds no messages")

    def read(self, topics: Collection[str]) -> Iterator[Record]:
        """Stream the readings of `topics`. Messages that cannot be decoded are counted."""
        usable = [topic for topic in topics if topic in self.topics and self.topics[topic].kind]
        for (topic, quick, deserialize, key, convert), arrival, data in self.raw(usable, _decoder):
            try:
                reading = (quick and quick(data)) or convert(deserialize(data, key), arrival)
            except Exception:  # Damaged bytes fail in many ways, all equally final.
                self.unreadable[topic] += 1
                continue
            yield topic, arrival, reading

    def raw(
        self, topics: Collection[str], prepare: Callable[[Channel], Any]
    ) -> Iterator[tuple[Any, int, bytes]]:
        """Stream the stored bytes of `topics`, after `prepare(their channel)` and their arrival."""
        self.unreadable.clear()
        for storage in self._storages:
            channels = {
                channel.id: channel
                for channel in storage.channels
                if channel.topic in topics
                and self.topics[channel.topic].message_type == channel.message_type
            }
            prepared = {key: prepare(channel) for key, channel in channels.items()}
            try:
                with closing(storage.messages(set(channels))) as messages:
                    for channel_id, arrival, data in messages:
                        if data[:4] == ZSTD_MAGIC:
                            try:
                                data = _unpack_message(data)
                            except zstd_module().ZstdError:
                                self.unreadable[channels[channel_id].topic] += 1
                                continue
                        yield prepared[channel_id], arrival, data
            except InputError as error:
                self.note(f"{error}. The messages before the damage were used.")

    def _files_in(self, folder: Path) -> list[Path]:
        files = bag_files(folder)
        if not files:
            raise InputError(f"{folder} has no .mcap or .db3 file beside its metadata.yaml")
        names = {plain_name(path) for path in files}
        listed = _listed_files(folder)
        if missing := [name for name in listed if name not in names]:
            self.note(f"metadata.yaml lists files that are missing: {', '.join(missing)}.")
        if names & set(listed):
            return [path for path in files if _series(path.name) in set(map(_series, listed))]
        if len(set(map(_series, names))) > 1:
            raise InputError(f"{folder} holds several bags ({', '.join(sorted(names))}): name one")
        return files

    def _open_all(self, files: Sequence[Path]) -> list[Storage]:
        storages, faults = [], []
        for path in files:
            try:
                storage = open_storage(self._unpacked(path), str(path))
            except InputError as error:
                faults.append(error)
                continue
            storages.append(storage)
            if storage.damage:
                count = sum(channel.count for channel in storage.channels)
                self.note(f"{path} is {storage.damage}. Its {count} whole messages are used.")
        if not storages:
            raise faults[0]
        for fault in faults:
            self.note(f"{fault}. The bag's other files are used.")
        return storages

    def _unpacked(self, path: Path) -> Path:
        if not compression_of(path):
            return path
        folder = Path(tempfile.mkdtemp(prefix="estimation-nodes-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        try:
            with open_binary(path) as source, (folder / "storage").open("wb") as target:
                shutil.copyfileobj(source, target)
        except OSError as error:
            raise InputError(f"cannot unpack {path} into {folder}: {error.strerror}") from None
        return folder / "storage"


def _series(name: str) -> str:
    """What the files of one split bag have in common."""
    return re.sub(r"(_\d+)?\.(mcap|db3|bag)(\.\w+)?$", "", name)


def _listed_files(folder: Path) -> list[str]:
    try:
        paths = load_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]
        return [plain_name(Path(path)) for path in paths["relative_file_paths"]]
    except (InputError, KeyError, TypeError):
        return []


def _unpack_message(data: bytes) -> bytes:
    return zstd_module().ZstdDecompressor().decompress(data, MAX_MESSAGE_BYTES)


def _decoder(channel: Channel) -> tuple[str, Any, Callable[[bytes, Any], Any], Any, Any]:
    """The topic, its quick decoder if any, the general one, that one's key, and the converter."""
    _, convert = converter_for(channel.message_type, channel.topic) or (None, None)
    if channel.ros1_definition is None:
        quick = QUICK_DECODERS.get(channel.message_type)
        return channel.topic, quick, ros2_types().deserialize_cdr, channel.message_type, convert
    try:
        store = _ros1_types(channel.message_type, channel.ros1_definition)
    except Exception:  # A damaged definition: fall back on the standard one.
        store = get_typestore(Stores.ROS1_NOETIC)
    return channel.topic, None, store.deserialize_ros1, channel.message_type, convert


@cache
def _ros1_types(message_type: str, definition: str) -> Any:
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg(definition, message_type))
    return store
