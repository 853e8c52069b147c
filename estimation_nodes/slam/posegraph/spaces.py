"""What differs between planar and spatial graphs: an edge's error, its derivatives, and a step.

An edge's error is the translation and rotation of inverse(Z) inverse(Xi) Xj, as in g2o.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.transform import Rotation

from estimation_nodes.arrays import FloatArray
from estimation_nodes.slam.posegraph.graph import PoseGraph


class Space(ABC):
    """Functions of many poses at once. A step is a shift in the frame of the graph, and a turn."""

    dimension: int
    freedoms: int

    @abstractmethod
    def rotations(self, poses: FloatArray) -> FloatArray:
        """(n, d, d) rotation matrices."""

    @abstractmethod
    def poses(self, positions: FloatArray, rotations: FloatArray) -> FloatArray:
        """The inverse of `rotations`, with positions (n, d)."""

    @abstractmethod
    def moved(self, poses: FloatArray, steps: FloatArray) -> FloatArray:
        """`poses` after `steps` (n, freedoms)."""

    @abstractmethod
    def turn_errors(self, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rotations (m, d, d) as errors (m, r), and their derivatives (m, r, r) by a later turn."""

    @abstractmethod
    def turn_effects(self, offsets: FloatArray, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How a turn of Xi moves Xj, seen at `offsets` and `turns`: (m, d, r), (m, r, r)."""

    def linearize(
        self, graph: PoseGraph, poses: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Errors (m, f), and their derivatives (m, f, f) by steps of the first and second pose."""
        d = self.dimension
        first, second = graph.edges.T
        rotations = self.rotations(poses)
        into_first = rotations[first].transpose(0, 2, 1)
        into_measured = self.rotations(graph.measurements).transpose(0, 2, 1)
        offsets = apply(into_first, poses[second, :d] - poses[first, :d])
        turns = into_first @ rotations[second]
        turn_errors, by_turn = self.turn_errors(into_measured @ turns)
        errors = np.hstack([apply(into_measured, offsets - graph.measurements[:, :d]), turn_errors])

        by_second = np.zeros((len(errors), self.freedoms, self.freedoms))
        by_second[:, :d, :d] = into_measured @ into_first
        by_second[:, d:, d:] = by_turn
        by_first = -by_second
        shifts, further_turns = self.turn_effects(offsets, turns)
        by_first[:, :d, d:] = into_measured @ shifts
        by_first[:, d:, d:] = by_turn @ further_turns
        return errors, by_first, by_second


class Planar(Space):
    """Poses (x, y, yaw)."""

    dimension, freedoms = 2, 3

    def rotations(self, poses: FloatArray) -> FloatArray:
        cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
        return np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2, 2)

    def poses(self, positions: FloatArray, rotations: FloatArray) -> FloatArray:
        return np.column_stack([positions, np.arctan2(rotations[:, 1, 0], rotations[:, 0, 0])])

    def moved(self, poses: FloatArray, steps: FloatArray) -> FloatArray:
        moved = poses + steps
        return self.poses(moved[:, :2], self.rotations(moved))

    def turn_errors(self, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.arctan2(turns[:, 1:, 0], turns[:, :1, 0]), np.ones((len(turns), 1, 1))

    def turn_effects(self, offsets: FloatArray, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        shifts = np.column_stack([offsets[:, 1], -offsets[:, 0]])
        return shifts[:, :, None], -np.ones((len(turns), 1, 1))


class Spatial(Space):
    """Poses (x, y, z, qx, qy, qz, qw). The error of a turn is (qx, qy, qz) or its angle vector."""

    dimension, freedoms = 3, 6

    def __init__(self, quaternion_errors: bool) -> None:
        self._quaternion_errors = quaternion_errors

    def rotations(self, poses: FloatArray) -> FloatArray:
        return Rotation.from_quat(poses[:, 3:]).as_matrix()

    def poses(self, positions: FloatArray, rotations: FloatArray) -> FloatArray:
        return np.hstack([positions, Rotation.from_matrix(rotations).as_quat(canonical=True)])

    def moved(self, poses: FloatArray, steps: FloatArray) -> FloatArray:
        turned = Rotation.from_quat(poses[:, 3:]) * Rotation.from_rotvec(steps[:, 3:])
        return np.hstack([poses[:, :3] + steps[:, :3], turned.as_quat(canonical=True)])

    def turn_errors(self, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        rotation = Rotation.from_matrix(turns)
        if self._quaternion_errors:
            vector, scalar = np.split(rotation.as_quat(canonical=True), [3], axis=1)
            return vector, 0.5 * (scalar[:, :, None] * np.eye(3) + _cross_matrices(vector))
        vector = rotation.as_rotvec()
        cross = _cross_matrices(vector)
        angle = np.maximum(np.linalg.norm(vector, axis=1), 1e-4)[:, None, None]
        bend = (1.0 - 0.5 * angle / np.tan(0.5 * angle)) / angle**2
        return vector, np.eye(3) + 0.5 * cross + bend * cross @ cross

    def turn_effects(self, offsets: FloatArray, turns: FloatArray) -> tuple[FloatArray, FloatArray]:
        return _cross_matrices(offsets), -turns.transpose(0, 2, 1)


def apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each matrix (m, a, b) times its vector (m, b)."""
    return np.einsum("mab,mb->ma", matrices, vectors)


def _cross_matrices(vectors: FloatArray) -> FloatArray:
    return np.cross(np.eye(3), vectors[:, None, :])
