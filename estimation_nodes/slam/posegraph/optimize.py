"""Levenberg-Marquardt on a pose graph, from several starts.

GTSAM is not used here: it measures an edge by another error than g2o's, so its optimum differs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, NumericalError
from estimation_nodes.slam.posegraph.graph import PoseGraph
from estimation_nodes.slam.posegraph.linear import NormalEquations
from estimation_nodes.slam.posegraph.losses import LOSSES, Loss
from estimation_nodes.slam.posegraph.spaces import Planar, Space, Spatial, apply
from estimation_nodes.slam.posegraph.starts import chained_start, chordal_start

_TOLERANCE = 1e-8
_TRIAL_STEPS = 10
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e6


@dataclass(frozen=True)
class Optimum:
    """The optimised `graph`, with each edge's `edge_chi2` (m,) and the `weights` (m,) of the loss.

    `initial` are the graph's own poses, or chained ones where it has none, and `initial_chi2` is
    theirs. `start` names the start that won, and `costs` holds its cost before and after each step.
    """

    graph: PoseGraph
    edge_chi2: FloatArray
    weights: FloatArray
    initial: FloatArray
    initial_chi2: float
    start: str
    costs: list[float]
    converged: bool

    @property
    def chi2(self) -> float:
        """The sum over all edges of e' information e, whatever the loss."""
        return float(self.edge_chi2.sum())


def optimize(
    graph: PoseGraph,
    *,
    loss: str = "none",
    loss_scale: float = 3.0,
    rotation_error: str = "quaternion",
    max_iterations: int = 100,
) -> Optimum:
    """Find the poses that fit the edges best. The graph's own poses may be poor or missing.

    `loss` is none, huber, cauchy or dcs. It applies to loop closures, and sets in at an error of
    `loss_scale` standard deviations. `rotation_error` says what the information of a spatial edge
    weighs: the vector part of a `quaternion`, as in g2o, or an `angle` vector, as in GTSAM.
    """
    if loss not in LOSSES:
        raise ArgumentError(f"the loss must be one of {', '.join(LOSSES)}, not {loss!r}")
    if not 1e-6 <= loss_scale <= 1e6:
        raise ArgumentError(f"the loss scale must be between 1e-6 and 1e6, not {loss_scale!r}")
    if rotation_error not in ("quaternion", "angle"):
        raise ArgumentError(f"the rotation error is quaternion or angle, not {rotation_error!r}")
    graph.check_connected()
    space = Planar() if graph.dimension == 2 else Spatial(rotation_error == "quaternion")
    problem = _Problem(graph, space, LOSSES[loss], loss_scale)

    has_poses = np.isfinite(graph.poses).all()
    initial = graph.poses if has_poses else chained_start(graph, space)
    starts = {"chordal": chordal_start(graph, space), "given" if has_poses else "chained": initial}
    if loss != "none" and has_poses:
        # False closures bend the chordal start, and may have bent the given poses too.
        starts["chained"] = chained_start(graph, space)
        if np.allclose(starts["chained"], initial, atol=0.01):
            del starts["chained"]
    start, poses, costs, converged = "", initial, [math.inf], False
    for name, guess in starts.items():
        # A robust descent is slow at first, so it is not judged early.
        descent = problem.descend(guess, max_iterations, costs[-1] if loss == "none" else math.inf)
        if descent[1][-1] < costs[-1] * (1.0 - _TOLERANCE):
            start, (poses, costs, converged) = name, descent
    fit = problem.fit(poses)
    initial_chi2 = float(problem.fit(initial).chi2.sum())
    solved = replace(graph, poses=poses)
    return Optimum(solved, fit.chi2, fit.weights, initial, initial_chi2, start, costs, converged)


@dataclass(frozen=True)
class _Fit:
    """How well some poses fit the edges, and the linearisation there."""

    cost: float
    chi2: FloatArray
    weights: FloatArray
    errors: FloatArray
    by_first: FloatArray
    by_second: FloatArray


@dataclass(frozen=True)
class _Problem:
    graph: PoseGraph
    space: Space
    loss: Loss
    scale: float

    def fit(self, poses: FloatArray) -> _Fit:
        errors, by_first, by_second = self.space.linearize(self.graph, poses)
        chi2 = np.maximum((errors * apply(self.graph.information, errors)).sum(axis=1), 0.0)
        costs, weights = self.loss(chi2 / self.scale**2)
        closures = self.graph.closures
        cost = float(np.where(closures, costs * self.scale**2, chi2).sum())
        return _Fit(cost, chi2, np.where(closures, weights, 1.0), errors, by_first, by_second)

    def descend(
        self, poses: FloatArray, max_iterations: int, rival: float = math.inf
    ) -> tuple[FloatArray, list[float], bool]:
        """The poses reached, the costs on the way, and whether they stopped falling.

        Gives up if the cost is still above `rival` after a few steps.
        """
        fit = self.fit(poses)
        if not math.isfinite(fit.cost):
            raise NumericalError("the graph's chi2 is not finite")
        costs, damping = [fit.cost], 0.0
        for _ in range(max_iterations):
            weights = fit.weights[:, None, None] * self.graph.information
            equations = NormalEquations(
                self.graph, fit.errors[:, :, None], fit.by_first, fit.by_second, weights
            )
            while True:
                moved = self.space.moved(poses, np.nan_to_num(equations.solve(damping)[:, :, 0]))
                trial = self.fit(moved)
                if trial.cost < fit.cost:
                    break
                if trial.cost <= fit.cost * (1.0 + _TOLERANCE) or damping > _MOST_DAMPING:
                    return poses, costs, True
                damping = max(10.0 * damping, _LEAST_DAMPING)
            poses, fit, damping = moved, trial, 0.1 * damping
            costs.append(fit.cost)
            if costs[-2] - costs[-1] <= _TOLERANCE * costs[-1] + 1e-18:
                return poses, costs, True
            if len(costs) > _TRIAL_STEPS and costs[-1] > rival:
                break
        return poses, costs, False
