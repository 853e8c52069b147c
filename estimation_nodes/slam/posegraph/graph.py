"""A pose graph, as arrays."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.errors import ArgumentError, InputError

_NAMED_VERTICES = 8


@dataclass(frozen=True)
class PoseGraph:
    """Poses, and measurements of one as seen from another.

    A pose is (x, y, yaw) or (x, y, z, qx, qy, qz, qw). `ids` (n,) name the rows of `poses`, where a
    pose without a first guess is NaN. `edges` (m, 2) are row numbers: `measurements[k]` is the pose
    `edges[k, 1]` seen from `edges[k, 0]`. `information` is (m, 3, 3) or (m, 6, 6), translation
    first. The rows `fixed` do not move; without any, the first does not.
    """

    ids: IntArray
    poses: FloatArray
    edges: IntArray
    measurements: FloatArray
    information: FloatArray
    fixed: IntArray = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    def __post_init__(self) -> None:
        count, width = len(self.edges), 3 if self.poses.shape[-1] == 3 else 7
        shapes = {
            "poses": (len(self.ids), width),
            "edges": (count, 2),
            "measurements": (count, width),
            "information": (count, min(width, 6), min(width, 6)),
        }
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise ArgumentError(f"{name} has shape {getattr(self, name).shape}, not {shape}")
        rows = np.concatenate([self.edges.ravel(), self.fixed])
        if ((rows < 0) | (rows >= len(self.ids))).any():
            raise ArgumentError(f"edges and fixed must be row numbers below {len(self.ids)}")

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return 2 if self.poses.shape[1] == 3 else 3

    @property
    def anchors(self) -> IntArray:
        """The rows that do not move."""
        return self.fixed if len(self.fixed) else np.zeros(1, dtype=np.int64)

    @property
    def closures(self) -> BoolArray:
        """(m,) whether an edge closes a loop: it does not join two neighbouring rows."""
        return np.abs(self.edges[:, 0] - self.edges[:, 1]) != 1

    def adjacency(self, weights: FloatArray) -> sparse.csr_matrix:
        """The (n, n) matrix with `weights` (m,) at the edges."""
        size = len(self.ids)
        return sparse.csr_matrix((weights, (self.edges[:, 0], self.edges[:, 1])), (size, size))

    def check_connected(self) -> None:
        """Raise `InputError`, naming the vertices that no chain of edges joins to the rest."""
        if not len(self.edges):
            raise InputError("the graph has no edges")
        joined = self.adjacency(np.abs(self.information).max(axis=(1, 2)))
        joined.eliminate_zeros()
        parts, labels = csgraph.connected_components(joined, directed=False)
        if parts > 1:
            main = labels == np.bincount(labels).argmax()
            apart = self.ids[~main]
            names = ", ".join(map(str, apart[:_NAMED_VERTICES]))
            if len(apart) > _NAMED_VERTICES:
                names += f" and {len(apart) - _NAMED_VERTICES} more"
            raise InputError(
                f"the graph is disconnected, in {parts} parts: no edges lead from vertex "
                f"{self.ids[main][0]} to {'vertices' if len(apart) > 1 else 'vertex'} {names}"
            )
