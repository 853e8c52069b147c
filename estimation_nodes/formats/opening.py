"""Open any recording by its content."""

from collections.abc import Mapping
from pathlib import Path

from estimation_nodes.errors import InputError
from estimation_nodes.formats.bags import BagRecording, bag_files, looks_like_bag
from estimation_nodes.formats.files import open_binary, open_text, plain_name
from estimation_nodes.formats.recording import Recording


def open_recording(path: str | Path, columns: Mapping[str, str] | None = None) -> Recording:
    """A rosbag2 folder or file, a ROS 1 bag, a CARMEN log, or CSV as a file or a folder of them.

    Files may be compressed. `columns` maps the package's names for CSV columns to a file's own.
    """
    path = Path(path)
    if path.name == "metadata.yaml" and path.is_file():
        path = path.parent
    if path.is_dir():
        if bag_files(path) or (path / "metadata.yaml").exists():
            return BagRecording(path)
        if (path / "bag" / "metadata.yaml").exists():
            return BagRecording(path / "bag")
    else:
        with open_binary(path) as file:
            start = file.read(16)
        if not start:
            raise InputError(f"{path} is empty")
        if looks_like_bag(start) or plain_name(path).endswith((".mcap", ".db3", ".bag")):
            return BagRecording(path)

        from estimation_nodes.formats.carmen import CarmenRecording, looks_like_carmen

        with open_text(path) as text:
            if looks_like_carmen(text.read(1 << 16)):
                return CarmenRecording(path)

    from estimation_nodes.formats.csv_recording import read_csv_recording

    return read_csv_recording(path, columns or {})
