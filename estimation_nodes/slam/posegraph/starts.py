"""First guesses of the poses that use only the edges."""

import numpy as np
from scipy.sparse import csgraph

from estimation_nodes.arrays import FloatArray
from estimation_nodes.slam.posegraph.graph import PoseGraph
from estimation_nodes.slam.posegraph.linear import NormalEquations
from estimation_nodes.slam.posegraph.spaces import Space, apply


def chained_start(graph: PoseGraph, space: Space) -> FloatArray:
    """Poses chained along a spanning tree that uses as few loop closures as it can."""
    d = space.dimension
    # Duplicate edges add up in the matrix, so a closure's cost must outweigh any number of them.
    tree = csgraph.minimum_spanning_tree(graph.adjacency(np.where(graph.closures, 1e9, 1.0)))
    positions, rotations = _anchored(graph, space)
    order, parents = csgraph.breadth_first_order(tree, graph.anchors[0], directed=False)
    edge_between = {(first, second): k for k, (first, second) in enumerate(graph.edges.tolist())}
    turns, shifts = space.rotations(graph.measurements), graph.measurements[:, :d]
    anchors = set(graph.anchors.tolist())
    for row, parent in zip(order.tolist(), parents[order].tolist(), strict=True):
        if row in anchors:
            continue
        if (edge := edge_between.get((parent, row))) is not None:
            rotations[row] = rotations[parent] @ turns[edge]
            positions[row] = positions[parent] + rotations[parent] @ shifts[edge]
        else:
            edge = edge_between[row, parent]
            rotations[row] = rotations[parent] @ turns[edge].T
            positions[row] = positions[parent] - rotations[row] @ shifts[edge]
    return space.poses(positions, rotations)


def chordal_start(graph: PoseGraph, space: Space) -> FloatArray:
    """Rotations by linear least squares on their entries, then the best positions for them.

    This is the chordal relaxation of Martinec and Pajdla. No angle is wrapped in it, so it does not
    matter how far the odometry has wound up.
    """
    d = space.dimension
    first, second = graph.edges.T
    positions, rotations = _anchored(graph, space)
    turns = space.rotations(graph.measurements)
    identities = np.broadcast_to(np.eye(d), turns.shape)

    # Each row of Rj = Ri Z is a problem of its own, so the unknowns are the transposes.
    errors = (rotations[second] - rotations[first] @ turns).transpose(0, 2, 1)
    weights = np.trace(graph.information[:, d:, d:], axis1=1, axis2=2)[:, None, None] * identities
    change = NormalEquations(graph, errors, -turns.transpose(0, 2, 1), identities, weights).solve()
    left, _, right = np.linalg.svd(rotations + change.transpose(0, 2, 1))
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    rotations = left @ right

    shifts = apply(rotations[first], graph.measurements[:, :d])
    errors = (positions[second] - positions[first] - shifts)[:, :, None]
    frames = rotations[first] @ turns
    weights = frames @ graph.information[:, :d, :d] @ frames.transpose(0, 2, 1)
    positions += NormalEquations(graph, errors, -identities, identities, weights).solve()[:, :, 0]
    return space.poses(positions, rotations)


def _anchored(graph: PoseGraph, space: Space) -> tuple[FloatArray, FloatArray]:
    """Positions and rotations: those of the anchors where the graph gives them, else the origin."""
    d = space.dimension
    positions = np.zeros((len(graph.ids), d))
    rotations = np.tile(np.eye(d), (len(graph.ids), 1, 1))
    given = graph.anchors[np.isfinite(graph.poses[graph.anchors]).all(axis=1)]
    if len(given):
        positions[:] = graph.poses[given[0], :d]
        positions[given] = graph.poses[given, :d]
        rotations[given] = space.rotations(graph.poses[given])
    return positions, rotations
