import signal
import subprocess
import sys
import threading
import time

import pytest
from support.cluster import call, dask_cluster

from estimation_nodes.cli.main import main
from estimation_nodes.formats.table import read_table
from estimation_nodes.offline.batch import fingerprint
from estimation_nodes.offline.workers import Failure, workers


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    for seed in (1, 2):
        flags = ["--duration", "20", "--seed", str(seed), "--set", "lidar.rate=0"]
        assert main(["simulate", "--out", str(folder / f"robot{seed}"), *flags]) == 0
    (folder / "=broken.mcap").write_bytes(b"\x89MCAP0\r\n")
    (folder / "wheels.yaml").write_text("adaptive: true\nodom0: /odom\n")
    return folder


def batch(fleet, out, *more):
    recordings = [fleet / "robot1" / "bag", fleet / "=broken.mcap", fleet / "robot2" / "bag"]
    configs = ["--config", "auto", "--config", fleet / "wheels.yaml", "--set", "datum=[47, 8, 400]"]
    return [
        "batch",
        *recordings,
        *configs,
        "--seed",
        1,
        "--seed",
        2,
        "--truth",
        "truth.tum",
        "--out",
        out,
        *more,
    ]


def test_a_bad_bag_fails_alone_a_rerun_skips_and_a_cluster_that_loses_a_worker_agrees(
    run, fleet, tmp_path
):
    status, text = run(*batch(fleet, tmp_path / "local"))
    assert status == 0, text
    table = read_table(tmp_path / "local" / "table.csv")
    assert table.texts("status") == ["done"] * 4 + ["failed"] * 4 + ["done"] * 4
    assert "holds no whole message" in table.texts("message")[4]
    errors = table.numbers("error", allow_missing=True)
    assert len({errors[0], errors[2], errors[8], errors[10]}) == 4 and max(errors[:4]) < 2

    summaries = list((tmp_path / "local").glob("runs/*/summary.json"))
    ages = [path.stat().st_mtime_ns for path in summaries]
    assert "12 runs, of which 8 are finished" in run(*batch(fleet, tmp_path / "local"))[1]
    assert [path.stat().st_mtime_ns for path in summaries] == ages

    with dask_cluster(tmp_path, 2) as (address, processes):
        finished_at_kill = []

        def kill_after_the_first_result():
            end = time.monotonic() + 300
            while (
                not (done := list(tmp_path.glob("dask/runs/*/summary.json")))
                and time.monotonic() < end
            ):
                time.sleep(0.01)
            processes[0].kill()
            finished_at_kill.append(len(done))

        threading.Thread(target=kill_after_the_first_result, daemon=True).start()
        status, text = run(*batch(fleet, tmp_path / "dask", "--scheduler", address))
    assert status == 0, text
    assert 0 < finished_at_kill[0] < 8
    assert (tmp_path / "dask" / "table.csv").read_bytes() == (
        tmp_path / "local" / "table.csv"
    ).read_bytes()


def test_if_every_run_fails_so_does_the_batch(run, tmp_path):
    status, text = run("batch", tmp_path / "absent", "--out", tmp_path / "out", "--workers", 1)
    assert status == 2 and "absent does not exist" in text


def test_editing_the_image_of_a_map_makes_a_new_run(tmp_path):
    (tmp_path / "site.yaml").write_text("image: site.pgm")
    prints = set()
    for image in ("before", "afterwards"):
        (tmp_path / "site.pgm").write_text(image)
        prints.add(fingerprint([str(tmp_path / "site.yaml")]))
    assert len(prints) == 2


def test_workers_end_with_a_parent_that_is_killed():
    program = (
        "import operator, signal\n"
        "from estimation_nodes.offline.workers import workers\n"
        "with workers(1, None, 1) as pool:\n"
        "    print(list(pool.run(operator.add, [2])), flush=True)\n"
        "    signal.raise_signal(signal.SIGKILL)"
    )
    # The pipe stays open for as long as a worker lives.
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (-signal.SIGKILL, b"[(0, 3)]\n")


def test_a_call_that_kills_its_process_fails_alone():
    # Each worker raises the item as a signal in itself. It ignores SIGINT.
    with workers(2, None, shared=signal.raise_signal) as pool:
        results = dict(
            pool.run(
                call, [signal.SIGINT, signal.SIGKILL, signal.SIGINT, "no signal", signal.SIGINT]
            )
        )
    assert [results[index] for index in (0, 2, 4)] == [None] * 3
    assert results[1] == Failure("its process died, perhaps for want of memory")
    assert results[3].message.startswith("TypeError")
