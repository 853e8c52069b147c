"""Tracking, global start and kidnapping on real recordings, all with the default settings."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, DATA, Row, run_measured
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import Record
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.geometry.se2 import between, compose, invert
from estimation_nodes.geometry.se3 import planar_to_pose, pose_to_planar
from estimation_nodes.localization import Localization, Localizer, LocalizerSettings
from estimation_nodes.offline.metrics import associate, consistency, rms
from estimation_nodes.readings import Pose, Scan, Transforms

INTEL = DATA / "radish"
OLIN = DATA / "olin_mac"
# The first and last poses that the recording's description gives for each map.
OLIN_POSES = {
    "9_23": ((6.43, -8.86, 1.70), (8.15, -14.71)),
    "final": ((6.87, -8.38, 1.78), (9.04, -13.99)),
}
SEEDS = 20


def rows() -> Iterator[Row]:
    intel = Intel()
    yield from tracking(intel.reference)
    yield global_start(intel)
    yield from kidnapping(intel)
    yield from displaced_start()


def localize(recording: Path, map_file: Path, start: Sequence[float]) -> tuple[Trajectory, float]:
    """The command's trajectory, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "out"
        flags = ["--map", map_file, "--initial-pose", *start, "--out", out, "--no-report"]
        cost = run_measured([COMMAND, "localize", recording, *flags])
        return read_trajectory(out / "trajectory.csv"), cost.cpu_seconds


def tracking(reference: Trajectory) -> Iterator[Row]:
    path, seconds = localize(INTEL / "intel.clf.bz2", INTEL / "intel_map.yaml", (0, 0, 0))
    pairs = associate(path, reference)
    error = rms(np.linalg.norm(pairs.estimate.positions - pairs.truth.positions, axis=1))
    peer = "AMCL 0.17 m (not in this run)"
    yield Row("intel, from 0 0 0: RMS error", f"{error:.3f} m", peer, "0.08 m", error <= 0.08)
    coverage = consistency(pairs)["coverage_95"]
    yield Row("intel: reference inside the 95 % ellipse", f"{100 * coverage:.0f} %")
    yield Row(f"intel: whole command, {len(path)} scans", f"{seconds:.1f} CPU s")


class Intel:
    """The log, decoded once, to be replayed between any two poses of the reference."""

    def __init__(self) -> None:
        self.grid = read_map(INTEL / "intel_map.yaml")
        self.reference = read_trajectory(INTEL / "intel_reference.tum")
        recording = open_recording(INTEL / "intel.clf.bz2")
        self._mount, *self._records = recording.read(["/tf_static", "/tf", "/scan"])
        self._stamps = np.array([reading.stamp for _, _, reading in self._records])
        steps = np.linalg.norm(np.diff(self.reference.positions, axis=0), axis=1)
        self._travel = np.concatenate([[0.0], np.cumsum(steps)])

    def stretch(self, first: int, metres: float) -> tuple[list[Record], int]:
        """From the reference pose `first` to the last within `metres` of travel, and its index."""
        last = int(np.searchsorted(self._travel, self._travel[first] + metres)) - 1
        start, stop = (
            np.argmin(abs(self._stamps - self.reference.stamps[k])) for k in (first, last)
        )
        return self._records[start : stop + 2], last

    def localizer(self, seed: int) -> Localizer:
        parameters = {"base_frame_id": "base_link", "global_start": True, "random_seed": seed}
        localizer = Localizer(LocalizerSettings.from_parameters(parameters), self.grid)
        localizer.add(self._mount[0], self._mount[2])
        return localizer

    def error(self, estimate: Localization, index: int) -> float:
        return math.dist(estimate.pose[:2], self.reference.positions[index, :2])


def feed(localizer: Localizer, records: list[Record]) -> list[Localization]:
    return [each for topic, _, reading in records for each in localizer.add(topic, reading)]


def global_start(intel: Intel) -> Row:
    found = 0
    for seed in range(SEEDS):
        records, last = intel.stretch(seed * (len(intel.reference) - 50) // SEEDS, 15.0)
        found += intel.error(feed(intel.localizer(seed), records)[-1], last) < 0.5
    what = "intel, global start: within 0.5 m after 15 m"
    return Row(what, f"{found} of {SEEDS}", goal=f"19 of {SEEDS}", met=found >= 19)


def kidnapping(intel: Intel) -> Iterator[Row]:
    flagged = recovered = 0
    places = len(intel.reference) - 50
    for seed in range(SEEDS):
        first = seed * places // SEEDS
        before, _ = intel.stretch(first, 3.0)
        after, last = intel.stretch((first + 300 + 17 * seed) % places, 8.0)
        localizer = intel.localizer(seed)
        localizer.set_pose(Pose(0, "map", tuple(intel.reference.poses[first]), np.zeros(36)))
        feed(localizer, before)
        estimates = feed(localizer, continuing(before, after))
        flagged += any(each.lost for each in [each for each in estimates if each.updated][:5])
        recovered += intel.error(estimates[-1], last) < 0.5
    for what, count in (("flagged within 5 updates", flagged), ("recovered within 8 m", recovered)):
        yield Row(
            f"intel, kidnap: {what}", f"{count} of {SEEDS}", "", f"18 of {SEEDS}", count >= 18
        )


def continuing(before: list[Record], after: list[Record]) -> list[Record]:
    """`after`, with its stamps and odometry moved on so that they show nothing of the jump."""
    end, start = before[-2][2], after[0][2]
    assert isinstance(end, Transforms) and isinstance(start, Transforms)
    there, here = (pose_to_planar(each.transforms[0].pose) for each in (end, start))
    shift, delay = between(invert(there), invert(here)), end.stamp - start.stamp + 200_000_000
    moved: list[Record] = []
    for topic, arrival, reading in after:
        reading = replace(reading, stamp=reading.stamp + delay)
        if not isinstance(reading, Scan):
            assert isinstance(reading, Transforms)
            pose = planar_to_pose(compose(shift, pose_to_planar(reading.transforms[0].pose)))
            reading.transforms = [replace(reading.transforms[0], stamp=reading.stamp, pose=pose)]
        moved.append((topic, arrival, reading))
    return moved


def displaced_start() -> Iterator[Row]:
    for name, ((x, y, yaw), end) in OLIN_POSES.items():
        misses = []
        for dx, dy in ((0.5, 0.0), (0.0, -0.5)):
            map_file = OLIN / f"mac_1st_floor_{name}.yaml"
            path, _ = localize(OLIN / "macfirst_floor_take_2", map_file, (x + dx, y + dy, yaw))
            misses.append(math.dist(path.positions[-1, :2], end))
        what = f"olin_mac, map {name}, start 0.5 m off: error at the end"
        yield Row(what, f"{max(misses):.3f} m", goal="0.15 m", met=max(misses) <= 0.15)
