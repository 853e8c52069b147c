"""Keeps a keyframe graph at its optimum while it grows."""

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import NumericalError
from estimation_nodes.health import Health
from estimation_nodes.slam.graph.keyframes import EdgeKind, KeyframeGraph
from estimation_nodes.slam.graph.smoother import Smoother
from estimation_nodes.slam.graph.smoother_process import SmootherProcess

_STEPS_TO_SETTLE = 15
_FALSE_CLOSURE_CHI2 = 100.0
_UNKNOWN = np.diag([1e4, 1e4, 10.0])


class Backend:
    """Others append to `graph`, and `update` hands the optimiser whatever is new.

    `covariances` (n, 3, 3) are the keyframes', in their own axes, as last refreshed. A failure of
    the optimiser is reported and leaves the poses as they were; the next update starts it afresh.
    """

    def __init__(
        self, graph: KeyframeGraph, smoother: Smoother | SmootherProcess, health: Health
    ) -> None:
        self._graph, self._smoother, self._health = graph, smoother, health
        self.covariances = np.empty((0, 3, 3))
        self.closures_removed = 0
        self.restart()

    def restart(self) -> None:
        """To be called after any change of the graph that is not an addition."""
        self._smoother.restart(not self._graph.georeferenced)
        self._keyframes = self._edges = self._fixes = 0

    def update(self, settle: bool) -> bool:
        """Take one step if anything is new, and return whether it was.

        With `settle`, take as many steps as needed, and remove the closures that prove false.
        """
        graph = self._graph
        fixes = len(graph.fixes) if graph.georeferenced else 0
        if not settle and (len(graph), len(graph.edges), fixes) == (
            self._keyframes,
            self._edges,
            self._fixes,
        ):
            return False
        if self._extend(_STEPS_TO_SETTLE if settle else 1) and settle and len(graph.edges):
            false = (graph.edges["kind"] != EdgeKind.MOTION) & (
                graph.edge_chi2() > _FALSE_CLOSURE_CHI2
            )
            if false.any():
                graph.edges = graph.edges[~false]
                self.closures_removed += int(false.sum())
                self.restart()
                self._extend(_STEPS_TO_SETTLE)
        return True

    def add_covariance(self, covariance: FloatArray) -> None:
        """What serves for a new keyframe until it is refreshed."""
        self.covariances = np.concatenate([self.covariances, covariance[None]])

    def refresh_covariances(self, keyframes: IntArray) -> None:
        """Bring these rows of `covariances` up to date, as far as the optimiser has them."""
        keyframes = keyframes[(keyframes >= 0) & (keyframes < self._keyframes)]
        lacking = np.tile(_UNKNOWN, (len(self._graph) - len(self.covariances), 1, 1))
        self.covariances = np.concatenate([self.covariances, lacking])
        try:
            if len(keyframes):
                self.covariances[keyframes] = self._smoother.covariances(keyframes)
        except NumericalError as error:
            self._fail(error)

    def _extend(self, steps: int) -> bool:
        graph = self._graph
        fixes = graph.fixes[self._fixes : None if graph.georeferenced else 0].copy()
        fixes["position"] -= graph.fix_offsets(fixes)
        new_poses, new_edges = graph.poses[self._keyframes :], graph.edges[self._edges :]
        try:
            graph.poses[:] = self._smoother.extend(new_poses, new_edges, fixes, steps)
        except NumericalError as error:
            self._fail(error)
            return False
        self._health.clear("optimiser")
        self._keyframes, self._edges = len(graph), len(graph.edges)
        self._fixes += len(fixes)
        return True

    def _fail(self, error: NumericalError) -> None:
        self._health.report("optimiser", f"The graph was not optimised: {error}.")
        self.restart()
