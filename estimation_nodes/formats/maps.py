"""Nav2's map files: a YAML description and an image."""

import io
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.yaml_text import load_yaml
from estimation_nodes.lidar.map_checks import MAX_MAP_CELLS, check_map, check_map_size
from estimation_nodes.readings import GridMap

__all__ = ["read_map", "write_map"]

_MODES = ("trinary", "scale", "raw")
_IMAGE_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF")
_UNKNOWN_GREY = 205


@dataclass(frozen=True)
class _Description:
    image: Path
    resolution: float
    origin: tuple[float, float, float]
    negate: bool
    occupied_thresh: float
    free_thresh: float
    mode: str


def read_map(
    path: Path | str, warn: Callable[[str], object] = warnings.warn, frame: str = "map"
) -> GridMap:
    """Load the YAML file `path` and its image, as Nav2's map server does.

    Raises `InputError` naming the file. `warn` is told when unknown space loads as free.
    """
    path = Path(os.path.expanduser(path))
    description = _read_description(path)
    levels, white, opaque = _read_image(description.image, path)
    values = _cell_values(np.arange(white + 1) / white, description)
    cells = values[levels]
    if opaque is not None and description.mode != "raw":
        cells[~opaque] = -1
    grey = _UNKNOWN_GREY * white // 255
    frees_unknown = description.mode == "trinary" and not description.negate and values[grey] == 0
    if frees_unknown and (levels == grey).any():
        warn(
            f"In '{path}', free_thresh {description.free_thresh:g} makes the grey of unknown "
            f"space ({_UNKNOWN_GREY}) free. Set free_thresh: 0.196 to keep it unknown."
        )
    grid = GridMap(0, frame, description.resolution, description.origin, cells[::-1].copy())
    check_map(grid, f"the map '{path}'")
    return grid


def write_map(path: Path | str, grid: GridMap) -> None:
    """Write the YAML file `path` and its image beside it. `read_map` gives every cell back."""
    path = Path(path)
    for name, content in encode_map(grid, path.name).items():
        (path.parent / name).write_bytes(content)


def map_files(grid: GridMap, name: str = "map.yaml") -> dict[str, Callable[[Path], object]]:
    """The two files of a map, as a job's `Result.files` wants them."""

    def writer(content: bytes) -> Callable[[Path], object]:
        return lambda path: path.write_bytes(content)

    return {file: writer(content) for file, content in encode_map(grid, name).items()}


def encode_map(grid: GridMap, name: str) -> dict[str, bytes]:
    """The content of the image, then of the YAML file `name`, by file name.

    A grid of only free, occupied and unknown cells is a trinary PGM, and any other a scale PNG.
    """
    check_map(grid, "the map")
    cells = grid.cells[::-1]
    unknown = (cells < 0) | (cells > 100)
    if (unknown | (cells == 0) | (cells == 100)).all():
        mode, suffix, image_format, free, occupied = "trinary", ".pgm", "PPM", 0.196, 0.65
        pixels = np.full(cells.shape, _UNKNOWN_GREY, np.uint8)
        pixels[cells == 0], pixels[cells == 100] = 254, 0
    else:
        mode, suffix, image_format, free, occupied = "scale", ".png", "PNG", 0.0, 1.0
        greys = np.rint(np.linspace(255, 0, 101)).astype(np.uint8)[np.where(unknown, 50, cells)]
        pixels = np.dstack([greys, ~unknown * np.uint8(255)])
    image = io.BytesIO()
    Image.fromarray(pixels).save(image, image_format)
    image_name = Path(name).stem + suffix
    description = {
        "image": image_name,
        "mode": mode,
        "resolution": float(grid.resolution),
        "origin": [float(part) for part in grid.origin],
        "negate": 0,
        "occupied_thresh": occupied,
        "free_thresh": free,
    }
    text = yaml.safe_dump(description, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return {image_name: image.getvalue(), name: text.encode()}


def _read_description(path: Path) -> _Description:
    if path.suffix.lower() in (".pgm", ".png", ".bmp"):
        raise InputError(f"'{path}' is an image: give the map's YAML file")
    keys = load_yaml(path)
    if not isinstance(keys, dict):
        raise InputError(f"'{path}' is not a map description: it holds no keys")

    def refuse(key: str, demand: str) -> InputError:
        found = f"not {keys[key]!r:.80}" if key in keys else "but is missing"
        return InputError(f"in the map '{path}', '{key}' must be {demand}, {found}")

    def number(key: str, value: Any, demand: str, low: float, high: float) -> float:
        try:
            if not isinstance(value, bool) and low <= float(value) <= high:
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise refuse(key, demand)

    image, origin, negate = keys.get("image"), keys.get("origin"), keys.get("negate")
    if not isinstance(image, str) or not image:
        raise refuse("image", "a file name")
    resolution = number("resolution", keys.get("resolution"), "a number", -math.inf, math.inf)
    if not isinstance(origin, list) or len(origin) != 3:
        raise refuse("origin", "[x, y, yaw]")
    x, y, yaw = (number("origin", part, "[x, y, yaw]", -math.inf, math.inf) for part in origin)
    if negate not in (0, 1, "0", "1"):
        raise refuse("negate", "0 or 1")
    occupied, free = (
        number(key, keys.get(key), "from 0 to 1", 0.0, 1.0)
        for key in ("occupied_thresh", "free_thresh")
    )
    mode = str(keys.get("mode", "trinary")).lower()
    if mode not in _MODES:
        raise refuse("mode", "one of " + ", ".join(_MODES))
    if free > occupied and mode != "raw":
        raise refuse("free_thresh", f"at most occupied_thresh ({occupied:g})")
    return _Description(
        path.parent / image, resolution, (x, y, yaw), negate in (1, "1"), occupied, free, mode
    )


def _read_image(path: Path, described_in: Path) -> tuple[AnyArray, int, AnyArray | None]:
    """Brightness (rows, columns) in whole levels, the level of white, and where it is opaque."""
    name = f"the image '{path}' of the map '{described_in}'"
    try:
        if not path.is_file():
            raise InputError(f"{name} does not exist")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow warns of sizes that are within our limit.
            with Image.open(path, formats=_IMAGE_FORMATS) as image:
                check_map_size(image.height, image.width, name)
                return _brightness(image)
    except Image.DecompressionBombError:
        raise LimitError(f"{name} has more cells than the limit of {MAX_MAP_CELLS:,}") from None
    except InputError:
        raise
    except Exception as error:  # Pillow's decoders raise many kinds on damaged files.
        raise InputError(f"{name} cannot be read: {error}") from None


def _brightness(image: Image.Image) -> tuple[AnyArray, int, AnyArray | None]:
    clear = image.info.get("transparency")
    if image.mode == "F":
        raise ValueError("its pixels are floating-point numbers")
    if image.mode == "L" or image.mode.startswith("I"):
        white = 255 if image.mode == "L" else 65535
        levels = np.asarray(image)
        if not 0 <= levels.min() <= levels.max() <= white:
            raise ValueError("its pixels have more than 16 bits")
        return levels, white, None if clear is None else levels != clear
    pixels = np.asarray(image.convert("RGBA"))
    return pixels[..., :3].sum(axis=2, dtype=np.uint16), 3 * 255, pixels[..., 3] == 255


def _cell_values(brightness: AnyArray, description: _Description) -> AnyArray:
    """The cell value, int8, of each brightness from 0 to 1."""
    if description.mode == "raw":
        grey = np.rint(brightness * 255)
        return np.where(grey <= 100, grey, -1).astype(np.int8)
    occupancy = brightness if description.negate else 1.0 - brightness
    free, occupied = description.free_thresh, description.occupied_thresh
    values = np.full(len(brightness), -1.0)
    if description.mode == "scale" and occupied > free:
        values = np.rint(100 * (occupancy - free) / (occupied - free))
    values[occupancy <= free] = 0
    values[occupancy >= occupied] = 100
    return values.astype(np.int8)
