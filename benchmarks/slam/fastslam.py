"""Grid FastSLAM on real logs, through the command and with the default settings."""

import json
import math
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import COMMAND, DATA, Cost, Row, run_measured
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.offline import metrics
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.slam import JOB
from estimation_nodes.readings import Transforms
from estimation_nodes.slam.settings import SlamSettings

RADISH = DATA / "radish"
MRPT = Path("/usr/share/mrpt")
SEEDS = 5


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from two_bags(folder)  # First, so that the timed runs find their kernels compiled.
        yield from intel(folder)
        found = relations(folder / "aces", "aces")[0]
        peer = "GMapping 0.056 m, 1.1 deg (not in this run)"
        yield Row(
            "aces: relations", described(found), peer, "0.05 m, 0.6 deg", within(found, 0.05, 0.6)
        )
        yield from against_mrpt(folder)


def slam(recording: Path, out: Path, *flags: object) -> Cost:
    return run_measured([COMMAND, "slam", recording, "--method", "fastslam", "--out", out, *flags])


def metrics_in(out: Path) -> dict[str, Any]:
    return json.loads((out / "summary.json").read_text())["metrics"]


def relations(out: Path, log: str, *flags: object) -> tuple[dict[str, Any], Cost]:
    cost = slam(RADISH / f"{log}.clf.bz2", out, "--truth", RADISH / f"{log}.relations", *flags)
    return metrics_in(out), cost


def described(found: dict[str, Any]) -> str:
    return f"{found['translation_mean']:.4f} m, {found['rotation_mean_degrees']:.2f} deg"


def within(found: dict[str, Any], metres: float, degrees: float) -> bool:
    close = found["translation_mean"] <= metres and found["rotation_mean_degrees"] <= degrees
    return close and not found["relations_without_pose"]


def intel(folder: Path) -> Iterator[Row]:
    first, one = relations(folder / "one", "intel", "--set", "threads=1")
    two = relations(folder / "two", "intel", "--set", "threads=2")[1]
    seeds = [first] + [
        relations(folder / "seed", "intel", "--seed", seed, "--no-report")[0]
        for seed in range(1, SEEDS)
    ]
    good = sum(within(each, 0.031, 0.8) for each in seeds)
    worst = max(seeds, key=lambda each: each["translation_mean"])
    yield Row(
        f"intel: relations, {SEEDS} seeds",
        f"{good} within the goal; worst {described(worst)}",
        "GMapping 0.041 m, 1.9 deg (not in this run)",
        "4 within 0.031 m, 0.8 deg",
        good >= 4,
    )
    yield Row(
        "intel: whole command with its report, 30 particles, one thread",
        f"{one.cpu_seconds:.1f} CPU s, {one.peak_mebibytes:.0f} MiB",
        "GMapping 87 CPU s, 155 MiB (not in this run)",
        "20 CPU s, 400 MiB",
        one.cpu_seconds <= 20 and one.peak_mebibytes <= 400,
    )
    same = all(
        (folder / "one" / name).read_bytes() == (folder / "two" / name).read_bytes()
        for name in ("trajectory.csv", "map.pgm")
    )
    gain = one.wall_seconds / two.wall_seconds
    yield Row(
        "intel: whole command, two threads against one",
        f"{gain:.2f}x ({two.wall_seconds:.1f} s, {two.cpu_seconds:.1f} CPU s), "
        + ("same bytes" if same else "other bytes"),
        goal="1.5x, same result",
        met=same and gain >= 1.5,
    )


def two_bags(folder: Path) -> Iterator[Row]:
    """Each bag is found in the other's map without a start pose.

    There is no truth. On the map's free space, the path must have the shape of the
    bag's own SLAM path. Each bag also leaves the other's map for a while, and must stay
    near the rough localiser that ran during both recordings. The first quarter is for the search.
    """
    bags = sorted((DATA / "birmingham_pioneer").glob("*.bag*"))
    for bag in bags:
        slam(bag, folder / bag.stem, "--no-report")
    for mapped, other in (bags, bags[::-1]):
        map_file, out = folder / mapped.stem / "map.yaml", folder / "found"
        run_measured([COMMAND, "localize", other, "--map", map_file, "--out", out, "--no-report"])
        found = read_trajectory(out)
        found = found.take(slice(len(found) // 4, None))
        own = metrics.interpolate(
            found.take(_on_free_space(found, map_file)), read_trajectory(folder / other.stem)
        )
        shape = _distances(own, metrics.alignment(own, planar=True))
        shared = metrics.interpolate(read_trajectory(folder / mapped.stem), recorded_path(mapped))
        placed = metrics.interpolate(found, recorded_path(other))
        place = _distances(placed, metrics.alignment(shared, planar=True))
        yield Row(
            f"birmingham: {other.stem} in the map of {mapped.stem}, last three quarters",
            f"{metrics.rms(shape):.3f} m RMS from its own SLAM path within the map, "
            f"median {np.median(place):.2f} m, at most {place.max():.2f} m from the recorded localiser",
            goal="localises (0.1 m RMS, median 0.5 m)",
            met=metrics.rms(shape) <= 0.1 and float(np.median(place)) <= 0.5,
        )


def _on_free_space(path: Trajectory, map_file: Path) -> np.ndarray:
    grid = read_map(map_file)
    columns, rows = (
        np.floor((path.positions[:, :2] - grid.origin[:2]) / grid.resolution).astype(int).T
    )
    inside = (
        (rows >= 0)
        & (rows < grid.cells.shape[0])
        & (columns >= 0)
        & (columns < grid.cells.shape[1])
    )
    return inside & (grid.cells[rows * inside, columns * inside] == 0)


def _distances(pairs: metrics.Pairs, motion: Any) -> np.ndarray:
    offsets = metrics.moved(pairs.estimate, *motion).positions - pairs.truth.positions
    return np.hypot(offsets[:, 0], offsets[:, 1])


def recorded_path(bag: Path) -> Trajectory:
    """The body by the bag's own map -> odom -> base_link."""
    correction, stamps, poses = None, [], []
    for _, _, reading in open_recording(bag).read(["/tf"]):
        assert isinstance(reading, Transforms)
        for each in reading.transforms:
            if each.frame == "map":
                correction = pose_to_planar(each.pose)
            elif each.frame == "odom" and correction:
                stamps.append(each.stamp)
                poses.append(compose(correction, pose_to_planar(each.pose)))
    return Trajectory.from_planar(stamps, poses)


def against_mrpt(folder: Path) -> Iterator[Row]:
    """On MRPT's sample log with its sample settings: rbpf-slam crashes on converted CARMEN logs."""
    what = "MRPT's sample loop, 30 particles"
    rawlog = next(MRPT.glob("datasets/*one_loop_only.rawlog"), None)
    if not (rawlog and shutil.which("rbpf-slam")):
        yield Row(what, "not run: install mrpt-apps")
        return
    shutil.copy(rawlog, folder / "loop.rawlog")
    text = (MRPT / "config_files/rbpf-slam/gridmapping_RBPF_grid_ICPbased_malaga.ini").read_text(
        "latin-1"
    )
    changes = {"rawlog_file": "loop.rawlog", "logOutput_dir": "mrpt", "sampleSize": 30}
    quiet = ("LOG_FREQUENCY", "SAVE_MAP_IMAGES", "SAVE_3D_SCENE", "SHOW_PROGRESS_IN_WINDOW")
    for key, value in (changes | dict.fromkeys(quiet, 0)).items():
        text = re.sub(rf"(?m)^\s*{key}\s*=.*", f"{key}={value}", text)
    (folder / "loop.ini").write_text(text, "latin-1")
    peer = run_measured(["sh", "-c", "exec rbpf-slam loop.ini < /dev/null"], cwd=folder)
    peer_end = np.loadtxt(folder / "mrpt/log_estimated_path.txt", comments="%")[-1, 1:3]

    (folder / "loop.clf").write_text(as_carmen(folder / "loop.rawlog"))
    alike = {"delta": 0.07, "linearUpdate": 1.2, "angularUpdate": math.radians(35), "maxUrange": 35}
    settings = SlamSettings.from_parameters(alike | {"method": "fastslam", "threads": 1})
    for _ in range(2):  # The first pass loads the kernels.
        start = time.process_time()
        result = JOB.run(open_recording(folder / "loop.clf"), settings, RunOptions(details=False))
        seconds = time.process_time() - start
    assert result.trajectory is not None
    apart = np.linalg.norm(result.trajectory.positions[-1, :2] - peer_end)
    yield Row(
        f"{what}, same cells, range and update rule",
        f"{seconds:.1f} CPU s after start-up ({peer.cpu_seconds / seconds:.1f}x); "
        f"ends {apart:.2f} m from the peer",
        f"rbpf-slam {peer.cpu_seconds:.1f} CPU s",
    )


def as_carmen(rawlog: Path) -> str:
    """The scans and odometry that `rawlog-edit --describe` prints, as FLASER lines."""
    command = ["rawlog-edit", "-q", "--describe", "-i", str(rawlog)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    robot, lines = (0.0, 0.0, 0.0), []
    for entry in text.split("\n---\n"):
        if step := re.search(r"increment reading: \((.*),(.*),(.*)deg\)", entry):
            robot = compose(robot, (float(step[1]), float(step[2]), math.radians(float(step[3]))))
        elif scan := re.search(
            r"(?s)time_t\): (\S+).*roll\)=\((.*?),.*scan values: \[(.*?)\].*valid", entry
        ):
            ranges, poses = scan[3].split(), (*compose(robot, (float(scan[2]), 0.0, 0.0)), *robot)
            lines.append(
                " ".join(map(str, ("FLASER", len(ranges), *ranges, *poses, scan[1], "-", 0)))
            )
    return "\n".join(lines) + "\n"
