"""A real Dask scheduler and its workers, as processes on loopback."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

DASK = str(Path(sys.executable).with_name("dask"))


@contextmanager
def dask_cluster(folder, count):
    """Yields the scheduler's address and the workers' processes."""
    from distributed import Client

    file, processes = folder / "scheduler.json", []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start(*arguments):
        with (folder / f"dask-{len(processes)}.log").open("w") as log:
            processes.append(
                subprocess.Popen([DASK, *map(str, arguments), *local], stdout=log, stderr=log)
            )

    try:
        start("scheduler", "--port", 0, "--scheduler-file", file)
        for _ in range(count):
            start(
                "worker",
                "--scheduler-file",
                file,
                "--nthreads",
                1,
                "--no-nanny",
                "--local-directory",
                folder,
            )
        end = time.monotonic() + 120
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert time.monotonic() < end, (folder / "dask-0.log").read_text()
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def call(function, argument):
    """Work that a spawned process can import, which a test module's own functions are not."""
    return function(argument)
