"""The poses of a finished run, each improved by the scans that came after it."""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.filters.kernels.kalman import smooth_step
from estimation_nodes.geometry.se2 import between, wrap_angle
from estimation_nodes.localization.refinement import predict
from estimation_nodes.models.odometry_motion import Alphas

# The next pose is no continuation of this one beyond this squared Mahalanobis distance.
_BREAK = 50.0


def smooth_path(
    poses: FloatArray,
    covariances: FloatArray,
    odometry: FloatArray,
    lost: BoolArray,
    alphas: Alphas,
) -> tuple[FloatArray, FloatArray]:
    """A Rauch-Tung-Striebel pass over `poses` (n, 3) with `covariances` (n, 3, 3).

    `odometry` (n, 3) links them. Poses marked in `lost` (n,) are not believed: they follow the
    odometry back from where the robot was found again, if it was.
    """
    poses, covariances = poses.copy(), covariances.copy()
    found = np.flatnonzero(~lost)
    transition, certain = np.eye(3), np.zeros((3, 3))
    for index in range(found[-1] - 1 if len(found) else -1, -1, -1):
        pose, covariance = poses[index], covariances[index]
        step = between(tuple(odometry[index]), tuple(odometry[index + 1]))
        if lost[index]:
            back = between(step, (0.0, 0.0, 0.0))
            pose[:], covariance[:] = predict(
                tuple(poses[index + 1]), covariances[index + 1], back, alphas
            )
            continue
        predicted, noise = predict(tuple(pose), certain, step, alphas)
        transition[:2, 2] = pose[1] - predicted[1], predicted[0] - pose[0]
        difference = poses[index + 1] - predicted
        difference[2] = wrap_angle(difference[2])
        spread = covariance + noise + covariances[index + 1]
        if np.sum(difference**2 / spread.diagonal()) < _BREAK:
            smooth_step(pose, covariance, transition, noise, difference, covariances[index + 1])
    return poses, covariances
