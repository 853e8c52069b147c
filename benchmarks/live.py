"""Nodes as processes under a steady load, beside an rclpy node that does no work."""

import os
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import support
from estimation_nodes.formats.recording import Record
from estimation_nodes.readings import Transforms


@dataclass(frozen=True)
class Usage:
    """`cpu_share` of one core while the load ran, and the memory at its end."""

    cpu_share: float
    mebibytes: float


@contextmanager
def probe() -> Iterator[Any]:
    """The tests' `Probe`, confined to loopback."""
    support("ros").confine_to_loopback()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ROS_LOG_DIR"] = folder
        made = support("ros").Probe(Path(folder))
        try:
            yield made
        finally:
            made.close()


def start_empty_node(
    ros: Any, inputs: Mapping[str, str], outputs: Mapping[str, str], rate: float
) -> Any:
    """A node that only subscribes to `inputs` and publishes `outputs`, each {topic: type}."""
    script = Path(__file__).with_name("empty_node.py")
    return ros.run([sys.executable, script, repr((dict(inputs), dict(outputs), rate))])


def under_load(ros: Any, processes: Sequence[Any], records: Iterable[Record]) -> list[Usage]:
    """Publish `records` in real time, restamped to the present, and measure each process."""
    watched = [psutil.Process(each.popen.pid) for each in processes]
    before, start, shift = [cpu_seconds(each) for each in watched], time.time(), 0
    for topic, arrival, reading in records:
        shift = shift or time.time_ns() - arrival
        time.sleep(max(0.0, (arrival + shift - time.time_ns()) / 1e9))
        reading = replace(reading, stamp=reading.stamp + shift)
        if isinstance(reading, Transforms):
            reading.transforms = [
                replace(each, stamp=each.stamp + shift) for each in reading.transforms
            ]
        ros.publish(topic, reading)
    seconds = time.time() - start
    return [
        Usage((cpu_seconds(each) - used) / seconds, each.memory_info().rss / 2**20)
        for each, used in zip(watched, before, strict=True)
    ]


def cpu_seconds(process: psutil.Process) -> float:
    """Summed over threads, in nanoseconds: the usual clock ticks are too coarse for a light node."""
    tasks = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in tasks) / 1e9 or sum(
        process.cpu_times()[:2]
    )
