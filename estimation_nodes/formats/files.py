"""Opening and saving files: compression, text encodings, and writes that cannot harm old data."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from estimation_nodes.errors import InputError, LimitError

MAX_UNPACKED_BYTES = 64 << 30
MAX_TEXT_BYTES = 4 << 30
MAX_LINE_BYTES = 16 << 20
# Recordings pack up to some hundred times. Beyond this ratio a file is only there to fill memory.
MAX_PACKING_RATIO = 1000
_ALWAYS_UNPACKED_BYTES = 16 << 20

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_MAGICS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\x00": "xz",
    ZSTD_MAGIC: "zstd",
    b"PK\x03\x04": "zip",
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".zip")


def zstd_module() -> Any:
    """The standard library's zstd, or its backport, which `rosbags` brings along."""
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def plain_name(path: Path) -> str:
    """The file's name without the ending of its compression."""
    return path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name


def compression_of(path: Path) -> str | None:
    """How the file is compressed, by its first bytes."""
    with _reading(path), path.open("rb") as file:
        start = file.read(6)
    return next((name for magic, name in _MAGICS.items() if start.startswith(magic)), None)


@contextmanager
def open_binary(path: str | Path, limit: int = MAX_UNPACKED_BYTES) -> Iterator[io.BufferedReader]:
    """The file's bytes, unpacked if it is compressed. Faults raise `InputError` naming the file."""
    path = Path(path)
    compression = compression_of(path)
    with ExitStack() as stack:
        with _reading(path):
            stream = _unpacked(path, compression, stack)
            if compression:
                packed = path.stat().st_size
                limit = min(limit, max(_ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed))
        yield io.BufferedReader(_Guarded(stream, path, limit), 1 << 16)


@contextmanager
def open_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> Iterator[IO[str]]:
    """The file's text: unpacked, from UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    with open_binary(path, limit) as binary:
        encoding = _encoding_of(binary.peek(4096))
        binary.raw.is_text = True  # type: ignore[attr-defined]
        errors = "estimation_nodes_legacy" if encoding == "utf-8-sig" else "replace"
        yield io.TextIOWrapper(binary, encoding=encoding, errors=errors)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` only if the block succeeds."""
    path = Path(path)
    # The ending stays last, because some writers choose the format by it.
    aside = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield aside
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(aside, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if aside.exists():
            aside.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Save UTF-8 text, all or nothing."""
    with replacing(path) as aside:
        aside.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    except Exception as error:
        # zstd's error class is only known once its module is loaded; zipfile raises the others.
        if type(error).__name__ not in ("ZstdError", "NotImplementedError", "RuntimeError"):
            raise
        raise InputError(f"cannot read {path}: {error}") from None


def _unpacked(path: Path, compression: str | None, stack: ExitStack) -> Any:
    if compression == "zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [name for name in archive.namelist() if name[-1:] != "/" and "__MACOSX" not in name]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files, not one: unpack it first")
        return stack.enter_context(archive.open(names[0]))
    if compression == "zstd":
        return stack.enter_context(zstd_module().open(path, "rb"))
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return stack.enter_context(openers.get(compression, open)(path, "rb"))


class _Guarded(io.RawIOBase):
    """A stream that ends in an error, not in a full memory."""

    def __init__(self, stream: Any, path: Path, limit: int) -> None:
        self.is_text = False
        self._stream, self._path, self._limit = stream, path, limit
        self._total = self._since_line_end = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _reading(self._path):
            data = self._stream.read1(len(buffer))
        self._total += len(data)
        if self._total > self._limit:
            raise LimitError(f"{self._path} holds more than the limit of {self._limit >> 20} MiB")
        if self.is_text:
            ends_line = b"\n" in data or b"\r" in data
            self._since_line_end = 0 if ends_line else self._since_line_end + len(data)
            if self._since_line_end > MAX_LINE_BYTES:
                raise LimitError(f"{self._path} has a line of over {MAX_LINE_BYTES >> 20} MiB")
        buffer[: len(data)] = data
        return len(data)


def _encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    # Numbers and the names that we look for are ASCII, so a wrong guess of page changes no value.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("estimation_nodes_legacy", _as_legacy)
