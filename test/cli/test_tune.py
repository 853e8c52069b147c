import json

import pytest

from estimation_nodes.cli.main import main
from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.offline.tuning.loss import SQUARED_ERROR, of_the_end
from estimation_nodes.offline.tuning.search import Outcome
from estimation_nodes.offline.tuning.space import knobs_of, sparing_lasting_errors, turned

DATUM = ["--set", "datum=[47, 8, 400]"]


@pytest.fixture(scope="module")
def sim(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tune")
    rates = ["--set", "imu.rate=20", "--set", "wheels.rate=10", "--set", "lidar.rate=5"]
    assert main(["simulate", "--out", str(folder), "--duration", "40", *rates]) == 0
    return folder


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_wrong_noise_is_mended_without_truth_and_the_search_resumes(run, sim, tmp_path):
    wrong = [
        *DATUM,
        "--set",
        "estimate_noise=false",
        "--set",
        "gps0_noise_scale=0.01",
        "--set",
        "odom0_noise_scale=100",
    ]
    chosen = ["--tune", "gps0_noise_scale", "--tune", "odom0_noise_scale=0.01:100", "--workers", 1]
    tune = ["tune", sim / "bag", *wrong, *chosen, "--out", tmp_path / "tuned"]
    assert run(*tune, "--trials", 8, "--no-report")[0] == 0
    (journal,) = (tmp_path / "tuned").glob("trials-*.jsonl")
    journal.write_text(journal.read_text()[:-20])  # As an interruption may leave it.
    status, text = run(*tune, "--trials", 32)
    assert status == 0 and "Going on from 7 earlier trials" in text
    assert len(journal.read_text().split("\n")) == 1 + 32 + 1
    assert summary(tmp_path / "tuned")["improved"]

    fuse = ["fuse", sim / "bag", "--truth", sim / "truth.tum", "--no-report"]
    run(*fuse, *wrong, "--out", tmp_path / "before")
    run(*fuse, "--config", tmp_path / "tuned" / "params.yaml", "--out", tmp_path / "after")
    before, after = (summary(tmp_path / name)["metrics"] for name in ("before", "after"))
    assert after["error"] < before["error"] and after["coverage_95"] > 0.8


@pytest.mark.parametrize(
    ("job", "truth", "measure"),
    [
        ("localize", "truth.tum", SQUARED_ERROR),
        ("localize", None, "scan fit"),
        ("track", "people_odom.csv", "GOSPA (m)"),
        ("track", None, "log-likelihood of a detection"),
    ],
)
def test_settings_are_kept_when_nothing_is_better(run, sim, tmp_path, job, truth, measure):
    flags = ["--set", f"yaml_filename={sim / 'map.yaml'}"] * (job == "localize") + [
        "--truth",
        truth,
    ] * bool(truth)
    # The first trial is the user's own settings.
    status, text = run(
        "tune",
        sim / "bag",
        "--job",
        job,
        *flags,
        "--trials",
        1,
        "--workers",
        1,
        "--out",
        tmp_path,
        "--no-report",
    )
    assert status == 0 and "your settings are kept" in text
    assert "Tuned" not in (tmp_path / "params.yaml").read_text()
    assert ParameterFile.load(tmp_path / "params.yaml").for_node("/any")
    values = summary(tmp_path)["metrics"][measure]
    assert (
        values["unseen, after"]
        == pytest.approx(values["unseen, before"])
        != values["fitted, before"]
    )


def test_a_gain_on_the_fitted_part_alone_is_no_gain():
    start, better = {SQUARED_ERROR: (70.0, 70.0)}, {SQUARED_ERROR: (35.0, 70.0)}
    unseen = of_the_end({SQUARED_ERROR: (100.0, 100.0)}, start)
    assert not Outcome(
        {}, {}, [], (start, better), (unseen, of_the_end({SQUARED_ERROR: (80.0, 100.0)}, better))
    ).is_better
    assert Outcome(
        {}, {}, [], (start, better), (unseen, of_the_end({SQUARED_ERROR: (50.0, 100.0)}, better))
    ).is_better


def test_robot_localizations_noise_matrix_is_searched_by_blocks():
    settings = FusionSettings.from_parameters(
        {"odom0": "odom", "process_noise_covariance": [2.0] * 15}
    )
    assert len(knobs_of(settings)) == 6
    noise = turned(settings, {"process_noise_covariance.velocity": 10.0})[
        "process_noise_covariance"
    ]
    assert noise == [2.0] * 6 + [20.0] * 3 + [2.0] * 6
    for wrong in ("two_d_mode", "frequency", "frequency=5:1"):
        with pytest.raises(SettingsError, match="--tune"):
            knobs_of(settings, [wrong])


def test_without_truth_a_receiver_is_not_trusted_more_than_it_states():
    given = {"adaptive": True, "odom0": "odom", "gps0": "fix", "gps0_noise_scale": 0.01}
    knobs = sparing_lasting_errors(knobs_of(FusionSettings.from_parameters(given)))
    assert knobs["gps0_noise_scale"].low == knobs["gps0_noise_scale"].start == 1.0
    assert knobs["odom0_noise_scale"].low < 1.0 and "model.gps_error_time" not in knobs
