"""Landmark SLAM on the public runs, and how FastSLAM's step grows with its map."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, DATA, Row, duration, run_measured
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.landmarks import replayed
from estimation_nodes.readings import SECOND, Odometry, Sightings, Transform
from estimation_nodes.slam.landmarks import LandmarkSettings, LandmarkSlam
from estimation_nodes.slam.landmarks.settings import METHODS

# The sensor's place on the body, which is also what the truth follows.
MOUNTS = {"mrclam6_robot1": None, "mrclam6_robot3": None, "victoria_park": (3.78, 0.5)}
INDOOR_GOALS = {"ekf": 0.20, "fastslam": 0.20, "graph": 0.10}
PARK_GOAL, PARK_SPEED = 2.8, 200.0


def rows() -> Iterator[Row]:
    """Errors are RMS after a rigid alignment, at every stamp of the truth."""
    with tempfile.TemporaryDirectory() as folder:
        for method in METHODS:
            _command("mrclam6_robot1", method, Path(folder))  # Fills the cache of kernels.
        for name in MOUNTS:
            for method in METHODS:
                yield from _command_rows(name, method, Path(folder))
            yield from _replay_rows(name)
    for ids in (True, False):
        yield _scaling_row(ids)


def _command(name: str, method: str, out: Path) -> float:
    mount = MOUNTS[name]
    flags = ["--static-tf", "base_link", "laser", *mount, 0, 0, 0, 0] if mount else []
    command = [COMMAND, "landmarks", DATA / "landmarks" / name, "--method", method]
    return run_measured([*command, "--out", out, "--no-report", *flags]).wall_seconds


def _command_rows(name: str, method: str, out: Path) -> Iterator[Row]:
    seconds = _command(name, method, out)
    path = read_trajectory(out / "trajectory.tum")
    error, goal = _error(path, name), PARK_GOAL if MOUNTS[name] else INDOOR_GOALS[method]
    yield Row(f"landmarks {method}, {name}", f"{error:.3f} m", "", f"{goal} m", error <= goal)
    if MOUNTS[name]:
        speed = np.ptp(path.stamps) / SECOND / seconds
        ours, aim = f"{speed:.0f}x real time", f"{PARK_SPEED:.0f}x"
        yield Row("  its speed, whole command", ours, "", aim, bool(speed >= PARK_SPEED))


def _replay_rows(name: str) -> Iterator[Row]:
    """What the robot knew at the time, and the speed without starting, reading and writing."""
    opened, mount = open_recording(DATA / "landmarks" / name), MOUNTS[name]
    recording = MemoryRecording(name, opened.read(list(opened.topics)))
    links = [Transform(0, "base_link", "laser", planar_to_pose((*mount, 0.0)))] if mount else []
    for method in METHODS[:2]:
        settings = LandmarkSettings(
            method=method, odom_topic="odometry", sightings_topic="sightings"
        )
        start = time.perf_counter()
        slam = replayed(recording, settings, RunOptions(links))
        seconds, path = time.perf_counter() - start, Trajectory.from_planar(*slam.online_estimate())
        speed = f", {np.ptp(path.stamps) / SECOND / seconds:.0f}x real time" if mount else ""
        yield Row(f"landmarks {method}, {name}, online", f"{_error(path, name):.3f} m{speed}")


def _error(path: Trajectory, name: str) -> float:
    truth = read_trajectory(DATA / "landmarks" / name / "truth.tum")
    sensor = path.positions[:, :2] @ [1, 1j] + complex(*MOUNTS[name] or ()) * np.exp(1j * path.yaws)
    ours, true = np.interp(truth.stamps, path.stamps, sensor), truth.positions[:, :2] @ [1, 1j]
    ours, true = ours - ours.mean(), true - true.mean()
    return float(
        np.sqrt(np.mean(abs(ours * np.exp(1j * np.angle(np.vdot(ours, true))) - true) ** 2))
    )


def _scaling_row(ids: bool) -> Row:
    """Both maps are made by driving. The timed steps take turns, and include collecting garbage."""
    drives = [_ring_road(100, ids), _ring_road(10_000, ids)]
    for drive, steps in zip(drives, (600, 10_000 // 2 - 520), strict=True):
        for _ in range(steps):
            next(drive)
    seconds, sizes = [0.0, 0.0], [0, 0]
    for _ in range(10):
        for index, drive in enumerate(drives):
            timed = [next(drive) for _ in range(50)]
            seconds[index] += sum(each for each, _ in timed) / 500
            sizes[index] = len(timed[0][1].landmarks())
    ratio = seconds[1] / seconds[0]
    return Row(
        f"FastSLAM step on {sizes[1]} landmarks, {'with' if ids else 'no'} identities",
        f"{duration(seconds[1])} ({ratio:.2f}x)",
        f"on {sizes[0]}: {duration(seconds[0])}",
        "at most 3x",
        ratio <= 3.0 and sizes[1] >= 9900,
    )


def _ring_road(count: int, ids: bool) -> Iterator[tuple[float, LandmarkSlam]]:
    """Drives 2 m a step along a ring with one landmark a metre. Yields each step's time."""
    random, radius, zeros = np.random.default_rng(0), count / (2 * np.pi), np.zeros(36)
    sides = np.array([-6.0, 2.0, -2.0, 6.0])[np.arange(count) % 4]
    places = (radius + sides + random.uniform(-0.5, 0.5, count)) * np.exp(
        1j * np.arange(count) / radius
    )
    slam, wheels, heading = LandmarkSlam(LandmarkSettings(method="fastslam")), 0j, 0.0
    for step in range(10**9):
        angle, stamp = 2.0 * step / radius, step * SECOND // 5
        near = np.arange(2 * step - 10, 2 * step + 10) % count
        local = (places[near] * np.exp(-1j * angle) - radius) / 1j
        ranges = abs(local) + random.normal(0.0, 0.05, len(near))
        bearings = np.angle(local) + random.normal(0.0, 0.01, len(near))
        pose = planar_to_pose((wheels.real, wheels.imag, heading))
        start = time.perf_counter()
        slam.add("odom", Odometry(stamp, "odom", "base_link", pose, zeros, (0.0,) * 6, zeros))
        slam.add("seen", Sightings(stamp, "base_link", ranges, bearings, near if ids else None))
        yield time.perf_counter() - start, slam
        turn = 2.0 / radius + random.normal(0.0, 0.005)
        wheels += random.normal(2.0, 0.04) * np.exp(1j * (heading + turn / 2))
        heading += turn
