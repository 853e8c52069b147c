"""Every table that the package writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray, IntArray
from estimation_nodes.formats.files import replacing
from estimation_nodes.readings import SECOND

_BLOCK_ROWS = 20_000


def write_table(
    path: str | Path,
    columns: Mapping[str, AnyArray | Sequence[Any]],
    stamps: IntArray | None = None,
    delimiter: str = ",",
    header: bool = True,
) -> None:
    """Save columns of equal length, all or nothing. `stamps` lead as `time`, in exact seconds.

    Floats keep twelve digits. In a column that is a list, None leaves its cell empty.
    """
    names, formats, values = list(columns), [], []
    if stamps is not None:
        seconds, nanoseconds = np.divmod(np.abs(stamps), SECOND)
        names.insert(0, "time")
        formats.append("%s%d.%09d")
        values += [np.where(np.asarray(stamps) < 0, "-", ""), seconds, nanoseconds]
    for column in columns.values():
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiub":
            formats.append("%.12g" if column.dtype.kind == "f" else "%d")
            values.append(column)
        else:
            formats.append("%s")
            values.append(np.array([_cell(value) for value in column], dtype=object))
    line = delimiter.join(formats) + "\n"
    with (
        replacing(path) as aside,
        aside.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        if header:
            file.write(delimiter.join(map(_cell, names)) + "\n")
        for start in range(0, len(values[0]), _BLOCK_ROWS):
            block = (column[start : start + _BLOCK_ROWS].tolist() for column in values)
            file.writelines(line % row for row in zip(*block, strict=True))


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    if value.startswith(("=", "+", "-", "@", "\t", "\r")):
        value = "'" + value  # Or a spreadsheet would run it as a formula.
    if any(letter in value for letter in ',;"\r\n'):
        return '"' + value.replace('"', '""') + '"'
    return value
