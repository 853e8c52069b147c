import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.tracking import frames_of, legs_at, scan_of, stamp

from estimation_nodes.cli import track
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.track_files import read_tracks
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.track import JOB
from estimation_nodes.readings import Detections, Odometry
from estimation_nodes.tracking.settings import METHODS, TrackerSettings

STORED = Path(__file__).parents[1] / "fixtures" / "tracks.csv"


def test_the_default_meets_its_goal_on_a_real_scene(run, data, tmp_path):
    scene = data / "tracking" / "zara02"
    status, _ = run(
        "track", scene / "detections.csv", "--out", tmp_path, "--truth", scene / "truth.csv"
    )
    metrics = json.loads((tmp_path / "summary.json").read_text())["metrics"]
    assert status == 0
    assert metrics["mota"] >= 0.89 and metrics["idf1"] >= 0.92
    assert 'type="range"' in (tmp_path / "report.html").read_text()
    status, text = run("evaluate", tmp_path / "tracks.csv", scene / "truth.csv")
    assert status == 0 and f"{metrics['idf1']:.4g}" in text


def test_scans_without_transforms_are_tracked_in_the_sensor_frame(run, tmp_path):
    scans = [
        scan_of(time, legs_at(2.0, time - 1.0), frame="<b>laser") for time in np.arange(30) / 10
    ]
    write_bag(tmp_path / "bag", [("/scan", scan.stamp, scan) for scan in scans])
    status, text = run(
        "track", tmp_path / "bag", "--out", tmp_path / "a", "--method", "gnn", "--write-bag"
    )
    assert status == 0 and "sensor's frame '<b>laser'" in text
    assert "<b>laser" not in (tmp_path / "a" / "report.html").read_text()
    assert set(read_tracks(tmp_path / "a").ids) == {1}

    run(
        "track",
        tmp_path / "bag",
        "--out",
        tmp_path / "b",
        "--config",
        tmp_path / "a" / "params.yaml",
        "--no-report",
    )
    first, again = ((tmp_path / name / "tracks.csv").read_text() for name in "ab")
    assert first == again
    assert first.splitlines()[0] == STORED.read_text().splitlines()[0]


def test_the_stored_format_is_read():
    table = read_tracks(STORED)
    assert table.ids.tolist() == [1, 2, 1, 2]
    np.testing.assert_allclose(table.positions[-1], (2.0, -2.0), atol=0.2)


def test_too_many_detections_are_refused_with_the_limit(run, tmp_path):
    (tmp_path / "detections.csv").write_text(
        "time,x,y\n" + "".join(f"0.5,{k},1\n" for k in range(5001))
    )
    status, text = run("track", tmp_path / "detections.csv", "--out", tmp_path / "out")
    assert status == 2 and "5001 detections" in text and "5000" in text


def recording_of(**topics):
    records = [
        (f"/{name}", each.stamp, each) for name, readings in topics.items() for each in readings
    ]
    return MemoryRecording("made up", sorted(records, key=lambda record: record[1]))


def test_set_up_prefers_scans_to_landmarks_and_takes_odometry_from_a_topic():
    pose, zeros = planar_to_pose((1.0, 0.0, 0.0)), np.zeros(36)
    recording = recording_of(
        scan=[scan_of(0.0, [], frame="base_link")],
        landmark_detections=[Detections(stamp(0), "base_link", np.ones((1, 3)))],
        odom=[Odometry(stamp(0), "odom", "base_link", pose, zeros, (0.0,) * 6, zeros)],
    )
    parameters = JOB.choose_parameters(recording, RunOptions())
    assert parameters == {"scan_topics": ["/scan"], "fixed_frame": "odom", "odom_topic": "/odom"}
    result = JOB.run(recording, TrackerSettings.from_parameters(parameters), RunOptions())
    assert [frame.frame for frame in result.frames] == ["odom"]


def test_heights_choose_tracking_in_space_and_a_topic_serves_as_truth():
    frames = list(frames_of(lambda time: [(time, 0, 0), (0, time, 9)], 3.0))
    recording = recording_of(
        seen=frames, truth=[replace(each, ids=np.arange(2)) for each in frames]
    )
    settings = TrackerSettings.from_parameters(JOB.choose_parameters(recording, RunOptions()))
    assert (settings.dimensions, settings.sensor_topics) == (3, ("/seen",))
    result = JOB.run(recording, settings, RunOptions())
    assert JOB.score(result, JOB.load_truth("/truth", recording))[0]["mota"] == pytest.approx(
        0.95, abs=0.05
    )


def test_the_command_offers_every_method():
    assert track.METHODS == METHODS
