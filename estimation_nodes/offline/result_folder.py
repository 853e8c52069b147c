"""The folder that `--out` names. New results replace old ones whole, and nothing else is touched."""

import json
import math
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from estimation_nodes import __version__
from estimation_nodes.errors import InputError
from estimation_nodes.formats.files import write_text

FORMAT_VERSION = 1
SUMMARY = "summary.json"
# Maps each file that the package wrote to the command that did. No other is replaced or removed.
MANIFEST = ".estimation-nodes"


@contextmanager
def result_folder(folder: str | Path, command: str) -> Iterator[Path]:
    """Yield an empty folder to write into. If the block succeeds, its files move into `folder`.

    Files that an earlier run of the same `command` left there, and this one lacks, are removed.
    """
    folder = Path(folder)
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=".part-", dir=folder))
        try:
            (aside / "new").mkdir()
            yield aside / "new"
            with _uninterrupted():
                _move_in(aside, folder, command)
        finally:
            shutil.rmtree(aside, ignore_errors=True)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
        raise InputError(f"cannot write results to {folder}: {cause}") from error


def write_summary(folder: Path, command: str, content: Mapping[str, Any]) -> None:
    """Save `summary.json`."""
    head = {"format_version": FORMAT_VERSION, "version": __version__, "command": command}
    write_text(folder / SUMMARY, to_json({**head, **content}) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """A result folder's `summary.json`."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
        is_newer = summary["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is no summary of a result: {error}") from None
    if is_newer:
        raise InputError(f"{path} was written by a newer release; upgrade estimation_nodes")
    return dict(summary)


def to_json(value: Any) -> str:
    """Strict JSON: numpy values become plain ones, and what is not finite becomes null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _move_in(aside: Path, folder: Path, command: str) -> None:
    source = aside / "new"
    new = sorted(
        path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()
    )
    old = _written_before(folder)
    if foreign := [name for name in new if name not in old and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder / foreign[0]} is not from an earlier run, and would be overwritten: "
            "move it, or choose another --out"
        )
    # All that needs space on the disk comes first; the rest only renames.
    for name in new:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    stale = [name for name in old if old[name] == command and name not in new]
    written = old | dict.fromkeys(new, command)
    kept = {name: by for name, by in written.items() if name not in stale}
    write_text(aside / MANIFEST, json.dumps(kept, sort_keys=True))
    write_text(folder / MANIFEST, json.dumps(written))
    for name in sorted(new, key=lambda name: name == SUMMARY):  # It marks the result as whole.
        os.replace(source / name, folder / name)
    for name in stale:
        (folder / name).unlink(missing_ok=True)
        if (
            (parent := (folder / name).parent) != folder
            and parent.is_dir()
            and not any(parent.iterdir())
        ):
            parent.rmdir()
    os.replace(aside / MANIFEST, folder / MANIFEST)


def _written_before(folder: Path) -> dict[str, str]:
    inside = folder.resolve()
    try:
        listed = json.loads((folder / MANIFEST).read_bytes()).items()
        return {name: by for name, by in listed if inside in (folder / name).resolve().parents}
    except (OSError, ValueError, AttributeError):
        return {}


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if caught:
        raise KeyboardInterrupt
