"""How `batch` scales from one worker to two."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import COMMAND, Row, run_measured, support

SEEDS = 16


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_measured([COMMAND, "simulate", "--out", folder / "sim", "--duration", 120])

        def seconds(out: str, seeds: int, *arguments: object) -> float:
            flags = [word for seed in range(seeds) for word in ("--seed", seed)]
            job = ["--job", "localize", "--set", f"yaml_filename={folder / 'sim' / 'map.yaml'}"]
            command = [
                COMMAND,
                "batch",
                folder / "sim" / "bag",
                *job,
                *flags,
                "--out",
                folder / out,
            ]
            return run_measured([*command, *arguments]).wall_seconds

        seconds("warm", 1)
        times = {"local processes": [seconds(f"local{n}", SEEDS, "--workers", n) for n in (1, 2)]}
        for count in (1, 2):
            (folder / f"cluster{count}").mkdir()
            with support("cluster").dask_cluster(folder / f"cluster{count}", count) as (address, _):
                times.setdefault("Dask workers", []).append(
                    seconds(f"dask{count}", SEEDS, "--scheduler", address)
                )
    for kind, (one, two) in times.items():
        what = f"{SEEDS} runs of localize on two {kind}, whole command"
        yield Row(
            what, f"{two:.1f} s ({one / two:.2f}x)", f"one: {one:.1f} s", "1.7x", one / two >= 1.7
        )
