"""The time of one whole update, beside MRPT's pf-localization on the same scans and map."""

import bz2
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, Row, duration
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import Record
from estimation_nodes.localization import Localizer, LocalizerSettings

LOG, MAP = DATA / "radish/intel.clf.bz2", DATA / "radish/intel_map.yaml"
SCANS = 1500

# The likelihood field with every third of 180 beams, and a fixed count that is always resampled.
MRPT_SETTINGS = """
[PF_options]
PF_algorithm=0
resamplingMethod=3
adaptiveSampleSize=0
BETA=1.0
sampleSize=1
[KLD_options]
[LocalizationExperiment]
map_file=intel_map.gridmap.gz
rawlog_file=scans.rawlog
logOutput_dir=out
3DSceneFrequency=-1
particles_count=2000
init_PDF_mode=1
init_PDF_min_x=-0.3
init_PDF_max_x=0.3
init_PDF_min_y=-0.3
init_PDF_max_y=0.3
init_PDF_min_yaw_deg=-10
init_PDF_max_yaw_deg=10
[MetricMap]
occupancyGrid_count=1
[MetricMap_occupancyGrid_00_likelihoodOpts]
likelihoodMethod=4
LF_decimation=3
"""


def rows() -> Iterator[Row]:
    records = list(islice(open_recording(LOG).read(["/tf_static", "/tf", "/scan"]), 2 * SCANS + 1))
    usual = update_seconds(records, 2000)
    peer = mrpt_seconds()
    yield Row(
        "an update of 2,000 particles with 60 beams, one core",
        duration(usual) + (f" ({peer / usual:.1f}x)" if peer else ""),
        f"MRPT {duration(peer)}" if peer else "mrpt-apps is not installed",
        "1.2 ms",
        usual <= 1.2e-3,
    )
    for count in (20_000, 200_000):
        seconds, linear = update_seconds(records[:700], count), 1.2e-3 * count / 2000
        what = f"the same with {count:,} particles"
        yield Row(what, duration(seconds), goal=duration(linear), met=seconds <= linear)


def update_seconds(records: list[Record], particles: int) -> float:
    """The median over the scans that are updates: intake, filter, matching and fit together."""
    parameters = {"base_frame_id": "base_link", "set_initial_pose": True, "threads": 1}
    parameters |= {"min_particles": particles, "max_particles": particles}
    localizer, seconds = Localizer(LocalizerSettings.from_parameters(parameters), read_map(MAP)), []
    for topic, _, reading in records:
        start = time.thread_time()
        estimates = localizer.add(topic, reading)
        if estimates and estimates[0].updated:
            seconds.append(time.thread_time() - start)
    return float(np.median(seconds))


def mrpt_seconds() -> float | None:
    """The median of the times that pf-localization records for its filter step alone."""
    if not shutil.which("pf-localization"):
        return None
    with tempfile.TemporaryDirectory() as name, bz2.open(LOG, "rt") as log:
        folder = Path(name)
        scans = islice((line for line in log if line.startswith("FLASER")), 0, SCANS, 5)
        (folder / "scans.log").write_text("".join(scans))
        (folder / "run.ini").write_text(MRPT_SETTINGS)
        for command in (
            ["carmen2rawlog", "-i", "scans.log", "-o", "scans.rawlog"],
            ["ros-map-yaml2mrpt", "-i", str(MAP), "-d", "."],
            ["pf-localization", "run.ini"],
        ):
            subprocess.run(
                command, cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL
            )
        return float(np.median(np.loadtxt(next(folder.glob("out*/exec_times.txt")))))
