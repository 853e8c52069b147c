"""The cells of a table as numbers or times, however a person or a spreadsheet spelled them."""

import math
import re
import unicodedata
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.readings import SECOND

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
NANOSECONDS_IN = {"s": SECOND, "sec": SECOND, "seconds": SECOND, "ms": 10**6, "us": 1000, "ns": 1}
# What to multiply by, for each unit that a header may state, to get the package's unit.
UNIT_FACTORS = {
    "m": {"meters": 1.0, "metres": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048},
    "m/s": {
        "mps": 1.0,
        "mm/s": 1e-3,
        "cm/s": 1e-2,
        "km/h": 1 / 3.6,
        "kmh": 1 / 3.6,
        "mph": 0.44704,
    },
    "m/s2": {"m/s/s": 1.0, "ms-2": 1.0, "g": 9.80665},
    "rad": {"radians": 1.0, "deg": math.pi / 180, "degrees": math.pi / 180},
    "rad/s": {"rads-1": 1.0, "deg/s": math.pi / 180, "dps": math.pi / 180},
    "deg": {"degrees": 1.0, "rad": 180 / math.pi},
}

_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,4})?|inf|infinity)", re.I)
_NUMBER_LIKE = re.compile(
    r"[-+−]?([.,]?[0-9][0-9.,'\xa0\u202f]*(?<![.,])\.?(e[-+]?\d+)?|inf|nan)", re.I
)
_DATE_LIKE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([T ][\d:.,]+ ?[-+\w:]*)?")
_ISO_TIME = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d\d?):(\d\d):(\d\d)(?:[.,](\d+))? ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def is_value(cell: str) -> bool:
    """Whether the cell is data, not a name."""
    return bool(_NUMBER_LIKE.fullmatch(cell) or _DATE_LIKE.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether the cell is some spelling of a date."""
    return bool(_DATE_LIKE.fullmatch(cell))


def decimal_mark(cells: Sequence[str], delimiter: str) -> str:
    """The mark that a sample of a file's cells shows, or "" if it could be either."""
    undecided = set()
    for cell in cells:
        marks = re.sub(r"[^.,]", "", cell) if _NUMBER_LIKE.fullmatch(cell) else ""
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", cell) and len(set(marks)) == 1:
            if len(marks) > 1:
                return "," if marks[0] == "." else "."
            undecided.add(marks)
        elif marks:
            return marks[-1]
    if undecided == {","} and delimiter != ",":
        return ","
    return "" if "," in undecided else "."


def doubtful_grouping(column: Sequence[str], mark: str) -> int | None:
    """The first cell such as `1,234` of a column that does not itself show which mark it uses."""
    grouping = "." if mark == "," else ","
    if not mark or any(mark in cell or cell.count(grouping) > 1 for cell in column):
        return None
    grouped = re.compile(rf"[-+−]?[1-9]\d{{0,2}}[{grouping}]\d{{3}}")
    return next((row for row, cell in enumerate(column) if grouped.fullmatch(cell)), None)


def look_like_degrees(angles: FloatArray) -> bool:
    """Radians beyond a turn have been unwrapped, and so do not jump by more than one."""
    angles = angles[np.abs(angles) <= 360.0]
    beyond = np.count_nonzero(np.abs(angles) > 6.3)
    return bool(beyond > max(1, len(angles) / 10) and (np.abs(np.diff(angles)) > 6.4).any())


def plausible_time_unit(size: float, step: float, counts: bool) -> int | None:
    """Nanoseconds in the unit of times of this usual `size` and `step`, or None if several fit.

    `counts` tells that there are several times, and all are whole numbers.
    """
    # The unit, if any, in which the times are dates between 1998 and 2103.
    dated = next((unit for unit in (SECOND, 10**6, 1000) if 9e17 < size * unit < 4.2e18), None)
    if size > 1e17:
        return 1
    if step >= 5e6:
        return None if dated == 1000 and step < 1e8 else 1
    if dated == 1000 or (dated == 10**6 and step < 1e5):
        return dated
    if size > 1e11 or step >= 1e5 or (counts and step >= (20 if dated else 2)):
        return None
    return SECOND


def label_number(label: str) -> int:
    """A number for a name, the same in every file. It is above usual ids, and fits an int32."""
    return 1 << 30 | zlib.crc32(normal_label(label).encode(errors="replace")) >> 2


def normal_label(label: str) -> str:
    """One spelling for names that look the same."""
    return unicodedata.normalize("NFKC", label)


def plain_number(cell: str, mark: str) -> str:
    """The number with a decimal point and no grouping. Raises `ValueError` with the reason."""
    text = cell.replace("−", "-")
    if not mark and "," in text:
        raise ValueError("may hold a decimal comma or a thousands comma; write it with a point")
    grouping = "." if mark == "," else ","
    whole, point, rest = text.partition(mark or ".")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping}' \xa0\u202f]\d{{3}})+", whole):
        whole = re.sub(r"[^-+\d]", "", whole)
    if grouping in whole + rest and _NUMBER_LIKE.fullmatch(text):
        raise ValueError(f"does not use the decimal mark '{mark}' that the file has elsewhere")
    text = whole + (point and ".") + rest
    if not _PLAIN.fullmatch(text):
        raise ValueError("is not a number")
    return text


def to_nanoseconds(number: str, unit: int) -> int:
    """A plain number of `unit` nanoseconds, without the rounding of a float."""
    value = Decimal(number) * unit
    if not abs(value) < 2**63 - 1:
        raise ValueError("is out of range for a time")
    return round(value)


def iso_to_nanoseconds(cell: str) -> int:
    """An ISO 8601 date and time. Without a zone it is UTC."""
    match = _ISO_TIME.fullmatch(cell)
    if not match:
        raise ValueError("is no ISO time; write it as 2024-12-31T23:59:59.5 or as seconds")
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    moment = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
    offset = (int(match[9] or 0) * 60 + int(match[10] or 0)) * (-60 if match[8] == "-" else 60)
    seconds = (moment - _EPOCH) // timedelta(seconds=1) - offset
    return to_nanoseconds(str(seconds), SECOND) + int((match[7] or "")[:9].ljust(9, "0"))
