"""Memory of fusion, localisation and tracking over eight simulated hours, at low sensor rates."""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import psutil

from benchmarks.harness import ROOT, Row

sys.path.append(str(ROOT / "test"))

HOURS = 8
ALLOWED_MEBIBYTES = 2.0


def rows() -> Iterator[Row]:
    jobs = ("tracking", "fusion", "localization")
    with ProcessPoolExecutor(len(jobs), multiprocessing.get_context("spawn")) as pool:
        for job, (early, late, outputs) in zip(jobs, pool.map(_memory, jobs), strict=True):
            yield Row(
                f"{job}: memory after 1 and {HOURS} simulated hours",
                f"{early:.1f} and {late:.1f} MiB ({outputs:,} outputs)",
                goal=f"grows under {ALLOWED_MEBIBYTES:g} MiB",
                met=late - early < ALLOWED_MEBIBYTES and outputs > 1000 * HOURS,
            )


def _memory(job: str) -> tuple[float, float, int]:
    from support.endurance import Endurance

    drive, mebibytes = Endurance(job), []
    for hours in (1, HOURS - 1):
        drive.run(3600 * hours)
        mebibytes.append(psutil.Process().memory_info().rss / 2**20)
    return mebibytes[0], mebibytes[1], drive.outputs
