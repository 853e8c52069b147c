"""`fuse` on a million messages, against rosbags only reading and decoding them."""

import math
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer

from benchmarks.harness import COMMAND, ROOT, Row, duration, run_measured
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.message_types import ros2_types
from estimation_nodes.readings import SECOND

sys.path.append(str(ROOT / "test"))

MESSAGES, LAP_SECONDS = 1_000_000, 40


def write_laps(folder: Path, messages: int) -> None:
    """Laps of a circle, with a full IMU at 100 Hz, wheels at 50 Hz and GPS at 5 Hz, in `bag`."""
    from support.fusion_drive import Drive, in_order

    drive = Drive(LAP_SECONDS - 0.01, rate=math.tau / LAP_SECONDS)
    imu = drive.imu(100, bias=0.005, noise=0.003, compass=0.1, force_bias=0.05)
    lap = in_order(drive.wheels(50, noise=0.02), imu, drive.fixes(5, noise=0.5))
    write_bag(folder / "lap", [("/" + topic, each.stamp, each) for topic, each in lap])
    types = ros2_types()
    with (
        AnyReader([folder / "lap"], default_typestore=types) as reader,
        Writer(folder / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        topics = {
            each.topic: writer.add_connection(each.topic, each.msgtype, typestore=types)
            for each in reader.connections
        }
        raw = [(topics[each.topic], stamp, bytes(data)) for each, stamp, data in reader.messages()]
        for index in range(messages):
            connection, stamp, data = raw[index % len(raw)]
            stamp += index // len(raw) * LAP_SECONDS * SECOND
            writer.write(
                connection, stamp, data[:4] + struct.pack("<i", stamp // SECOND) + data[8:]
            )


def decoding_seconds(bag: Path) -> float:
    start = time.perf_counter()
    with AnyReader([bag], default_typestore=ros2_types()) as reader:
        for connection, _, data in reader.messages():
            reader.deserialize(data, connection.msgtype)
    return time.perf_counter() - start


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_laps(folder, MESSAGES)
        fuse = [COMMAND, "fuse", "--no-report", "--out", folder / "out"]
        run_measured([*fuse, folder / "lap"])  # Compiles, if need be.
        peer, ours = decoding_seconds(folder / "bag"), run_measured([*fuse, folder / "bag"])
    ratio = ours.wall_seconds / peer
    yield Row(
        "replay of a million messages, 3D, no report",
        f"{duration(ours.wall_seconds)} ({ratio:.2f}x)",
        f"rosbags only decoding {duration(peer)}",
        "at most 2x",
        ratio <= 2.0,
    )
    memory = ours.peak_mebibytes
    yield Row("its peak memory", f"{memory:.0f} MiB", goal="under 500 MiB", met=memory < 500)
