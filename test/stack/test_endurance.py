"""The short form of `benchmarks/nodes/endurance.py`, which runs for eight simulated hours."""

import gc
import sys

import pytest
from support.endurance import JOBS, Endurance


def live_blocks():
    gc.collect()
    return sys.getallocatedblocks()


@pytest.mark.parametrize("job", JOBS)
def test_memory_stays_flat(job):
    drive = Endurance(job)
    drive.run(300)
    blocks, outputs = live_blocks(), drive.outputs
    drive.run(900)
    assert drive.outputs - outputs > 400
    # Histories are trimmed in batches, so the count swings. A leak adds several for each reading.
    assert live_blocks() - blocks < (3000 if job == "fusion" else 1500)
