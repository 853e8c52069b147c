import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.maps import read_map, write_map
from estimation_nodes.readings import GridMap

GREYS = np.array([[0, 254, 205], [254, 254, 0]], np.uint8)
CELLS = [[0, 0, 100], [100, 0, -1]]


def describe(folder, name="my map.png", **changes):
    keys = {
        "image": name,
        "resolution": "5e-2",
        "origin": "[1, -2.5, 0.5]",
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    } | changes
    path = folder / "map.yaml"
    path.write_text(
        "".join(f"{key}: {value}\n" for key, value in keys.items() if value is not None)
    )
    return path


@pytest.mark.parametrize(
    ("values", "image"), [([-1, 0, 100], "a: b.pgm"), (range(-1, 101), "a: b.png")]
)
def test_save_then_load_keeps_every_cell(tmp_path, values, image):
    cells = np.resize(np.array(values, np.int8), (13, 17))
    write_map(tmp_path / "a: b.yaml", GridMap(0, "map", 0.03, (1e-9, -2.0, 0.5), cells))
    loaded = read_map(tmp_path / "a: b.yaml", pytest.fail)
    assert (tmp_path / image).exists()
    np.testing.assert_array_equal(loaded.cells, cells)
    assert (loaded.resolution, loaded.origin, loaded.cells.dtype) == (
        0.03,
        (1e-9, -2.0, 0.5),
        np.int8,
    )


@pytest.mark.parametrize(
    "content",
    [
        b"P5\n# a comment\n3 2\n# another\n255\n" + GREYS.tobytes(),
        b"P2\r\n3 2 # size\r\n255\r\n0 254 205\r\n254 254 0\r\n",
        b"P2 3 2 15 0 15 8 15 15 0\n",
        b"P5 3 2 65535\n" + (GREYS.astype(int) * 257).astype(">u2").tobytes(),
        b"P5 3 2 1020\n" + (GREYS.astype(int) * 4).astype(">u2").tobytes(),
    ],
    ids=["comments", "text", "4 bits", "16 bits", "10 bits"],
)
def test_kinds_of_pgm(tmp_path, content):
    (tmp_path / "m.pgm").write_bytes(content)
    assert read_map(describe(tmp_path, "m.pgm")).cells.tolist() == CELLS


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA", "LA", "16"])
def test_kinds_of_png(tmp_path, mode):
    wide = Image.fromarray(GREYS.astype(np.uint16) * 257)
    (wide if mode == "16" else Image.fromarray(GREYS).convert(mode)).save(tmp_path / "my map.png")
    grid = read_map(describe(tmp_path))
    assert (grid.cells.tolist(), grid.resolution, grid.origin) == (CELLS, 0.05, (1.0, -2.5, 0.5))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [100, -1, 0, -1]),
        ({"negate": "true"}, [0, -1, 100, -1]),
        ({"mode": "scale", "free_thresh": 0.2, "occupied_thresh": 0.8}, [100, 68, 0, -1]),
        ({"mode": "raw", "negate": 1}, [0, 100, -1, 7]),
    ],
)
def test_modes_average_colours_and_take_clear_pixels_as_unknown(tmp_path, changes, expected):
    pixels = [[(0, 0, 0, 255), (200, 100, 0, 255), (255, 255, 255, 255), (7, 7, 7, 254)]]
    Image.fromarray(np.array(pixels, np.uint8)).save(tmp_path / "my map.png")
    assert read_map(describe(tmp_path, **changes)).cells.tolist() == [expected]


def test_a_threshold_that_frees_unknown_space_is_warned_of(tmp_path):
    Image.fromarray(GREYS).save(tmp_path / "my map.png")
    with pytest.warns(UserWarning, match=r"map\.yaml.*free_thresh: 0\.196"):
        assert read_map(describe(tmp_path, free_thresh=0.25)).cells.min() == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": "gone.pgm"}, "gone.pgm.*does not exist"),
        ({"image": "cut.pgm"}, "cut.pgm.*cannot be read"),
        ({"image": "map.yaml"}, "cannot be read"),
        ({"image": None}, "'image'.*missing"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": "fine"}, "'resolution'"),
        ({"origin": "[0, 0]"}, "'origin'"),
        ({"origin": "[0, .inf, 0]"}, "origin"),
        ({"negate": 2}, "'negate'"),
        ({"occupied_thresh": 65}, "'occupied_thresh'"),
        ({"free_thresh": 0.7}, "'free_thresh'"),
        ({"mode": "binary"}, "'mode'"),
    ],
)
def test_a_bad_map_names_the_file_and_the_cause(tmp_path, changes, cause):
    Image.fromarray(GREYS).save(tmp_path / "my map.png")
    (tmp_path / "cut.pgm").write_bytes(b"P5 30 20 255\nabc")
    with pytest.raises(InputError, match=cause) as raised:
        read_map(describe(tmp_path, **changes))
    assert "map.yaml" in str(raised.value)


@pytest.mark.parametrize("side", [12_500, 1_000_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    chunk = struct.pack(">I", 13) + header + struct.pack(">I", zlib.crc32(header))
    (tmp_path / "my map.png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunk + b"\0\0\0\0IDAT")
    with pytest.raises(LimitError, match="144,000,000"):
        read_map(describe(tmp_path))


def test_damaged_files_raise_nothing_but_input_errors(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for values in ([0, 100], [0, 50]):
        write_map(
            tmp_path / "m.yaml", GridMap(0, "map", 0.1, (0, 0, 0), np.array([values], np.int8))
        )
        for path in list(tmp_path.iterdir()):
            whole = path.read_bytes()
            for _ in range(40):
                damaged = bytearray(whole)
                damaged[rng.integers(len(whole))] = rng.integers(256)
                path.write_bytes(damaged)
                try:
                    read_map(tmp_path / "m.yaml", lambda _: None)
                except InputError:
                    refused += 1
            path.write_bytes(whole)
    assert refused > 50


def test_a_home_folder_and_a_quoted_negate_mean_what_they_do_to_nav2(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Image.fromarray(GREYS).save(tmp_path / "my map.png")
    describe(tmp_path, negate='"0"')
    assert read_map("~/map.yaml").cells.tolist() == CELLS
