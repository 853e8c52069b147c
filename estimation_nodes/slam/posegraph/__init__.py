"""Pose graphs in two and three dimensions, and their least-squares optimum."""

from estimation_nodes.slam.posegraph.graph import PoseGraph
from estimation_nodes.slam.posegraph.optimize import Optimum, optimize

__all__ = ["Optimum", "PoseGraph", "optimize"]
