"""How far a match is trusted, and how far keyframes may have drifted from each other."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.slam.graph.keyframes import EdgeKind, KeyframeGraph

# The matcher takes its points as independent, but neighbours share their errors.
_POINTS_PER_OBSERVATION = 4.0
_UNKNOWN = np.diag([1.0, 1.0, 1.0])
# Noise in the normals feigns this share of the information across a corridor along it too.
_FEIGNED_SHARE = 0.01
FLOOR = np.diag([0.005, 0.005, 0.001]) ** 2
_METRES_PER_SIGMA, _METRES_PER_RADIAN = 10.0, 100.0


def scan_information(information: FloatArray) -> FloatArray:
    """The matcher's `information` (3, 3), without what it only seems to know."""
    (xx, xy), (_, yy) = information[:2, :2].tolist()
    mean, spread = 0.5 * (xx + yy), math.hypot(0.5 * (xx - yy), xy)
    weakest, feigned = mean - spread, _FEIGNED_SHARE * (mean + spread)
    if 0.0 < weakest < 2.0 * feigned:
        angle = 0.5 * math.atan2(2.0 * xy, xx - yy)
        along = information[:, 1] * math.cos(angle) - information[:, 0] * math.sin(angle)
        information = information - min(feigned / weakest, 1.0) * np.outer(along, along) / weakest
    return information / _POINTS_PER_OBSERVATION


def match_covariance(information: FloatArray) -> FloatArray:
    """The covariance (3, 3) of a match with the matcher's `information`, in the same axes."""
    return np.linalg.inv(scan_information(information) + _UNKNOWN) + FLOOR


def slack_from(graph: KeyframeGraph, keyframe: int) -> FloatArray:
    """(n,) the shortest way through the graph to each keyframe, in metres.

    Drift grows with it. Travel that the scans did not hold counts for more than its length.
    """
    edges = graph.edges
    (xx, xy), (_, yy) = edges["information"][:, :2, :2].transpose(1, 2, 0)
    weakest = 0.5 * (xx + yy) - np.hypot(0.5 * (xx - yy), xy)
    sigmas = np.maximum(weakest, 1e-12) ** -0.5
    # A closure in a corridor leaves its length open, but still ties the two passes together.
    sigmas = np.where(edges["kind"] == EdgeKind.MOTION, sigmas, np.minimum(sigmas, 0.1))
    lengths = np.hypot(*edges["measurement"][:, :2].T) + _METRES_PER_SIGMA * sigmas
    lengths += _METRES_PER_RADIAN * edges["information"][:, 2, 2] ** -0.5
    ways = sparse.csr_matrix((lengths, (edges["first"], edges["second"])), (len(graph),) * 2)
    return csgraph.dijkstra(ways, directed=False, indices=keyframe)


def turned(covariance: FloatArray, yaw: float) -> FloatArray:
    """A (3, 3) covariance in axes that are turned by `yaw`, as seen from the unturned ones."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    turn = np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])
    return turn @ covariance @ turn.T


def carried(covariance: FloatArray, step: Pose2) -> FloatArray:
    """A pose's covariance, in its own axes, as that of the pose one exact `step` further on."""
    lever = np.array([[1.0, 0.0, -step[1]], [0.0, 1.0, step[0]], [0.0, 0.0, 1.0]])
    return turned(lever @ covariance @ lever.T, -step[2])
