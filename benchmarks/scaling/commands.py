"""Each command's CPU time and peak memory at a usual size and at ten times that.

A third run, at a tenth of the usual size, shows what starting costs. Growth is judged beyond that
cost, which would otherwise hide it. No reports are drawn.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, Cost, Row, run_measured, support
from estimation_nodes.formats.g2o import write_g2o
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_tum
from estimation_nodes.readings import SECOND

SCALES = (0.1, 1.0, 10.0)
# Allows for logarithms, for caches that stop fitting, and for the clock's noise.
MARGIN = 1.5
# Smaller differences between two runs are noise.
NOISE_SECONDS, NOISE_MEBIBYTES = 0.2, 4.0
# How much the peak may rise where only the result is kept.
FLAT = 1.25


@dataclass(frozen=True)
class Need:
    """Time and memory grow as the input to these powers, for the reason `why`."""

    time: float
    memory: float
    why: str


STREAMS = Need(1, 0, "time as the input, memory flat: only the result is kept")
KEEPS = Need(1, 1, "both as the input: all of it is kept")
REFITS = Need(1, 1, "both as the input: the whole path is kept, to be corrected")
SOLVES = Need(1.5, 1, "time as n^1.5, memory as n log n: a planar graph is factorised")


def rows(seconds: float = 30.0, poses: int = 2000) -> Iterator[Row]:
    """`seconds` of simulation, and `poses` of a graph, are the usual size."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        out = ("--out", folder / "out", "--no-report")

        def sim(scale: float) -> Path:
            return folder / f"sim{scale}"

        def on_bag(command: str, *flags: object) -> Callable[[float], Sequence[object]]:
            return lambda scale: (command, sim(scale) / "bag", *flags, *out)

        driven = f"{seconds:g} s"
        yield growth(
            f"simulate, {driven}",
            STREAMS,
            lambda scale: ("simulate", "--out", sim(scale), "--duration", seconds * scale),
        )
        start = ("--map", sim(1.0) / "map.yaml", "--initial-pose", 0, 0, 0)
        for what, need, arguments in (
            ("fuse", STREAMS, on_bag("fuse")),
            ("localize", STREAMS, on_bag("localize", *start)),
            ("slam, fastslam", REFITS, on_bag("slam", "--method", "fastslam")),
            ("slam, graph", REFITS, on_bag("slam", "--method", "graph")),
            ("landmarks", REFITS, on_bag("landmarks")),
            ("track", STREAMS, on_bag("track")),
            ("check", KEEPS, lambda scale: ("check", sim(scale) / "bag")),
        ):
            yield growth(f"{what}, {driven}", need, arguments)
        yield growth(
            f"optimize, {poses:,} poses",
            SOLVES,
            lambda scale: ("optimize", saved_graph(folder, poses * scale), *out),
        )
        yield growth(
            f"evaluate, {10 * poses:,} poses",
            KEEPS,
            lambda scale: ("evaluate", *saved_paths(folder, round(10 * poses * scale))),
        )


def growth(what: str, need: Need, arguments: Callable[[float], Sequence[object]]) -> Row:
    """Runs the command line `arguments(scale)` at each scale."""

    def cost(scale: float) -> Cost:
        line = [COMMAND, *arguments(scale)]
        if line[1] == "check":  # It ends with 1 when it has findings, which is no failure.
            line = ["sh", "-c", '"$@"; [ $? -le 1 ]', "sh", *line]
        return run_measured(line)

    cost(1.0)  # Fills numba's cache.
    costs = [cost(scale) for scale in SCALES]
    _, usual, large = costs
    time = _factor([each.cpu_seconds for each in costs], NOISE_SECONDS)
    most_time = MARGIN * 10**need.time
    if need.memory:
        memory = _factor([each.peak_mebibytes for each in costs], NOISE_MEBIBYTES)
        most_memory, of = MARGIN * 10**need.memory, "beyond start-up"
    else:
        memory, most_memory, of = large.peak_mebibytes / usual.peak_mebibytes, FLAT, "in all"
    return Row(
        f"{what}, and ten times that",
        f"{usual.cpu_seconds:.1f} to {large.cpu_seconds:.1f} CPU s ({time:.1f}x beyond start-up), "
        f"{usual.peak_mebibytes:.0f} to {large.peak_mebibytes:.0f} MiB ({memory:.2f}x {of})",
        goal=f"at most {most_time:.0f}x and {most_memory:.3g}x; {need.why}",
        met=time <= most_time and memory <= most_memory,
    )


def _factor(values: Sequence[float], noise: float) -> float:
    """The step from usual to large over that from tiny to usual: 10 if growth is linear."""
    tiny, usual, large = values
    return max(large - usual, 0.0) / max(usual - tiny, noise)


def saved_graph(folder: Path, poses: float) -> Path:
    """As many laps as poses in a lap, each tied to the last: a square grid, rolled up."""
    side = round(math.sqrt(poses))
    graph = support("pose_graphs").spiral_graph(2, noise=0.01, laps=side, per_lap=side)
    write_g2o(folder / "graph.g2o", graph)
    return folder / "graph.g2o"


def saved_paths(folder: Path, count: int) -> list[Path]:
    """An estimate and its truth, at 50 Hz."""
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(0.01, 0.01, (count, 3)), axis=0)
    paths = {"estimate.tum": truth + rng.normal(0.0, 0.05, truth.shape), "truth.tum": truth}
    for name, planar in paths.items():
        write_tum(folder / name, Trajectory.from_planar(np.arange(count) * SECOND // 50, planar))
    return [folder / name for name in paths]
