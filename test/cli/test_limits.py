"""Input beyond a stated limit is refused with a message, under a cap on memory and CPU time."""

import gzip
import json
import resource
import struct
import subprocess
import sys
import zlib

from support.parsers import LASER, MAP_YAML

# One process runs all the command lines, because starting it costs more than any of them.
RUNNER = """
import contextlib, io, json, sys
from estimation_nodes.cli.main import main
answers = {}
for name, arguments in json.loads(sys.argv[1]).items():
    with contextlib.redirect_stderr(io.StringIO()) as text:
        answers[name] = main([*arguments, "--out", "out"]), text.getvalue()
print(json.dumps(answers))
"""


def huge_png():
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 200_000, 200_000, 8, 0, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + chunk(b"IDAT", zlib.compress(bytes(1000)))
        + chunk(b"IEND", b"")
    )


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


def test_oversized_input_is_refused(tmp_path):
    files = {
        "gps.csv": b"time,lat,lon\n1,47,8\n",
        "log.clf": (LASER.format(1.5) + LASER.format(2.5)).encode(),
        "line.csv.gz": gzip.compress(b"1" * 2**20) * 4000,
        "aliases.yaml": (
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(45))
        ).encode(),
        "deep.yaml": b"a: " + b"[" * 100_000,
        "map.yaml": MAP_YAML.encode(),
        "map.pgm": b"P5\n1000000 1000000\n255\n" + bytes(100),
        "png.yaml": MAP_YAML.replace("map.pgm", "map.png").encode(),
        "map.png": huge_png(),
        "beams.clf": b"FLASER 2000000000 1 2 3 0 0 0 0 0 0 1 host 1\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    cases = {
        "line": (["fuse", "line.csv.gz"], "MiB"),
        "aliases": (["fuse", "gps.csv", "--config", "aliases.yaml"], "aliases"),
        "nesting": (["fuse", "gps.csv", "--config", "deep.yaml"], "nest"),
        "pgm": (["localize", "log.clf", "--map", "map.yaml"], "cells"),
        "png": (["localize", "log.clf", "--map", "png.yaml"], "map.png"),
        "particles": (
            ["localize", "log.clf", "--map", "map.yaml", "--set", "max_particles=1e12"],
            "at most",
        ),
        "maps": (["slam", "log.clf", "--set", "particles=1e9"], "at most"),
        "cell size": (["slam", "log.clf", "--set", "delta=1e-9"], "delta"),
        "beams": (["slam", "beams.clf"], "beams.clf"),
    }
    lines = json.dumps({name: arguments for name, (arguments, _) in cases.items()})
    printed = subprocess.check_output(
        [sys.executable, "-c", RUNNER, lines], cwd=tmp_path, preexec_fn=cap
    )
    for name, (status, text) in json.loads(printed).items():
        assert status == 2 and cases[name][1] in text.splitlines()[-1], (name, text)
    assert not (tmp_path / "out").exists()
