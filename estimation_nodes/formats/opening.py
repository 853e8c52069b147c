"""Open any recording by its content."""

from collections.abc import Mapping
from pathlib import Path

from estimation_nodes.formats.bags import BAG_ENDINGS, BagRecording, bag_files, looks_like_bag
from estimation_nodes.formats.carmen import CarmenRecording, looks_like_carmen
from estimation_nodes.formats.csv_recording import read_csv_recording
from estimation_nodes.formats.files import open_binary, open_text, plain_name
from estimation_nodes.formats.recording import Recording

__all__ = ["open_recording"]


def open_recording(path: str | Path, columns: Mapping[str, str] | None = None) -> Recording:
    """A rosbag2 folder or file, a ROS 1 bag, a CARMEN log, or CSV as a file or a folder of them.

    Files may be compressed. `columns` maps the package's names for CSV columns to a file's own.
    """
    path = Path(path)
    if path.name == "metadata.yaml" and path.is_file():
        path = path.parent
    if is_bag(path):
        return BagRecording(path)
    if is_bag(path / "bag"):  # The folder that `simulate` writes.
        return BagRecording(path / "bag")
    if not path.is_dir():
        with open_text(path) as text:
            if looks_like_carmen(text.read(1 << 16)):
                return CarmenRecording(path)
    return read_csv_recording(path, columns or {})


def is_bag(path: Path) -> bool:
    """Whether the folder or file is a bag, or by its name was meant to be one."""
    if path.is_dir():
        return bool(bag_files(path)) or (path / "metadata.yaml").exists()
    if not path.exists():
        return False
    with open_binary(path) as file:
        return looks_like_bag(file.read(16)) or plain_name(path).endswith(BAG_ENDINGS)
