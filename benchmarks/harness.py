"""What every benchmark group uses: the row it reports, timing, and the recordings' place."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
COMMAND = str(Path(sys.executable).with_name("estimation-nodes"))


@dataclass(frozen=True)
class Row:
    """One figure. `met` is None for a figure that has no goal."""

    what: str
    ours: str
    peer: str = ""
    goal: str = ""
    met: bool | None = None


@dataclass(frozen=True)
class Cost:
    """What a process used."""

    wall_seconds: float
    cpu_seconds: float
    peak_mebibytes: float


def support(name: str) -> ModuleType:
    """A helper module of the tests, from `test/support`."""
    if str(ROOT / "test") not in sys.path:
        sys.path.append(str(ROOT / "test"))
    return importlib.import_module(f"support.{name}")


def best_seconds(*calls: Callable[[], object], repeats: int = 5) -> list[float]:
    """The fastest wall time of each call. They take turns, so that both meet the same load."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def speed_row(what: str, ours: float, peer: float, peer_name: str, factor: float) -> Row:
    """A row for the goal "`factor` times faster than the peer", from two times in seconds."""
    return Row(
        what,
        f"{duration(ours)} ({peer / ours:.1f}x)",
        f"{peer_name} {duration(peer)}",
        f"{factor:g}x faster",
        peer / ours >= factor,
    )


def duration(seconds: float) -> str:
    """Three digits and a fitting unit."""
    if seconds >= 1.0:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} us"


def run_measured(arguments: Sequence[object], cwd: Path | None = None) -> Cost:
    """Run a command to its end. Raises with its output if it fails."""
    with tempfile.TemporaryFile("w+") as output, tempfile.NamedTemporaryFile("r") as usage:
        # Started from a small process, because a child's peak memory counts its parent's.
        wrapper = [sys.executable, "-S", "-c", _MEASURE, usage.name, *map(str, arguments)]
        if subprocess.run(wrapper, stdout=output, stderr=output, cwd=cwd).returncode:
            output.seek(0)
            raise RuntimeError(f"{' '.join(map(os.fspath, wrapper[5:]))} failed:\n{output.read()}")
        return Cost(*map(float, usage.read().split()))


_MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, used = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, file=file)
sys.exit(status != 0)
"""
