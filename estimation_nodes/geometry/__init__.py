"""Angles, rigid motions, geodesy and the transform tree."""

from estimation_nodes.geometry.tree import TransformTree

__all__ = ["TransformTree"]
