"""Every table that the package reads: CSV, TUM and their relatives, as people really save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats import cells
from estimation_nodes.formats.files import open_text
from estimation_nodes.readings import SECOND

MAX_CELLS = 200_000_000
TIME_NAMES = ("time", "timestamp", "stamp", "t", "field.header.stamp", "datetime", "date", "utc")

_X_NAMES = {"tx", "px", "posx", "positionx"}
_SAMPLE_LINES = 200
_FILLERS = ' \t,;"\xa0'
_DELIMITERS = ("\t", ";", ",", "|", " ")
_UNIT_SUFFIXES = "s|sec|seconds|ms|us|ns|m|mm|cm|km|ft|mps|kmh|mph|deg|degrees|rad|dps|g"
_SPREADSHEET_ERROR = re.compile(r"#(N/A\b|NV\b|[A-Z/0]{3,8}[!?])|#n/a\b")


class Table:
    """Columns by name. Names match whatever their case, spacing, punctuation and stated unit.

    Each method that takes `names` reads the first of them that the file has.
    """

    def __init__(
        self, path: Path, header: Sequence[str], rows: list[list[str]], lines: list[int], mark: str
    ) -> None:
        self.path, self.header, self.lines = path, list(header), lines
        self._rows, self._mark = rows, mark
        self._columns: dict[str, list[tuple[int, str]]] = {}
        for index, title in enumerate(header):
            name, unit = _name_and_unit(title)
            self._columns.setdefault(name, []).append((index, unit))

    def __len__(self) -> int:
        return len(self._rows)

    def alias(self, columns: Mapping[str, str]) -> set[str]:
        """Let each key stand for the file's column of that value. Returns the keys that it has."""
        found = {name: self._columns.get(_name_and_unit(own)[0]) for name, own in columns.items()}
        for name, column in found.items():
            if column:
                self._columns = {key: at for key, at in self._columns.items() if at is not column}
                self._columns[_key(name)] = column
        return {name for name, column in found.items() if column}

    def has(self, *names: str) -> bool:
        """Whether the file has any of these columns."""
        return any(_key(name) in self._columns for name in names)

    def texts(self, *names: str) -> list[str]:
        """The cells as they stand."""
        index, _ = self._find(names)
        return [row[index] if index < len(row) else "" for row in self._rows]

    def numbers(self, *names: str, unit: str = "", allow_missing: bool = False) -> FloatArray:
        """(n,) values, converted to `unit` if the header states another.

        Cells that are empty or not finite are an error, or with `allow_missing` stay NaN or inf.
        """
        texts = self.texts(*names)
        try:
            if self._mark == "," or "_" in "".join(texts):
                raise ValueError
            values = np.array(texts, dtype=float)
        except ValueError:
            if (doubtful := cells.doubtful_grouping(texts, self._mark)) is not None:
                problem = "may have decimals or thousands; use one decimal mark and no grouping"
                raise self._fault(names, doubtful, texts[doubtful], problem) from None
            values = np.array(self._each(names, texts, self._number), dtype=float)
        if not allow_missing and not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise self._fault(names, row, texts[row], "is not a finite number")
        index, stated = self._find(names)
        if unit == "rad" and not stated and cells.look_like_degrees(values):
            title = self.header[index]
            raise InputError(
                f"{self.path}: column '{title}' looks like degrees; "
                f"name it {title}_deg, or else {title}_rad"
            )
        return values * self._factor(names, unit)

    def identities(self, *names: str, allow_missing: bool = False) -> IntArray:
        """(n,) whole numbers, with -1 for a missing one. A name has one number in all files."""
        texts = self.texts(*names)
        given = {cell for cell in texts if cell.lower() not in cells.MISSING}
        labels = {cell for cell in given if not cells.is_value(cell)}
        # One word among numbers is a slip or a row of totals, which `numbers` refuses.
        if labels and (labels == given or sum(cell in labels for cell in texts) > 1):
            numbers = {
                cell: int(cell) if cell.isdecimal() and len(cell) < 10 else cells.label_number(cell)
                for cell in given
            }
            named = {cell for cell in given if numbers[cell] >> 30}
            if len({numbers[cell] for cell in named}) < len(set(map(cells.normal_label, named))):
                raise InputError(f"{self.path}: two names get the same id; give ids as numbers")
            return np.array([numbers.get(cell, -1) for cell in texts], dtype=np.int64)
        values = np.nan_to_num(self.numbers(*names, allow_missing=allow_missing), nan=-1.0)
        if (wrong := (values % 1 != 0) | (np.abs(values) > 2**53)).any():
            row = int(np.argmax(wrong))
            raise self._fault(names, row, texts[row], "is not a whole number")
        return values.astype(np.int64)

    def has_time(self) -> bool:
        """Whether some column gives the time."""
        return self.has(*TIME_NAMES, "sec", "secs", "seconds")

    def stamps(self) -> IntArray:
        """(n,) nanoseconds from the time column: seconds, smaller units, or ISO dates."""
        names = (*TIME_NAMES, "sec", "secs", "seconds")
        fraction = ("nanosec", "nsec", "nsecs")
        if self.has("sec", "secs") and self.has(*fraction):
            return self.seconds("sec", "secs") + self._times(fraction, 1)
        texts = self.texts(*names)
        if texts and self.has("date") and re.fullmatch(r"\d+:[\d:.,Z+-]+", texts[0]):
            texts = [f"{day} {time}" for day, time in zip(self.texts("date"), texts, strict=True)]
        if texts and cells.is_date(texts[0]):
            return np.array(self._each(names, texts, cells.iso_to_nanoseconds), dtype=np.int64)
        return self._times(names, self._time_unit(names, texts))

    def seconds(self, *names: str) -> IntArray:
        """(n,) nanoseconds from a column of seconds."""
        return self._times(names, SECOND)

    def _times(self, names: Sequence[str], unit: int) -> IntArray:
        def parse(cell: str) -> int:
            whole, _, fraction = cell.partition(self._mark or ".")
            if unit == SECOND and len(whole) < 11 and len(fraction) < 10 and whole.isdecimal():
                digits = whole + fraction.ljust(9, "0")
                if digits.isdecimal() and (stamp := int(digits)) < 2**63:
                    return stamp  # The usual case, at a tenth of the cost.
            return cells.to_nanoseconds(cells.plain_number(cell, self._mark), unit)

        return np.array(self._each(names, self.texts(*names), parse), dtype=np.int64)

    def _time_unit(self, names: Sequence[str], texts: list[str]) -> int:
        """Nanoseconds in the column's unit: the stated one, or the only plausible one."""
        values, stated = self.numbers(*names), self._find(names)[1]
        if len(texts) > 2 and values[0] > 1e8 and re.fullmatch(r"\d[.,]\d{1,7}E\+\d+", texts[0]):
            raise self._fault(names, 0, texts[0], "has lost digits; save the column in full")
        if stated in cells.NANOSECONDS_IN:
            return cells.NANOSECONDS_IN[stated]
        if stated not in ("", "utc", "unix"):
            raise InputError(f"{self.path}: the time's unit '{stated}' is not s, ms, us or ns")
        steps = np.diff(np.unique(values))
        size = float(np.median(np.abs(values))) if len(values) else 0.0
        step = float(np.median(steps)) if len(steps) else 0.0
        unit = cells.plausible_time_unit(size, step, len(steps) > 2 and not (values % 1).any())
        if unit is None:
            raise InputError(
                f"{self.path}: times {step:g} apart could be seconds or a smaller unit; "
                "name the column time_s, time_ms, time_us or time_ns"
            )
        return unit

    def _number(self, cell: str) -> float:
        if cell.lower() in cells.MISSING:
            return np.nan
        return float(cells.plain_number(cell, self._mark))

    def _each(
        self, names: Sequence[str], texts: list[str], parse: Callable[[str], Any]
    ) -> list[Any]:
        values: list[Any] = []
        try:
            for cell in texts:
                values.append(parse(cell))
        except (ValueError, ArithmeticError) as error:
            raise self._fault(names, len(values), texts[len(values)], str(error)) from None
        return values

    def _factor(self, names: Sequence[str], unit: str) -> float:
        index, stated = self._find(names)
        if not unit or stated in ("", unit):
            return 1.0
        if stated not in cells.UNIT_FACTORS[unit]:
            raise InputError(f"{self.path}: column '{self.header[index]}' cannot be read as {unit}")
        return cells.UNIT_FACTORS[unit][stated]

    def _find(self, names: Sequence[str]) -> tuple[int, str]:
        for name in names:
            if found := self._columns.get(_key(name)):
                if len(found) > 1:
                    raise InputError(f"{self.path} has {len(found)} columns named '{name}'")
                return found[0]
        raise InputError(f"{self.path} has no column '{names[0]}', only {self.describe_header()}")

    def describe_header(self) -> str:
        """The file's column names, short enough for a message."""
        return ", ".join(repr(title[:40]) for title in self.header[:30])

    def _fault(self, names: Sequence[str], row: int, cell: str, problem: str) -> InputError:
        column = self.header[self._find(names)[0]]
        what = f"{cell[:40]!r} in column '{column}' {problem}" if cell else f"'{column}' is empty"
        return InputError(f"{self.path}, line {self.lines[row]}: {what}")


def read_table(path: str | Path, headerless: Sequence[str] = ()) -> Table:
    """Read a table. `headerless` names the columns of a format that needs no header, such as TUM."""
    path = Path(path)
    with open_text(path) as file:
        lines = ((number, line.strip("\n\ufeff\x1a")) for number, line in enumerate(file, 1))
        filled = ((number, line) for number, line in lines if line.strip().strip(_FILLERS))
        sample = list(islice(filled, _SAMPLE_LINES))
        if not sample:
            raise InputError(f"{path} is empty")
        if any("\0" in line for _, line in sample):
            raise InputError(f"{path} is neither a table nor another format that can be read")
        delimiter = _delimiter([line for _, line in sample])
        header, start = _header(path, [line for _, line in sample], delimiter, headerless)
        rows, numbers = [], []
        for number, row in _rows(path, chain(sample[start:], filled), delimiter, header):
            rows.append(row)
            numbers.append(number)
    marked = (cell for row in rows for cell in row if "," in cell or "." in cell)
    mark = cells.decimal_mark(list(islice(marked, 5000)), delimiter)
    return Table(path, header, rows, numbers, mark)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            parts = next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = line.split(delimiter)
    else:
        parts = line.split() if delimiter == " " else line.split(delimiter)
    return list(map(str.strip, parts))


def _delimiter(lines: list[str]) -> str:
    """The one under which most cells of the later lines are values."""

    def merit(delimiter: str) -> tuple[float, int]:
        rows = [_split(line, delimiter) for line in lines[len(lines) // 2 :]]
        filled = [cell for row in rows if len(row) > 1 for cell in row if cell]
        share = sum(map(cells.is_value, filled)) / max(1, len(filled))
        spread = sum(len(row) > 1 for row in rows) / len(rows)
        return round(share * spread, 2), any(delimiter in line for line in lines)

    return max(_DELIMITERS, key=merit)


def _header(
    path: Path, lines: list[str], delimiter: str, headerless: Sequence[str]
) -> tuple[list[str], int]:
    """The column names, and the index of the first line of data."""
    rows = [_split(line.lstrip("#% "), delimiter) for line in lines]
    widths = [len(_trimmed(row)) for row in rows]
    is_data = [
        not _is_comment(line) and any(map(cells.is_value, row))
        for line, row in zip(lines, rows, strict=True)
    ]
    usual = Counter(
        width for width, data in zip(widths, is_data, strict=True) if data and width > 1
    )
    width = usual.most_common(1)[0][0] if usual else 0
    full = (
        at
        for at, row in enumerate(rows)
        if is_data[at] and widths[at] == width and _mostly_values(row)
    )
    first_data = next(full, len(rows))
    known = {_key(name) for name in (*TIME_NAMES, "sec", "x", "id")}
    candidates = [
        (sum(_name_and_unit(cell)[0] in known for cell in rows[at]), widths[at] >= width, at)
        for at in range(first_data)
        if widths[at] > 1 and not any(map(cells.is_value, rows[at]))
    ]
    names, wide_enough, at = max(candidates, default=(0, False, 0))
    is_header = names >= 2 and wide_enough
    if names == 1 and widths[at] == width:
        # One known name will do, unless the format's own order is the better guide.
        titles = {_name_and_unit(cell)[0] for cell in rows[at]}
        is_header = width != len(headerless) or ("qw" in titles and bool(titles & _X_NAMES))
    if headerless and not is_header:
        if width != len(headerless):
            expected = f"{len(headerless)} values a line ({' '.join(headerless)})"
            raise InputError(f"{path}: expected a header, or {expected}, but found {width}")
        # Lines of numbers above the first full one are damaged data, not a title.
        numeric = (
            at
            for at, row in enumerate(rows)
            if widths[at] > 1 and is_data[at] and all(map(cells.is_value, _trimmed(row)))
        )
        return list(headerless), min(first_data, next(numeric, first_data))
    if not candidates:
        raise InputError(f"{path} has no header line that names its columns")
    return _trimmed(rows[at]), at + 1


def _rows(
    path: Path, lines: Iterable[tuple[int, str]], delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    for count, (number, line) in enumerate(lines):
        if count * len(header) > MAX_CELLS:
            raise LimitError(f"{path} has more than {MAX_CELLS} cells")
        row = _split(line, delimiter)
        if row == header or _is_comment(row[0]):
            continue
        if len(row) > len(header) and any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number}: {len(_trimmed(row))} values for {len(header)} columns"
                + ("; with decimal commas, part the columns by semicolons" * (delimiter == ","))
            )
        yield number, row


def _is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith("#") and not _SPREADSHEET_ERROR.match(text)


def _mostly_values(row: list[str]) -> bool:
    return 2 * sum(map(cells.is_value, row)) > sum(map(bool, row))


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _name_and_unit(title: str) -> tuple[str, str]:
    title = title.lower().strip()[:200]
    match = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", title) or re.fullmatch(
        rf"(?!nano)(.+?)[_ ]({_UNIT_SUFFIXES})", title
    )
    if not match:
        return _key(title), ""
    unit = match[2].translate(str.maketrans({"°": "deg", "²": "2", "µ": "u", "^": "", " ": ""}))
    return _key(match[1]), unit
