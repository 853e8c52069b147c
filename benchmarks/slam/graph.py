"""Lidar graph SLAM on the Radish logs."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, DATA, Row, run_measured
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.readings import SECOND

# Metres and degrees, tuned per log: Hess et al. 2016, Table II.
CARTOGRAPHER = {"intel": (0.0229, 0.453), "aces": (0.0375, 0.373)}
SPEED, MEBIBYTES = 60.0, 1024.0


def rows() -> Iterator[Row]:
    """The whole command with its defaults, report included."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        command = [COMMAND, "slam", "--method", "graph", "--out", out]
        for name in ("aces", "intel"):  # The first also fills the cache of kernels.
            log, truth = (DATA / "radish" / f"{name}.{end}" for end in ("clf.bz2", "relations"))
            cost = run_measured([*command, log, "--truth", truth])
            yield _error_row(name, out)
        speed = float(np.ptp(read_trajectory(out).stamps)) / SECOND / cost.wall_seconds
        yield Row(
            "  its speed, whole command",
            f"{speed:.0f}x real time ({cost.cpu_seconds:.0f} CPU s), {cost.peak_mebibytes:.0f} MiB",
            "",
            f"{SPEED:.0f}x, under {MEBIBYTES:.0f} MiB",
            speed >= SPEED and cost.peak_mebibytes < MEBIBYTES,
        )


def _error_row(name: str, out: Path) -> Row:
    metrics = json.loads((out / "summary.json").read_text())["metrics"]
    travel, turn = metrics["translation_mean"], metrics["rotation_mean_degrees"]
    goal = "{} m, {} deg".format(*CARTOGRAPHER[name])
    is_met = travel <= CARTOGRAPHER[name][0] and turn <= CARTOGRAPHER[name][1]
    return Row(
        f"slam graph, {name}: relations error",
        f"{travel:.4f} m, {turn:.3f} deg",
        f"Cartographer {goal} (published)",
        goal,
        is_met and not metrics["relations_without_pose"],
    )
