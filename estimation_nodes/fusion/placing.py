"""Changes to the filter that come from a request, not from a reading."""

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion.assembly import Memory
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import IDENTITY_POSE, planar_to_pose, pose_to_planar
from estimation_nodes.models.rigid_body import BODY_STATES
from estimation_nodes.readings import Floats


def place(memory: Memory, planar: bool, stamp: int, pose: Floats, covariance: FloatArray) -> None:
    """Put the body at rest at `pose`. What was learned of the sensors stays, and the smooth pose."""
    status, x, P = memory.status, memory.x, memory.P
    if planar:
        pose = planar_to_pose(pose_to_planar(pose))
    earlier = (*IDENTITY_POSE[:3], *status["attitude"][0])
    status["odom_turn"] += pose_to_planar(pose)[2] - pose_to_planar(earlier)[2]
    status["attitude"], x[:3], x[3:BODY_STATES] = pose[3:], pose[:3], 0.0
    sizes, axes = np.linalg.eigh(0.5 * (covariance + covariance.T))
    P[:BODY_STATES], P[:, :BODY_STATES] = 0.0, 0.0
    P[:6, :6] = (axes * np.maximum(np.abs(sizes), 1e-9)) @ axes.T
    P[6:BODY_STATES, 6:BODY_STATES] = 1e-6 * np.eye(9)
    P[:] = 0.5 * (P + P.T)
    status["stamp"], status["started"], status["aligned"] = stamp, 1, 1
    status["steps"] += 1
    status["known"], status["slow_rate"], status["resumed"] = 63, 0.0, 0
    if abs(pose[3]) + abs(pose[4]) > 1e-9:
        status["tilt_time"] = status["time"]
    memory.tracks["has_reference"] = memory.tracks["refusals"] = memory.tracks["abandoned"] = 0


def move_datum(memory: Memory, earlier: LocalTangentPlane, plane: LocalTangentPlane) -> None:
    """Restate the position about another datum, and let the next fix have the last word."""
    if memory.status["known"][0] & 1:
        memory.x[:3] = plane.to_local(*earlier.to_geodetic(*memory.x[:3]))
    memory.status["known"] &= ~7
    memory.status["fit"] = 0.0
