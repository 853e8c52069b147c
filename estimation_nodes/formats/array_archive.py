"""NumPy `.npz` archives of plain arrays with a format version. Reading one runs no code from it."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.files import MAX_PACKING_RATIO, replacing

_DAMAGED = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    SyntaxError,
    RuntimeError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(path: str | Path, version: int, arrays: Mapping[str, AnyArray]) -> None:
    """Save `arrays`, all or nothing."""
    with replacing(path) as aside, zipfile.ZipFile(aside, "w") as archive:
        for name, array in {"format_version": np.array([version], "<i8"), **arrays}.items():
            # Not `np.savez`, which dates its members, so that equal arrays give equal bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


@contextmanager
def open_archive(
    path: Path, version: int, max_bytes: int, what: str, cure: str = ""
) -> Iterator[zipfile.ZipFile]:
    """A fault in the block, such as a failed `require`, becomes an `InputError` naming the file."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        with zipfile.ZipFile(path) as archive:
            limit = min(max_bytes, MAX_PACKING_RATIO * path.stat().st_size)
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise LimitError(f"{path} unpacks to more than the limit of {limit >> 20} MiB")
            stated = read_array(archive, "format_version", np.dtype("<i8")).item()
            if stated != version:
                raise InputError(
                    f"{path} has format version {stated}, and this release reads "
                    f"{version}: upgrade estimation_nodes"
                )
            yield archive
    except _DAMAGED as error:
        raise InputError(f"{path} is no {what}, or is damaged: {error}{cure}") from None


def read_array(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], axes: int = 1
) -> AnyArray:
    """Its size comes from the bytes that are there, never from what its header claims."""
    with archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, by_column, stated = np.lib.format.read_array_header_1_0(file)
        require(stated == dtype, f"'{name}' has other fields")
        array = np.frombuffer(file.read(), dtype)
    require(len(shape) == axes and math.prod(shape) == len(array), f"'{name}' has the wrong size")
    return array.reshape(shape, order="F" if by_column else "C").copy()


def require(condition: object, fault: str) -> None:
    """Within `open_archive`, refuse the file for `fault` unless `condition` holds."""
    if not condition:
        raise ValueError(fault)
