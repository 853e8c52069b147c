"""Scoring a replay's trajectory against the truth that the user names."""

from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.offline import metrics
from estimation_nodes.offline.plots import error_plot, path_plot
from estimation_nodes.offline.sections import Section
from estimation_nodes.readings import Odometry, Pose


def load_trajectory(source: str, recording: Recording | None = None) -> Trajectory:
    """A trajectory from a file or result folder, or else from that topic of `recording`."""
    topic = recording.find(source) if recording and not Path(source).is_file() else None
    if recording and topic:
        return trajectory_on(recording, topic)
    if recording and not Path(source).exists():
        raise InputError(f"'{source}' is neither a file nor a topic of {recording.name}")
    return read_trajectory(source)


def trajectory_on(recording: Recording, topic: str) -> Trajectory:
    """The valid poses on a topic of odometry or poses, in stamp order."""
    if topic not in recording.topics_of(Odometry, Pose):
        others = ", ".join(recording.topics_of(Odometry, Pose)) or "none"
        raise InputError(f"{recording.name} has no poses on '{topic}'; topics with poses: {others}")
    readings = (reading for _, _, reading in recording.read([topic]))
    path = Trajectory.from_estimates(each for each in readings if isinstance(each, Odometry | Pose))
    valid = np.flatnonzero(np.isfinite(path.poses).all(axis=1) & path.poses[:, 3:].any(axis=1))
    return path.take(valid[np.argsort(path.stamps[valid], kind="stable")])


def score_trajectory(
    estimate: Trajectory | None, truth: Trajectory, align: bool
) -> tuple[dict[str, Any], list[Section]]:
    """Horizontal errors at the stamps of the sparser path, and their plots.

    `error` is the RMS in metres: after a planar alignment if `align`, and else as the paths stand.
    """
    if estimate is None:
        raise InputError("there is no trajectory to compare with the truth")
    pairs = metrics.interpolate(estimate, truth)
    motion = metrics.alignment(pairs, planar=True)
    fitted = metrics.Pairs(metrics.moved(pairs.estimate, *motion), pairs.truth)
    raw, best = (np.linalg.norm(each.offsets[:, :2], axis=1) for each in (pairs, fitted))
    if align:
        pairs, estimate = fitted, metrics.moved(estimate, *motion)
    scores = {
        "error": metrics.rms(best if align else raw),
        "horizontal_rmse": metrics.rms(raw),
        "horizontal_rmse_aligned": metrics.rms(best),
        "horizontal_max": float((best if align else raw).max()),
        "pairs": len(raw),
        **metrics.consistency(pairs),
    }
    title = "Path and truth" + ", aligned" * align
    return scores, [path_plot({"estimate": estimate}, truth, title), error_plot(pairs)]
