"""CSV files as a recording. A file's topic is its name, and its columns tell the sensor."""

import heapq
from collections.abc import Mapping
from pathlib import Path

from estimation_nodes.errors import InputError
from estimation_nodes.formats.csv_sensors import COLUMN_NAMES, sensors_in
from estimation_nodes.formats.files import plain_name
from estimation_nodes.formats.recording import MemoryRecording, Record
from estimation_nodes.formats.table import read_table

_ENDINGS = (".csv", ".tsv")
_HINT = (
    "Name the columns as docs/formats.md lists them, or map them, "
    "as in --column time=MY_TIME --column latitude=MY_LAT"
)


def read_csv_recording(path: Path, columns: Mapping[str, str]) -> MemoryRecording:
    """One file, or all in a folder but those with `truth` in their name."""
    if unknown := sorted(set(columns) - set(COLUMN_NAMES)):
        raise InputError(f"--column does not know '{unknown[0]}', only {', '.join(COLUMN_NAMES)}")
    streams: list[list[Record]] = []
    unused: list[str] = []
    mapped: set[str] = set()
    for file in _tables_in(path) if path.is_dir() else [path]:
        table = read_table(file)
        mapped |= table.alias(columns)
        sensors = sensors_in(table)
        if not sensors:
            unused.append(
                f"{file} has no time and sensor that are known: {table.describe_header()}"
            )
        for sensor, readings in sensors.items():
            topic = f"/{Path(plain_name(file)).stem}" + (f"/{sensor}" if len(sensors) > 1 else "")
            streams.append(_in_time_order([(topic, each.stamp, each) for each in readings]))
    if missing := [columns[name] for name in columns if name not in mapped]:
        raise InputError(f"{path} has no column '{missing[0]}'")
    if not any(streams):
        raise InputError(f"{unused[0]}. {_HINT}" if unused else f"{path} holds no rows of data")
    recording = MemoryRecording(str(path), heapq.merge(*streams, key=lambda record: record[1]))
    recording.notes += [f"{text}. It is not used." for text in unused]
    return recording


def _tables_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in sorted(folder.iterdir())
        if plain_name(path).lower().endswith(_ENDINGS)
        and "truth" not in path.name.lower()
        and not path.name.startswith(".")
    ]
    if not files:
        raise InputError(f"{folder} holds no recording: no .mcap, .db3, .bag or .csv file")
    return files


def _in_time_order(records: list[Record]) -> list[Record]:
    # A table has no order of arrival: its rows may have been sorted by any column.
    return sorted(records, key=lambda record: record[1])
