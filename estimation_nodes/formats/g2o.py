"""Pose graphs in the text format of g2o, planar or spatial."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.files import open_text, write_text
from estimation_nodes.slam.posegraph.graph import PoseGraph

__all__ = ["read_g2o", "write_g2o"]

MAX_LINES = 3_000_000
_MAX_COORDINATE = 1e9
_MAX_INFORMATION = 1e30


@dataclass(frozen=True)
class _Layout:
    vertex: str
    edge: str
    width: int
    freedoms: int

    @property
    def edge_values(self) -> int:
        return self.width + self.freedoms * (self.freedoms + 1) // 2


_LAYOUTS = {
    2: _Layout("VERTEX_SE2", "EDGE_SE2", 3, 3),
    3: _Layout("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", 7, 6),
}
_BY_TAG = {tag: layout for layout in _LAYOUTS.values() for tag in (layout.vertex, layout.edge)}


class _Lines:
    """The lines of one tag: their numbers in the file, vertex ids and values."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.numbers, self.ids, self.values = array("q"), array("q"), array("d")

    def add(self, number: int, words: list[str], ids: int, values: int) -> None:
        where = f"{self._name}, line {number}"
        if len(words) != 1 + ids + values:
            raise InputError(
                f"{where}: {words[0]} needs {ids + values} values, but has {len(words) - 1}"
            )
        try:
            self.ids.extend(map(int, words[1 : 1 + ids]))
        except (ValueError, OverflowError):
            raise InputError(f"{where}: a vertex id must be a whole number below 2^63") from None
        try:
            self.values.extend(map(float, words[1 + ids :]))
        except ValueError as error:
            raise InputError(f"{where}: {str(error)[:100]}") from None
        self.numbers.append(number)

    def refuse(self, faulty: BoolArray | np.bool_, fault: str) -> None:
        """Raise for the first of these lines that is `faulty`."""
        if faulty.any():
            raise InputError(f"{self._name}, line {self.numbers[int(faulty.argmax())]}: {fault}")

    def poses(self, values: FloatArray) -> FloatArray:
        """`values` (n, 3) or (n, 7), checked, with unit quaternions."""
        self.refuse(~(np.abs(values) < _MAX_COORDINATE).all(axis=1), "the pose is out of range")
        if values.shape[1] == 3:
            return values.copy()
        lengths = np.linalg.norm(values[:, 3:], axis=1)
        self.refuse(np.abs(lengths - 1.0) > 0.1, "the quaternion does not have unit length")
        return np.hstack([values[:, :3], values[:, 3:] / lengths[:, None]])

    def information(self, triangles: FloatArray, size: int) -> FloatArray:
        """Symmetric matrices (m, size, size) from their upper triangles, checked."""
        in_range = (np.abs(triangles) < _MAX_INFORMATION).all(axis=1)
        self.refuse(~in_range, "the information matrix is out of range")
        rows, columns = np.triu_indices(size)
        matrices = np.empty((len(triangles), size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
        eigenvalues = np.linalg.eigvalsh(matrices)
        # Files hold about six digits, so a singular matrix may come out slightly negative.
        self.refuse(
            eigenvalues[:, 0] < -1e-5 * eigenvalues[:, -1],
            "the information matrix has a negative eigenvalue; "
            "its upper triangle must be given row by row",
        )
        return matrices


def read_g2o(path: str | Path) -> PoseGraph:
    """The graph in a file, which may be compressed."""
    with open_text(path) as file:
        return parse_g2o(file, str(path))


def parse_g2o(lines: Iterable[str], name: str) -> PoseGraph:
    """The graph in `lines`. `InputError` names the file, as `name`, and the first faulty line."""
    vertices, edges, fixed = _Lines(name), _Lines(name), _Lines(name)
    layout = None
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        if number + len(fixed.ids) > MAX_LINES:
            raise LimitError(f"{name} has more than {MAX_LINES:,} lines")
        if not words:
            continue
        tag = words[0].upper()
        if tag == "FIX":
            for word in words[1:]:
                fixed.add(number, [tag, word], 1, 0)
            continue
        if tag not in _BY_TAG:
            known = ", ".join(_BY_TAG)
            raise InputError(f"{name}, line {number}: {words[0][:40]!r} is none of {known}, FIX")
        layout = layout or _BY_TAG[tag]
        if tag == layout.vertex:
            vertices.add(number, words, 1, layout.width)
        elif tag == layout.edge:
            edges.add(number, words, 2, layout.edge_values)
        else:
            raise InputError(f"{name}, line {number}: planar and spatial lines are mixed")
    if layout is None or not edges.numbers:
        raise InputError(f"{name} holds no edges")
    return _assemble(layout, vertices, edges, fixed)


def _assemble(layout: _Layout, vertices: _Lines, edges: _Lines, fixed: _Lines) -> PoseGraph:
    vertex_ids, fixed_ids = np.array(vertices.ids), np.array(fixed.ids)
    edge_ids = np.array(edges.ids).reshape(-1, 2)
    vertices.refuse(_repeated(vertex_ids), "this vertex is already defined")
    edges.refuse(edge_ids[:, 0] == edge_ids[:, 1], "the edge joins a vertex to itself")
    ids = np.union1d(vertex_ids, edge_ids)
    fixed.refuse(~np.isin(fixed_ids, ids), "FIX names a vertex that does not exist")
    if len(np.unique(fixed_ids)) > 1:
        fixed.refuse(~np.isin(fixed_ids, vertex_ids), "FIX names a vertex that has no pose")

    poses = np.full((len(ids), layout.width), np.nan)
    given = np.array(vertices.values).reshape(-1, layout.width)
    poses[np.searchsorted(ids, vertex_ids)] = vertices.poses(given)
    values = np.array(edges.values).reshape(-1, layout.edge_values)
    return PoseGraph(
        ids,
        poses,
        np.searchsorted(ids, edge_ids),
        edges.poses(values[:, : layout.width]),
        edges.information(values[:, layout.width :], layout.freedoms),
        np.searchsorted(ids, np.unique(fixed_ids)),
    )


def _repeated(ids: IntArray) -> BoolArray:
    repeated = np.ones(len(ids), dtype=bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    return repeated


def _format_lines(graph: PoseGraph) -> Iterator[str]:
    """The graph as lines of text, with every digit."""
    layout = _LAYOUTS[graph.dimension]
    for vertex, pose in zip(graph.ids.tolist(), graph.poses, strict=True):
        if np.isfinite(pose).all():
            yield _line(layout.vertex, vertex, *pose.tolist())
    rows, columns = np.triu_indices(layout.freedoms)
    values = np.hstack([graph.measurements, graph.information[:, rows, columns]])
    for ends, numbers in zip(graph.ids[graph.edges], values, strict=True):
        yield _line(layout.edge, *ends.tolist(), *numbers.tolist())
    for vertex in graph.ids[graph.fixed].tolist():
        yield _line("FIX", vertex)


def _line(*words: object) -> str:
    return " ".join(map(str, words)) + "\n"


def write_g2o(path: str | Path, graph: PoseGraph) -> None:
    """Save `graph`, all or nothing."""
    write_text(path, "".join(_format_lines(graph)))
