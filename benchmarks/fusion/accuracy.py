"""Errors on public recordings, with no configuration. robot_localization's figures are stored."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import DATA, Row, support
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.trajectory_files import read_trajectory

runs = support("fusion_runs")


def _nclt() -> Iterator[Row]:
    ratios, coverages = [], []
    for name, (peer, peer_coverage) in runs.NCLT_PEER.items():
        bag = open_recording(DATA / "nclt" / name / "bag")
        recording = MemoryRecording(name, bag.read(list(bag.topics)))
        truth = read_trajectory(DATA / "nclt" / name / "truth.tum")
        causal, smoothed = (
            runs.score(runs.fuse(recording, smooth, datum=runs.NCLT_DATUM).trajectory, truth)
            for smooth in (False, True)
        )
        ratios.append(causal["error"] / peer)
        coverages.append(causal["coverage_95"])
        yield Row(
            f"nclt {name}: RMS error (inside 95 %)",
            f"{causal['error']:.2f} m, {ratios[-1]:.2f}x ({coverages[-1]:.0%})",
            f"robot_localization {peer} m ({peer_coverage:.0%})",
            "at most 0.85x",
            ratios[-1] <= 0.85,
        )
        yield Row(
            f"nclt {name}: smoothed",
            f"{smoothed['error']:.2f} m ({smoothed['coverage_95']:.0%})",
            goal="below the causal error",
            met=smoothed["error"] < causal["error"],
        )
    ratio, coverage = math.prod(ratios) ** (1 / len(ratios)), float(np.mean(coverages))
    yield Row("nclt: geometric mean", f"{ratio:.2f}x", goal="at most 0.70x", met=ratio <= 0.7)
    honest = 0.85 <= coverage <= 0.99
    yield Row(
        "nclt: truth inside the 95 % ellipse", f"{coverage:.1%}", "25 %", "85 to 99 %", honest
    )


def _comma() -> Iterator[Row]:
    for wheels in (True, False):
        label = "comma2k19" if wheels else "comma2k19 without wheels"
        recording, truth, raw, datum = runs.comma(DATA, wheels)
        ours = runs.score(runs.fuse(recording, datum=datum).trajectory, truth)["error"]
        peer = runs.score(raw, truth)["error"]
        goal = ("no worse", ours <= peer) if wheels else ("", None)
        yield Row(f"{label}: RMS error", f"{ours:.2f} m", f"raw fixes {peer:.2f} m", *goal)
        errors = [runs.comma_outage_error(DATA, start, wheels) for start in (10, 20, 30, 40, 49)]
        goal = ("within 3 m", max(errors) <= 3.0) if wheels else ("", None)
        text = ", ".join(f"{error:.1f}" for error in errors) + " m"
        yield Row(f"{label}: after 10 s without GPS, five times", text, "", *goal)


def _wifibot() -> Iterator[Row]:
    errors = []
    for run in range(1, 6):
        recording, truth, reckoned = runs.wifibot(DATA, run)
        paths = runs.fuse(recording).trajectory, reckoned
        errors.append([runs.score(path, truth)["error"] for path in paths])
    ours, peer = np.array(errors).T
    ours_text, peer_text = (
        ", ".join(f"{error:.3f}" for error in each) + f"; mean {each.mean():.3f} m"
        for each in (ours, peer)
    )
    met = bool(ours.mean() <= peer.mean())
    yield Row("wifibot: RMS errors", ours_text, f"dead reckoning {peer_text}", "no worse", met)


def rows() -> Iterator[Row]:
    yield from _nclt()
    yield from _comma()
    yield from _wifibot()
