"""`optimize` on the public pose graphs, beside GTSAM's optimiser from each file's own start."""

import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np

from benchmarks.harness import COMMAND, DATA, Row, duration, run_measured
from estimation_nodes.formats.files import open_text
from estimation_nodes.formats.g2o import read_g2o
from estimation_nodes.slam.posegraph import PoseGraph, optimize

LISTED_CHI2 = {"intel": 45.005, "MIT": 770.66, "manhattan": 3549.04}


def rows() -> Iterator[Row]:
    """Both results are measured by g2o's chi2."""
    with tempfile.TemporaryDirectory() as folder:
        for path in sorted((DATA / "pose_graphs").glob("*.g2o.xz")):
            name, out = path.name.removesuffix(".g2o.xz"), Path(folder) / "out"
            cost = run_measured([COMMAND, "optimize", path, "--out", out, "--no-report"])
            chi2 = json.loads((out / "summary.json").read_text())["chi2"]
            peer, seconds = _gtsam(path, Path(folder) / "plain.g2o")
            goal = 1.001 * LISTED_CHI2[name] if name in LISTED_CHI2 else peer
            yield Row(
                f"optimize {name}: chi2",
                f"{chi2:.7g} (whole command {duration(cost.wall_seconds)})",
                f"GTSAM {peer:.7g} (solving {duration(seconds)})",
                f"at most {goal:.7g}",
                chi2 <= goal,
            )


def _gtsam(path: Path, plain: Path) -> tuple[float, float]:
    """The chi2 that Levenberg-Marquardt reaches, and its time in seconds."""
    graph = read_g2o(path)
    with open_text(path) as file:
        plain.write_text(file.read())
    factors, start = gtsam.readG2o(str(plain), graph.dimension == 3)
    first = int(graph.ids[0])
    if graph.dimension == 2:
        factors.add(gtsam.NonlinearEqualityPose2(first, start.atPose2(first)))
    else:
        factors.add(gtsam.NonlinearEqualityPose3(first, start.atPose3(first)))
    began = time.perf_counter()
    values = gtsam.LevenbergMarquardtOptimizer(factors, start).optimize()
    seconds = time.perf_counter() - began
    return optimize(_with_values(graph, values), max_iterations=0).initial_chi2, seconds


def _with_values(graph: PoseGraph, values: gtsam.Values) -> PoseGraph:
    if graph.dimension == 2:
        return replace(graph, poses=gtsam.utilities.extractPose2(values))
    poses = [values.atPose3(key) for key in graph.ids.tolist()]
    rows = [[*pose.translation(), *pose.rotation().toQuaternion().coeffs()] for pose in poses]
    return replace(graph, poses=np.array(rows))
