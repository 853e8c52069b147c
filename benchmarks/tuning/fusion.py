"""`tune` without truth, judged afterwards by the truth."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import COMMAND, DATA, Row, run_measured
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.parameters import write_parameters
from estimation_nodes.fusion.input_settings import VARIABLES
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.fuse import JOB
from estimation_nodes.offline.run import Request, choose_settings, run_job
from estimation_nodes.settings import Parameters


def _mask(*names: str) -> list[bool]:
    return [name in names for name in VARIABLES]


TOPICS = {"odom0": "/odom", "imu0": "/imu/data", "gps0": "/gps/fix", "two_d_mode": True}
TRUE_SETTINGS = TOPICS | {"adaptive": True, "estimate_noise": False, "datum": [47.0, 8.0, 400.0]}
WRONG_SETTINGS = {
    "trusting GPS": {
        "gps0_noise_scale": 0.01,
        "odom0_noise_scale": 100.0,
        "imu0_noise_scale": 100.0,
        "process_noise_scale": 100.0,
    },
    "doubting GPS": {
        "gps0_noise_scale": 100.0,
        "odom0_noise_scale": 0.01,
        "imu0_noise_scale": 0.01,
        "process_noise_scale": 0.01,
    },
}
ROBOT_LOCALIZATION = TOPICS | {
    "odom0_config": _mask("vx", "vy"),
    "imu0_config": _mask("yaw", "vyaw"),
    "datum": [42.293227, -83.709657, 270.0],
}
TUNED_ON, JUDGED_ON = "2013-04-05", ("2013-01-10", "2013-02-23")


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        yield from recorded(Path(name))
        yield from simulated(Path(name))


def simulated(folder: Path) -> Iterator[Row]:
    for seed in (1, 2):
        rates = ["--set", "lidar.rate=0", "--set", "imu.rate=20", "--set", "wheels.rate=10"]
        run_measured(
            [
                COMMAND,
                "simulate",
                "--out",
                folder / f"sim{seed}",
                "--duration",
                240,
                "--seed",
                seed,
                *rates,
            ]
        )
    write_parameters(folder / "true.yaml", {"/**": TRUE_SETTINGS})
    true = _error(folder / "sim2", folder / "true.yaml")
    for name, wrong in WRONG_SETTINGS.items():
        given, tuned, _ = _tune(folder / name, folder / "sim1", TRUE_SETTINGS | wrong)
        before, after = (_error(folder / "sim2", each) for each in (given, tuned))
        what = f"simulation, noise wrong by 100 ({name}): error on another seed"
        yield Row(
            what,
            f"{before:.3f} -> {after:.3f} m",
            f"true settings {true:.3f} m",
            "within 15 %",
            after <= 1.15 * true,
        )


def recorded(folder: Path) -> Iterator[Row]:
    given, tuned, seconds = _tune(folder / "nclt", DATA / "nclt" / TUNED_ON, ROBOT_LOCALIZATION)
    yield Row(
        f"200 trials on nclt {TUNED_ON}, two cores", f"{seconds:.0f} s", "", "180 s", seconds < 180
    )
    for run in JUDGED_ON:
        before, after = (_error(DATA / "nclt" / run, each) for each in (given, tuned))
        yield Row(
            f"true error on nclt {run}",
            f"{after:.2f} m",
            f"default noise {before:.2f} m",
            "lower",
            after < before,
        )


def _tune(out: Path, run: Path, parameters: Parameters) -> tuple[Path, Path, float]:
    write_parameters(out / "given.yaml", {"/**": parameters})
    cost = run_measured(
        [COMMAND, "tune", run / "bag", "--config", out / "given.yaml", "--out", out, "--workers", 2]
    )
    return out / "given.yaml", out / "params.yaml", cost.wall_seconds


def _error(run: Path, config: Path) -> float:
    recording = open_recording(run / "bag")
    request = Request(RunOptions(details=False, config=config), truth=str(run / "truth.tum"))
    return float(
        run_job(JOB, recording, choose_settings(JOB, recording, request), request).metrics["error"]
    )
