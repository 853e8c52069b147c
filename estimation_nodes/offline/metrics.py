"""How far an estimated path is from the true one. The definitions are those of evo."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.trajectory import Trajectory

# A two-dimensional Gaussian has 95 % of its mass within this squared Mahalanobis distance.
ELLIPSE_95 = -2.0 * np.log(0.05)


@dataclass(frozen=True)
class Pairs:
    """An estimate and the truth at the same times."""

    estimate: Trajectory
    truth: Trajectory

    @property
    def offsets(self) -> FloatArray:
        """(n, 3) estimated minus true position, in metres."""
        return self.estimate.positions - self.truth.positions


def associate(estimate: Trajectory, truth: Trajectory, max_gap: float = 0.01) -> Pairs:
    """Pair each pose of the shorter path with the other's nearest in time, within `max_gap` s."""
    if len(estimate) <= len(truth):
        own, true = _nearest(estimate.stamps, truth.stamps, max_gap)
    else:
        true, own = _nearest(truth.stamps, estimate.stamps, max_gap)
    if not len(own):
        raise InputError(
            f"no stamps of estimate ({_span(estimate)}) and truth ({_span(truth)}) "
            f"lie within {max_gap:g} s of each other"
        )
    return Pairs(estimate.take(own), truth.take(true))


def interpolate(estimate: Trajectory, truth: Trajectory) -> Pairs:
    """Pair each pose of the sparser path with the other's, whose position is interpolated."""
    truth_is_sparse = _period(truth) >= _period(estimate)
    dense = estimate if truth_is_sparse else truth
    dense = dense.take(np.argsort(dense.stamps, kind="stable"))
    sparse = truth if truth_is_sparse else estimate
    rows, nearest = _nearest(sparse.stamps, dense.stamps, max(0.01, _period(dense)))
    if not len(rows):
        return associate(estimate, truth)
    kept, matched = sparse.take(rows), dense.take(nearest)
    for axis in range(3):
        times, known = kept.stamps - dense.stamps[0], dense.stamps - dense.stamps[0]
        matched.poses[:, axis] = np.interp(times, known, dense.poses[:, axis])
    return Pairs(matched, kept) if truth_is_sparse else Pairs(kept, matched)


def alignment(pairs: Pairs, planar: bool = False) -> tuple[FloatArray, FloatArray]:
    """The rotation (3, 3) and shift (3,) that bring the estimate nearest to the truth (Umeyama).

    With `planar`, the rotation is about the vertical.
    """
    own, true = pairs.estimate.positions, pairs.truth.positions
    size = 2 if planar else 3
    spread = (true - true.mean(axis=0))[:, :size].T @ (own - own.mean(axis=0))[:, :size]
    left, _, right = np.linalg.svd(spread)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    rotation = np.eye(3)
    rotation[:size, :size] = left @ right
    return rotation, true.mean(axis=0) - rotation @ own.mean(axis=0)


def moved(trajectory: Trajectory, rotation: FloatArray, shift: FloatArray) -> Trajectory:
    """The path after a rigid motion. Its covariances turn with it."""
    orientations = Rotation.from_matrix(rotation) * Rotation.from_quat(trajectory.poses[:, 3:])
    poses = np.hstack([trajectory.positions @ rotation.T + shift, orientations.as_quat()])
    covariances = trajectory.covariances
    if covariances is not None:
        turn = np.eye(3)
        turn[:2, :2] = rotation[:2, :2]
        covariances = turn @ covariances @ turn.T
    return Trajectory(trajectory.stamps, poses, covariances, trajectory.frame)


def aligned(pairs: Pairs, planar: bool = False) -> Pairs:
    """The pairs after the best rigid motion of the estimate."""
    return Pairs(moved(pairs.estimate, *alignment(pairs, planar)), pairs.truth)


def absolute_errors(pairs: Pairs) -> tuple[FloatArray, FloatArray]:
    """(n,) distances in metres and (n,) angles in degrees between the paired poses."""
    own, true = _rotations(pairs.estimate), _rotations(pairs.truth)
    return np.linalg.norm(pairs.offsets, axis=1), np.degrees((true.inv() * own).magnitude())


def relative_errors(pairs: Pairs, delta: int = 1) -> tuple[FloatArray, FloatArray]:
    """Errors in metres and degrees of the motion over each stretch of `delta` paired poses."""
    own_shift, own_turn = _steps(pairs.estimate.take(slice(None, None, delta)))
    true_shift, true_turn = _steps(pairs.truth.take(slice(None, None, delta)))
    angles = (true_turn.inv() * own_turn).magnitude()
    return np.linalg.norm(own_shift - true_shift, axis=1), np.degrees(angles)


def position_nees(pairs: Pairs) -> FloatArray | None:
    """(n,) squared Mahalanobis distances of the horizontal error; 2 on average if it is honest."""
    if pairs.estimate.covariances is None:
        return None
    dx, dy = pairs.offsets[:, :2].T
    covariances = pairs.estimate.covariances
    xx, xy, yy = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    determinant = xx * yy - xy**2
    if not (valid := (determinant > 0) & (xx > 0)).any():
        return None
    squares = yy * dx**2 - 2 * xy * dx * dy + xx * dy**2
    # A covariance that is not positive claims a certainty that no error meets.
    return np.divide(squares, determinant, out=np.full(len(dx), np.inf), where=valid)


def consistency(pairs: Pairs) -> dict[str, float]:
    """The share of true positions inside the stated 95 % ellipse, and the mean NEES."""
    nees = position_nees(pairs)
    if nees is None:
        return {}
    mean = float(np.mean(nees[np.isfinite(nees)]))
    return {"coverage_95": float(np.mean(nees <= ELLIPSE_95)), "nees": mean}


def statistics(errors: FloatArray) -> dict[str, float]:
    """RMS, mean, median and maximum."""
    return {
        "rmse": rms(errors),
        "mean": float(np.mean(errors)),
        "median": float(np.median(errors)),
        "max": float(np.max(errors)),
    }


def rms(errors: FloatArray) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))


def pose_errors(pairs: Pairs, delta: int = 1) -> dict[str, Any]:
    """Absolute error with and without alignment, and relative error."""
    errors = {"ape": absolute_errors(pairs), "ape_aligned": absolute_errors(aligned(pairs))}
    if len(pairs.truth) > delta:
        errors["rpe"] = relative_errors(pairs, delta)
    scores: dict[str, Any] = {"pairs": len(pairs.truth)}
    for name, (distances, angles) in errors.items():
        scores[name] = statistics(distances)
        scores[f"{name}_degrees"] = statistics(angles)
    scores["horizontal_rmse"] = rms(np.linalg.norm(pairs.offsets[:, :2], axis=1))
    return scores


def _nearest(wanted: IntArray, stamps: IntArray, max_gap: float) -> tuple[IntArray, IntArray]:
    """Indices into `wanted`, and of the nearest of `stamps` for each. A tie takes the earlier."""
    if not len(stamps):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    order = np.argsort(stamps, kind="stable")
    ordered = stamps[order]
    after = np.searchsorted(ordered, wanted, side="right").clip(max=len(ordered) - 1)
    before = (after - 1).clip(min=0)
    later_is_nearer = np.abs(ordered[after] - wanted) < np.abs(wanted - ordered[before])
    nearest = np.where(later_is_nearer, after, before)
    rows = np.flatnonzero(np.abs(ordered[nearest] - wanted) <= max_gap * 1e9)
    return rows, order[nearest[rows]]


def _period(trajectory: Trajectory) -> float:
    steps: FloatArray = np.diff(np.unique(trajectory.stamps)).astype(np.float64) / 1e9
    return float(np.median(steps)) if len(steps) else 0.0


def _span(trajectory: Trajectory) -> str:
    if not len(trajectory):
        return "empty"
    return f"{trajectory.stamps.min() / 1e9:.3f} to {trajectory.stamps.max() / 1e9:.3f} s"


def _rotations(trajectory: Trajectory) -> Any:
    return Rotation.from_quat(trajectory.poses[:, 3:])


def _steps(trajectory: Trajectory) -> tuple[FloatArray, Any]:
    rotations = _rotations(trajectory)
    back = rotations[:-1].inv()
    return back.apply(np.diff(trajectory.positions, axis=0)), back * rotations[1:]
