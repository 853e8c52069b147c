"""The demonstration: one simulated drive through every estimator, and a page that links them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from estimation_nodes.formats.opening import open_recording
from estimation_nodes.offline.job import Job, Result
from estimation_nodes.offline.jobs import fuse, localize, slam, track
from estimation_nodes.offline.report import write_report
from estimation_nodes.offline.result_folder import result_folder
from estimation_nodes.offline.run import Request, choose_settings, run_job, save_result
from estimation_nodes.offline.sections import Html, Plot, Section
from estimation_nodes.offline.simulation import save_simulation
from estimation_nodes.settings import Parameters
from estimation_nodes.sim import SimSettings


@dataclass(frozen=True)
class _Part:
    """`figure` is a format over the metrics. `flags` say the same as `parameters`, for the page."""

    title: str
    job: Job[Any]
    figure: str
    truth: str = "truth.tum"
    parameters: Parameters | None = None
    flags: str = ""


def run_demo(out: Path, settings: SimSettings, say: Callable[[str], object]) -> Path:
    """Write `out/sim`, a result folder for each estimator, and the index page, which is returned."""
    world = out / "sim"
    say("Simulating a drive through a courtyard with walking people.")
    with result_folder(world, "simulate") as folder:
        save_simulation(folder, settings)
    recording = open_recording(world / "bag")
    rows, pictures = [], []
    for part in _parts(world, settings):
        request = Request(overrides=part.parameters or {}, truth=str(world / part.truth))
        chosen = choose_settings(part.job, recording, request)
        result = run_job(part.job, recording, chosen, request)
        save_result(out / part.job.name, part.job, recording, chosen, request, result)
        figure = part.figure.format(**result.metrics)
        say(f"{part.title}: {figure}.")
        command = f"{part.job.name} sim/bag --out {part.job.name} --truth sim/{part.truth}"
        rows.append((part.title, f"{part.job.name}/report.html", figure, f"{command} {part.flags}"))
        pictures.append(replace(_picture(result), title=part.title))
    caption = (
        "Each link opens a full report. The commands, run in this folder, give the same results."
    )
    index = Html("Results", "demo.html", {"rows": rows}, caption)
    with result_folder(out, "demo") as folder:
        write_report(
            folder / "index.html", "One simulated drive, four estimators", [index, *pictures]
        )
    return out / "index.html"


def _parts(world: Path, settings: SimSettings) -> list[_Part]:
    return [
        _Part(
            "Fusion of wheels, IMU and GPS",
            fuse.JOB,
            "{error:.2f} m RMS",
            parameters={"datum": list(settings.datum)},
            flags="--datum " + " ".join(map(str, settings.datum)),
        ),
        _Part(
            "Localisation in the true map",
            localize.JOB,
            "{error:.3f} m RMS",
            parameters={"yaml_filename": str(world / "map.yaml"), "set_initial_pose": True},
            flags="--map sim/map.yaml --initial-pose 0 0 0",
        ),
        _Part("Mapping", slam.JOB, "{error:.3f} m RMS after alignment"),
        _Part(
            "Tracking of people", track.JOB, "MOTA {mota:.2f}, IDF1 {idf1:.2f}", "people_odom.csv"
        ),
    ]


def _picture(result: Result) -> Section:
    """The report's leading picture: a plot, or the tracks with their time slider."""
    return next(section for section in result.sections if isinstance(section, Plot | Html))
