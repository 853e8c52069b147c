"""Incremental optimisation with GTSAM's iSAM2. Arrays in, arrays out."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.errors import MissingDependencyError, NumericalError
from estimation_nodes.slam.graph.keyframes import EdgeKind

# In standard deviations. A motion edge gives way later than a closure that contradicts it.
_ROBUST_SCALE, _MOTION_SCALE = 2.0, 6.0
_HELD = np.array([1e-3, 1e-3, 1e-4])
_LOOSE = np.array([1e3, 1e3, 3.0])


def require_gtsam() -> None:
    """Raise `MissingDependencyError` if GTSAM is not installed."""
    if importlib.util.find_spec("gtsam") is None:
        raise MissingDependencyError("graph SLAM needs GTSAM: pip install gtsam")


class Smoother:
    """Holds one factor graph. Poses are numbered from 0 in the order in which they are added."""

    def __init__(self) -> None:
        require_gtsam()
        import gtsam

        self._gtsam = gtsam
        cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(_ROBUST_SCALE)
        # A confirmed closure starts far from its optimum, where only a convex loss still pulls.
        huber = gtsam.noiseModel.mEstimator.Huber.Create(_ROBUST_SCALE)
        motion = gtsam.noiseModel.mEstimator.Huber.Create(_MOTION_SCALE)
        self._losses = {
            EdgeKind.MOTION: motion,
            EdgeKind.CLOSURE: cauchy,
            EdgeKind.CONFIRMED: huber,
        }
        self.restart(True)

    def restart(self, hold_first: bool) -> None:
        """Forget all. The first pose will be held, or else left for the fixes to place."""
        parameters = self._gtsam.ISAM2Params()
        parameters.setRelinearizeThreshold(0.03)
        parameters.relinearizeSkip = 1
        # Cholesky breaks down on long chains and on the loose first pose.
        parameters.setFactorization("QR")
        self._isam = self._gtsam.ISAM2(parameters)
        self._count, self._first_sigmas = 0, _HELD if hold_first else _LOOSE

    def extend(self, poses: FloatArray, edges: AnyArray, fixes: AnyArray, steps: int) -> FloatArray:
        """Add first guesses (k, 3), `EDGE`s, and `FIX`es without lever. Returns all poses."""
        gtsam = self._gtsam
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for pose in poses.tolist():
            values.insert(self._count, gtsam.Pose2(*pose))
            if not self._count:
                noise = gtsam.noiseModel.Diagonal.Sigmas(self._first_sigmas)
                factors.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(*pose), noise))
            self._count += 1
        for first, second, kind, measurement, information in edges.tolist():
            noise = self._noise(information, EdgeKind(kind))
            factors.add(gtsam.BetweenFactorPose2(first, second, gtsam.Pose2(*measurement), noise))
        for keyframe, _, position, information in fixes.tolist():
            noise = self._noise(information, EdgeKind.CLOSURE)
            factors.add(gtsam.PoseTranslationPrior2D(keyframe, gtsam.Pose2(*position, 0.0), noise))
        with _clear_errors():
            self._isam.update(factors, values)
            for _ in range(steps - 1):
                if not self._isam.update().getVariablesRelinearized():
                    break
            return _finite(gtsam.utilities.extractPose2(self._isam.calculateEstimate()))

    def covariances(self, keyframes: IntArray) -> FloatArray:
        """(k, 3, 3), each in its pose's own axes."""
        with _clear_errors():
            return _finite(np.array([*map(self._isam.marginalCovariance, keyframes.tolist())]))

    def _noise(self, information: FloatArray, kind: EdgeKind) -> Any:
        models = self._gtsam.noiseModel
        return models.Robust.Create(self._losses[kind], models.Gaussian.Information(information))


@contextmanager
def _clear_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise NumericalError(f"GTSAM says '{' '.join(str(error).split()[:12])}'") from None


def _finite(values: FloatArray) -> FloatArray:
    if not np.isfinite(values).all():
        raise NumericalError("GTSAM's result is not finite")
    return values
