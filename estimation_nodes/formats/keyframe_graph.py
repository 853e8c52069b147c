"""The stored graph of lidar SLAM: a NumPy `.npz` archive of plain arrays, with a version."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import LimitError
from estimation_nodes.formats.array_archive import open_archive, read_array, require, write_archive
from estimation_nodes.formats.files import write_text
from estimation_nodes.formats.g2o import write_g2o
from estimation_nodes.formats.yaml_text import format_yaml
from estimation_nodes.geometry.geodesy import is_geodetic
from estimation_nodes.lidar.intake import MAX_RANGE
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.slam.graph.keyframes import (
    EDGE,
    FIX,
    KEYFRAME,
    MAX_KEYFRAMES,
    EdgeKind,
    KeyframeGraph,
)

FORMAT_VERSION = 1
MAX_BYTES = 8 << 30

_OUTLINE = np.dtype([("origin", "<f8", 2), ("points", "<i8"), ("clear", "<i8")])
_POINT = np.dtype([("position", "<f8", 2), ("normal", "<f8", 2)])
_RAY = np.dtype([("end", "<f8", 2)])
_DATUM = np.dtype([("place", "<f8", 3), ("georeferenced", "<i8")])
_ARRAYS = {
    "keyframes": KEYFRAME,
    "edges": EDGE,
    "fixes": FIX,
    "datum": _DATUM,
    "outlines": _OUTLINE,
    "points": _POINT,
    "clear": _RAY,
}


def graph_files(graph: KeyframeGraph, stem: str = "graph") -> dict[str, Callable[[Path], object]]:
    """The files that hold a graph, by name, each as a function that writes it."""
    files: dict[str, Callable[[Path], object]] = {
        f"{stem}.npz": partial(write_keyframe_graph, graph=graph),
        f"{stem}.g2o": partial(write_g2o, graph=graph.pose_graph()),
    }
    if graph.georeferenced and graph.datum:
        place = zip(("latitude", "longitude", "altitude"), graph.datum, strict=True)
        text = "".join(f"{name}: {format_yaml(value)}\n" for name, value in place)
        files[f"{stem}_datum.yaml"] = partial(write_text, text=text)
    return files


def write_keyframe_graph(path: str | Path, graph: KeyframeGraph) -> None:
    """Save `graph`, all or nothing."""
    outlines = graph.outlines
    points = np.concatenate(
        [np.empty((0, 4)), *(np.hstack([each.points, each.normals]) for each in outlines)]
    )
    clear = np.concatenate([np.empty((0, 2)), *(each.clear for each in outlines)])
    arrays: dict[str, Any] = {
        "keyframes": graph.keyframes,
        "edges": graph.edges,
        "fixes": graph.fixes,
        "datum": np.array([(graph.datum, graph.georeferenced)] if graph.datum else [], _DATUM),
        "outlines": np.array(
            [(each.origin, len(each.points), len(each.clear)) for each in outlines], _OUTLINE
        ),
        "points": points.view(_POINT).ravel(),
        "clear": clear.view(_RAY).ravel(),
    }
    write_archive(path, FORMAT_VERSION, arrays)


def read_keyframe_graph(path: str | Path) -> KeyframeGraph:
    """The graph in a file, or in a result folder. `InputError` names the file and its fault."""
    path = Path(path).expanduser()
    path = path / "graph.npz" if path.is_dir() else path
    with open_archive(path, FORMAT_VERSION, MAX_BYTES, "saved graph") as archive:
        arrays = {name: read_array(archive, name, dtype) for name, dtype in _ARRAYS.items()}
        if len(arrays["keyframes"]) > MAX_KEYFRAMES:
            raise LimitError(f"{path} has more than {MAX_KEYFRAMES:,} keyframes")
        _check_values(arrays)
        _check_structure(arrays)
    return _assemble(arrays)


def _check_values(arrays: dict[str, AnyArray]) -> None:
    limits = {"outlines": 10 * MAX_RANGE, "points": 10 * MAX_RANGE, "clear": 10 * MAX_RANGE}
    for name, array in arrays.items():
        for field in array.dtype.names or ():
            limit = 1e15 if field == "information" else limits.get(name, 1e9)
            if array[field].dtype == float:
                require((np.abs(array[field]) < limit).all(), f"'{name}' has a wild {field}")
    for name in ("edges", "fixes"):
        positive = np.linalg.eigvalsh(arrays[name]["information"]) > 0.0
        require(positive.all(), f"the information of '{name}' is not positive definite")
    require(all(is_geodetic(*place) for place in arrays["datum"]["place"]), "its datum is wild")


def _check_structure(arrays: dict[str, AnyArray]) -> None:
    count, edges, outlines = len(arrays["keyframes"]), arrays["edges"], arrays["outlines"]
    require(0 < count == len(outlines), "it has no keyframes, or not an outline for each")
    for name in ("points", "clear"):
        fits = (outlines[name] >= 0).all() and math.fsum(outlines[name]) == len(arrays[name])
        require(fits, f"'{name}' does not fit 'outlines'")
    named = np.concatenate([edges["first"], edges["second"], arrays["fixes"]["keyframe"]])
    require(((named >= 0) & (named < count)).all(), "an edge or fix names no keyframe")
    require((edges["first"] != edges["second"]).all(), "an edge joins a keyframe to itself")
    require(np.isin(edges["kind"], list(EdgeKind)).all(), "an edge is of an unknown kind")
    motions = edges[(edges["kind"] == EdgeKind.MOTION) & (edges["first"] < edges["second"])]
    require(len(np.unique(motions["second"])) == count - 1, "a keyframe lacks its motion edge")
    steps = np.diff(arrays["keyframes"]["submap"], prepend=0)
    require(np.isin(steps, (0, 1)).all(), "its submaps are not numbered in turn")
    needs_datum = len(arrays["fixes"]) > 0
    require(needs_datum <= len(arrays["datum"]) <= 1, "it needs exactly one datum")


def _assemble(arrays: dict[str, AnyArray]) -> KeyframeGraph:
    outlines, datum = arrays["outlines"], arrays["datum"]
    points = np.split(arrays["points"], np.cumsum(outlines["points"])[:-1])
    clear = np.split(arrays["clear"], np.cumsum(outlines["clear"])[:-1])
    return KeyframeGraph(
        arrays["keyframes"],
        [
            Outline(each["position"].copy(), each["normal"].copy(), (x, y), rays["end"].copy())
            for each, (x, y), rays in zip(points, outlines["origin"].tolist(), clear, strict=True)
        ],
        arrays["edges"],
        arrays["fixes"],
        tuple(datum["place"][0].tolist()) if len(datum) else None,
        bool(datum["georeferenced"].any()),
    )
