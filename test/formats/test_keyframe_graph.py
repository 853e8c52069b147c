import contextlib
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.keyframe_graph import read_keyframe_graph, write_keyframe_graph

STORED = Path(__file__).parents[1] / "fixtures" / "graph_v1.npz"


def changed(path, **arrays):
    with np.load(STORED) as stored:
        np.savez(path, **{**stored, **arrays})
    return path


def test_version_1_is_read_and_written_back_alike(tmp_path):
    graph = read_keyframe_graph(STORED)
    assert (len(graph), len(graph.edges), len(graph.fixes)) == (3, 3, 1)
    assert graph.pose(2) == (1.0, 0.0, 0.2)
    assert (graph.datum, graph.georeferenced) == ((47.0, 8.0, 400.0), True)
    assert (graph.outlines[1].points.shape, graph.outlines[1].clear.shape) == ((24, 2), (1, 2))
    write_keyframe_graph(tmp_path / "graph.npz", graph)
    with np.load(STORED) as old, np.load(tmp_path / "graph.npz") as new:
        assert {name: old[name].tobytes() for name in old} == {
            name: new[name].tobytes() for name in new
        }


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "graph.npz").write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_keyframe_graph(tmp_path / "graph.npz", read_keyframe_graph(STORED))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_newer_version_and_a_pickle_are_refused(tmp_path):
    with pytest.raises(InputError, match="format version 2"):
        read_keyframe_graph(changed(tmp_path / "g.npz", format_version=np.array([2])))
    with pytest.raises(InputError, match="'edges' has other fields"):
        read_keyframe_graph(changed(tmp_path / "g.npz", edges=np.array([{}], dtype=object)))


@pytest.mark.parametrize(
    ("name", "field", "value", "fault"),
    [
        ("keyframes", "pose", np.nan, "wild pose"),
        ("keyframes", "submap", 5, "not numbered"),
        ("edges", "second", 3, "names no keyframe"),
        ("edges", "kind", 1, "lacks its motion edge"),
        ("edges", "kind", 9, "unknown kind"),
        ("edges", "information", 0.0, "not positive definite"),
        ("outlines", "points", 2**62, "does not fit"),
        ("points", "position", 1e8, "wild position"),
        ("datum", "place", 95.0, "datum"),
    ],
)
def test_inconsistent_content_is_named(tmp_path, name, field, value, fault):
    with np.load(STORED) as stored:
        array = stored[name]
    array[field][0] = value
    with pytest.raises(InputError, match=f"g.npz .*{fault}"):
        read_keyframe_graph(changed(tmp_path / "g.npz", **{name: array}))


def test_an_archive_that_unpacks_to_too_much_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "g.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("points.npy", bytes(5_000_000))
    with pytest.raises(LimitError):
        read_keyframe_graph(tmp_path / "g.npz")


def test_damaged_files_are_read_or_refused_clearly(tmp_path):
    rng, whole = np.random.default_rng(0), STORED.read_bytes()

    def damaged(content):
        content = bytearray(content)
        content[rng.integers(min(len(content), 200))] = rng.integers(256)
        return bytes(content)

    for _ in range(60):
        repacked = io.BytesIO()
        with zipfile.ZipFile(STORED) as source, zipfile.ZipFile(repacked, "w") as target:
            victim = rng.choice(source.namelist())
            for name in source.namelist():
                target.writestr(name, (damaged if name == victim else bytes)(source.read(name)))
        for content in (repacked.getvalue(), whole[:-200] + damaged(whole[-200:])):
            (tmp_path / "g.npz").write_bytes(content)
            with contextlib.suppress(InputError):
                assert len(read_keyframe_graph(tmp_path / "g.npz")) == 3
    (tmp_path / "g.npz").write_bytes(whole[:1000])
    with pytest.raises(InputError, match="damaged"):
        read_keyframe_graph(tmp_path / "g.npz")
