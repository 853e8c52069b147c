"""Sparse linear least squares over the edges of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import NumericalError
from estimation_nodes.slam.posegraph.graph import PoseGraph


class NormalEquations:
    """Minimises the sum over edges of r' W r, r = error + A x[first] + B x[second], over x.

    `errors` are (m, f, c), for c problems that share A, B and W, each (m, f, f). At the graph's
    anchors x is zero.
    """

    def __init__(
        self,
        graph: PoseGraph,
        errors: FloatArray,
        by_first: FloatArray,
        by_second: FloatArray,
        weights: FloatArray,
    ) -> None:
        count, size, problems = errors.shape
        self._shape = (len(graph.ids), size, problems)
        self._free = np.repeat(~np.isin(np.arange(len(graph.ids)), graph.anchors), size)

        def assembled(blocks: FloatArray) -> sparse.csc_matrix:
            layout = blocks.reshape(-1, size, size), graph.edges.ravel(), 2 * np.arange(count + 1)
            whole = sparse.bsr_matrix(layout, shape=(count * size, len(self._free)))
            return whole.tocsc()[:, self._free]

        blocks = np.stack([by_first, by_second], axis=1)
        weighted = assembled(weights[:, None] @ blocks).T
        self._matrix = (weighted @ assembled(blocks)).tocsc()
        self._gradient = weighted @ errors.reshape(-1, problems)

    def solve(self, damping: float = 0.0) -> FloatArray:
        """x (n, f, c). `damping` is the share by which the diagonal is raised."""
        solution = np.zeros((len(self._free), self._shape[2]))
        if self._free.any():
            diagonal = self._matrix.diagonal()
            # A direction that no edge measures stays where it is.
            raised = np.where(diagonal > 0.0, (damping + 1e-15) * diagonal, 1.0)
            try:
                factors = splu(
                    (self._matrix + sparse.diags(raised)).tocsc(),
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.0,
                    options={"SymmetricMode": True},
                )
            except RuntimeError as error:
                raise NumericalError(f"the edges do not determine the poses ({error})") from error
            solution[self._free] = -factors.solve(self._gradient)
        return solution.reshape(self._shape)
