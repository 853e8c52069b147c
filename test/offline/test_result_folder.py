import json
import resource
import signal

import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.offline.result_folder import (
    MANIFEST,
    read_summary,
    result_folder,
    write_summary,
)


def write(out, command, **files):
    with result_folder(out, command) as folder:
        for name, text in files.items():
            (folder / name).write_text(text)


def contents(out):
    return {path.name: path.read_text() for path in out.iterdir() if path.name != MANIFEST}


def test_a_rerun_replaces_its_own_files_only(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, "slam", map="1")
    write(tmp_path, "fuse", path="1", report="1")
    write(tmp_path, "fuse", path="2")
    assert contents(tmp_path) == {"notes": "mine", "map": "1", "path": "2"}
    with pytest.raises(InputError, match="notes is not from an earlier run"):
        write(tmp_path, "fuse", path="3", notes="3")
    assert contents(tmp_path) == {"notes": "mine", "map": "1", "path": "2"}


def test_ctrl_c_leaves_earlier_results(tmp_path, request):
    # A shell's background job starts with the signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    write(tmp_path, "fuse", path="1")
    with pytest.raises(KeyboardInterrupt), result_folder(tmp_path, "fuse") as folder:
        (folder / "path").write_text("2")
        signal.raise_signal(signal.SIGINT)
    assert contents(tmp_path) == {"path": "1"}


def test_a_full_disk_leaves_earlier_results(tmp_path):
    write(tmp_path, "fuse", path="1")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
    try:
        with pytest.raises(InputError, match="cannot write results"):
            write(tmp_path, "fuse", path="2", report="2" * 100_000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents(tmp_path) == {"path": "1"}


def test_an_edited_manifest_reaches_nothing_outside(tmp_path):
    (tmp_path / "precious").write_text("mine")
    write(tmp_path / "out", "fuse", path="1")
    (tmp_path / "out" / MANIFEST).write_text(json.dumps({"../precious": "fuse", "path": "fuse"}))
    write(tmp_path / "out", "fuse", path="2")
    assert (tmp_path / "precious").exists()


def test_the_summary_is_strict_json_with_a_version(tmp_path):
    write_summary(tmp_path, "fuse", {"metrics": {"error": float("nan")}})
    assert read_summary(tmp_path)["metrics"] == {"error": None}
    write_summary(tmp_path, "fuse", {"format_version": 99})
    with pytest.raises(InputError, match="newer release"):
        read_summary(tmp_path)
