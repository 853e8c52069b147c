"""Small pose graphs with a known answer."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from estimation_nodes.geometry.se2 import between
from estimation_nodes.slam.posegraph import PoseGraph


def _seen_from(first, second):
    if len(first) == 3:
        return np.array(between(tuple(first), tuple(second)))
    back = Rotation.from_quat(first[3:]).inv()
    turn = back * Rotation.from_quat(second[3:])
    return np.concatenate([back.apply(second[:3] - first[:3]), turn.as_quat()])


def spiral_graph(dimension, noise=0.0, laps=3, per_lap=20, seed=0):
    """Laps of a circle, each tied to the one before. The graph's poses are the true ones."""
    rng = np.random.default_rng(seed)
    count = laps * per_lap
    angles = 2 * np.pi * np.arange(count) / per_lap
    poses = np.column_stack([5 * np.sin(angles), 5 - 5 * np.cos(angles), angles])
    if dimension == 3:
        turns = Rotation.from_euler("zx", np.column_stack([angles, 0.3 * np.sin(angles)]))
        poses = np.column_stack([poses[:, :2], 0.1 * angles, turns.as_quat()])
    edges = [(k, k + 1) for k in range(count - 1)]
    edges += [(k, k - per_lap) for k in range(per_lap, count)]
    measurements = np.array([_seen_from(poses[i], poses[j]) for i, j in edges])
    measurements += noise * rng.normal(size=measurements.shape)
    if dimension == 3:
        measurements[:, 3:] /= np.linalg.norm(measurements[:, 3:], axis=1, keepdims=True)
    size = 3 * (dimension - 1)
    roots = np.eye(size) + 0.1 * rng.normal(size=(len(edges), size, size))
    information = roots @ roots.transpose(0, 2, 1) / max(noise, 0.01) ** 2
    return PoseGraph(np.arange(count), poses, np.array(edges), measurements, information)


def with_edge(graph, first, second, measurement):
    """`graph` and one more edge, as sure of itself as the graph's last."""
    return replace(
        graph,
        edges=np.vstack([graph.edges, [first, second]]),
        measurements=np.vstack([graph.measurements, measurement]),
        information=np.concatenate([graph.information, graph.information[-1:]]),
    )
