import pytest

from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.track_files import read_tracks
from estimation_nodes.formats.trajectory_files import read_trajectory


def test_it_writes_a_bag_with_its_truth_and_its_parameters_repeat_it(run, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run("simulate", "faults", "--out", first, "--duration", 2, "--seed", 5)[0] == 0
    assert run("simulate", first / "params.yaml", "--out", second)[0] == 0
    for name in ("bag/bag.mcap", "truth.tum", "people.csv"):
        assert (first / name).read_bytes() == (second / name).read_bytes()

    sensors = {"/odom", "/imu/data", "/gps/fix", "/scan", "/landmark_detections"}
    assert set(open_recording(first / "bag").topics) == {*sensors, "/tf", "/tf_static"}
    assert len(read_trajectory(first / "truth.tum")) == 201
    assert len(read_tracks(first / "people.csv").stamps) == 20 * 4
    assert len(read_table(first / "landmarks.csv")) == 16
    assert set(read_map(first / "map.yaml").cells.ravel()) == {-1, 0, 100}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "moon"], "must be one of default"),
        (["simulate", "missing.yaml"], "does not exist"),
        (["simulate", "--duration", "nan"], "duration"),
        (["simulate", "--duration", "1e6"], "the limit is"),
        (["simulate", "--set", "gps.nose=1"], "did you mean 'gps.noise'"),
        (["simulate", "--set", "gps.topic=odom"], "name of its own"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(run, tmp_path, arguments, cause):
    status, text = run(*arguments, "--out", tmp_path / "out")
    assert status == 2 and cause in text and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [([], "does not exist"), (["--rate", 0], "--rate"), (["--lop"], "unexpected argument")],
)
def test_play_refuses_bad_input_before_it_starts_ros(run, tmp_path, flags, cause):
    status, text = run("play", tmp_path / "missing", *flags)
    assert status == 2 and cause in text
