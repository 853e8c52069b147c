import json
import subprocess
import sys

import pytest
from support.learning_runs import write_circlers, write_drive

from estimation_nodes.formats.model_file import read_model

WITHOUT_TORCH = """
import sys

class Uninstalled:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError("No module named 'torch'")

sys.meta_path.insert(0, Uninstalled())
from estimation_nodes.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


def without_torch(*arguments):
    command = [sys.executable, "-c", WITHOUT_TORCH, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_model_of_odometry_helps_on_another_drive_and_needs_no_torch(run, tmp_path):
    (log, truth), model = write_drive(tmp_path, "a"), tmp_path / "model.npz"
    status, printed = run("learn", log, "--truth", truth, "--out", model)
    assert status == 0 and "Learning helped" in printed and "last 30%" in printed
    figures = read_model(model).training
    name = "dead-reckoning error (m)"
    assert figures["learned"][name] < 0.2 * figures["classical"][name]

    log, truth = write_drive(tmp_path, "b", seed=1, seconds=40)
    fuse = "fuse", log, "--truth", truth, "--no-report", "--out"
    assert run(*fuse, tmp_path / "plain")[0] == 0
    assert without_torch(*fuse, tmp_path / "learned", "--set", f"learned_model={model}")[0] == 0
    plain, learned = (summary(tmp_path / each) for each in ("plain", "learned"))
    assert learned["metrics"]["error"] < 0.25 * plain["metrics"]["error"]
    (counts,) = learned["inputs"].values()
    assert (counts["values"]["model_applied"], counts["values"]["model_fallbacks"]) == (800, 0)


def test_it_says_when_learning_did_not_help_and_so_does_fuse(run, tmp_path):
    logs = (
        write_drive(tmp_path, "a", seconds=40)[0],
        write_drive(tmp_path, "b", seconds=20, faulty=False)[0],
    )
    model = tmp_path / "model.npz"
    status, printed = run("learn", *logs, "--truth", "{name}.tum", "--out", model, "--steps", 40)
    assert status == 0 and "did not help" in printed and "rose" in printed
    arguments = "--out", tmp_path / "out", "--no-report", "--set", f"learned_model={model}"
    assert "did not help" in run("fuse", logs[1], *arguments)[1]


@pytest.mark.parametrize("with_truth", [True, False])
def test_a_model_of_motion_predicts_circling_targets_better(run, tmp_path, with_truth):
    (seen, truth), model = write_circlers(tmp_path), tmp_path / "model.npz"
    status, printed = run("learn", seen, "--out", model, *["--truth", truth] * with_truth)
    assert status == 0 and "Learning helped" in printed, printed
    arguments = "--out", tmp_path / "out", "--no-report", "--set", f"learned_model={model}"
    assert run("track", seen, *arguments)[0] == 0
    assert summary(tmp_path / "out")["values"]["model_applied"] > 1000
    status, printed = run("fuse", write_drive(tmp_path, "a", seconds=2)[0], *arguments)
    assert status == 2 and "--for fusion" in printed


def test_the_smoothed_path_stands_in_for_a_truth(run, tmp_path):
    assert run("simulate", "--out", tmp_path / "sim", "--duration", 15)[0] == 0
    model = tmp_path / "model.npz"
    status, printed = run("learn", tmp_path / "sim" / "bag", "--out", model, "--steps", 10)
    assert status == 0 and "smoothed path stands in" in printed
    assert "position error (m)" in read_model(model, "fusion").training["learned"]


def test_what_cannot_work_is_refused_with_its_cause(run, tmp_path):
    (log, truth), (short, brief) = write_drive(tmp_path, "a"), write_drive(tmp_path, "b", seconds=2)
    out, before = ("--out", tmp_path / "model.npz"), log.read_bytes()
    for arguments, cause in [
        ((log, *out), "give --truth"),
        ((short, "--truth", brief, *out), "too little"),
        ((log, log, "--truth", truth, *out), "named twice"),
        ((log, "--truth", truth, "--truth", truth, *out), "once for each"),
        ((log, "--truth", truth, "--device", "abacus", *out), "'abacus'"),
        ((log, "--truth", truth, "--out", log), "is no model"),
        ((write_circlers(tmp_path, 1)[0], *out), "too little"),
    ]:
        status, printed = run("learn", *arguments)
        assert status == 2 and cause in printed, printed
    assert log.read_bytes() == before and not out[1].exists()
    status, printed = without_torch("learn", log, "--truth", truth, *out)
    assert status == 2 and "estimation_nodes[learn]" in printed and "Traceback" not in printed
