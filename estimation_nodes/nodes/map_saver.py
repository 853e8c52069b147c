"""Where the mapping nodes save their maps, and what they answer."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from estimation_nodes.errors import EstimationError


class MapSaver:
    """Calls `write(path)` with `map_file`, or without one with a free name like `usual_name`.

    `write` raises an `EstimationError` if there is nothing to save, or if it fails.
    """

    def __init__(
        self, node: Any, map_file: str, usual_name: str, write: Callable[[Path], object]
    ) -> None:
        self._logger, self._usual, self._write = node.get_logger(), Path(usual_name), write
        self._given = self._path = Path(map_file).expanduser() if map_file else None

    def save(self) -> tuple[bool, str]:
        """Whether the map was saved, and where or why not. A second save renews the same file."""
        path = (self._path or self._unused_path()).absolute()
        try:
            self._write(path)
        except EstimationError as error:
            text = f"The map was not saved: {error}."
            self._logger.error(text)
            return False, text
        self._path = path
        self._logger.info(f"Saved the map as {path}.")
        return True, str(path)

    def begin_new_map(self) -> None:
        """Take a new name next time, so that the map from before a reset is spared."""
        self._path = self._given

    def _unused_path(self) -> Path:
        stem = self._usual.stem
        stems = (stem if number == 1 else f"{stem}_{number}" for number in itertools.count(1))
        return self._usual.with_stem(next(s for s in stems if not any(Path().glob(f"{s}.*"))))
