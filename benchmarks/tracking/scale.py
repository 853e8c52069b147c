"""The default method on a large crowd, and over a long run."""

import resource
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, duration
from benchmarks.tracking.scenes import new_tracker
from estimation_nodes.readings import SECOND, Detections

PERIOD = 0.1
AREA_PER_TARGET = 25.0
LONG_RUN, LONG_RUN_TARGETS = 10_000, 50


def crowd(targets: int) -> Iterator[Detections]:
    """Walkers who leave a square on one side and come in anew on the other, with half as much clutter."""
    random, side = np.random.default_rng(0), np.sqrt(AREA_PER_TARGET * targets)
    positions, velocities = (
        random.uniform(0, side, (targets, 2)),
        random.normal(0, 0.9, (targets, 2)),
    )
    for frame in count():
        velocities += (
            random.normal(0, 0.2 * PERIOD**0.5, (targets, 2)) - 0.025 * PERIOD * velocities
        )
        positions = (positions + PERIOD * velocities) % side
        seen = (positions + random.normal(0, 0.1, (targets, 2)))[random.random(targets) < 0.9]
        points = np.vstack([seen, random.uniform(0, side, (targets // 2, 2))])
        yield Detections(round(frame * PERIOD * SECOND), "map", points)


def resident_mebibytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def rows() -> Iterator[Row]:
    tracker, seconds = new_tracker(), []
    for frame in islice(crowd(1000), 200):
        start = time.process_time()
        (tracks,) = tracker.add("detections", frame)
        seconds.append(time.process_time() - start)
    mean, slow = float(np.mean(seconds)), float(np.percentile(seconds, 95))
    ours = f"{duration(mean)} (95 %: {duration(slow)}), {len(tracks.ids)} tracks"
    met = mean < 0.05 and 900 <= len(tracks.ids) <= 1100
    yield Row("1,000 targets and 500 false detections: a frame", ours, "", "under 50 ms", met)

    tracker, sizes = new_tracker(), []
    for index, frame in enumerate(islice(crowd(LONG_RUN_TARGETS), LONG_RUN), 1):
        tracker.add("detections", frame)
        if index % 1000 == 0:
            sizes.append(resident_mebibytes())
    growth, passed = sizes[-1] - sizes[0], tracker.health.values["confirmed_tracks"]
    what = f"memory from frame 1,000 to {LONG_RUN:,}, {LONG_RUN_TARGETS} targets at a time"
    yield Row(what, f"{growth:+.1f} MiB, {passed} tracks in all", "", "under +2 MiB", growth < 2.0)
