import gzip
import math

import numpy as np
import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.carmen import CarmenRecording
from estimation_nodes.formats.opening import open_recording


def flaser(ranges, stamp="976052857.337530", laser="1 2 0", robot="1 2 0"):
    return f"FLASER {len(ranges)} {' '.join(map(str, ranges))} {laser} {robot} {stamp} host 0.1\n"


@pytest.fixture
def log(tmp_path):
    def write(*lines):
        path = tmp_path / "run.log.gz"
        path.write_bytes(gzip.compress("".join(lines).encode()))
        return open_recording(path)

    return write


def readings(recording, topic):
    return [reading for _, _, reading in recording.read([topic])]


def test_stamps_are_exact_and_each_scan_follows_its_transform_in_file_order(log):
    recording = log(flaser([1.0] * 180), flaser([2.0] * 180, "976052856.900001"))
    records = list(recording.read(["/tf_static", "/tf", "/scan"]))
    assert [topic for topic, _, _ in records] == ["/tf_static", "/tf", "/scan", "/tf", "/scan"]
    stamps = [976052857337530000] * 3 + [976052856900001000] * 2
    assert [reading.stamp for _, _, reading in records] == stamps
    assert {arrival for _, arrival, _ in records} == {stamps[0]}


@pytest.mark.parametrize(("count", "degrees"), [(180, 1), (181, 1), (360, 0.5), (361, 0.5)])
def test_beam_angles(log, count, degrees):
    (scan,) = readings(log(flaser([1.0] * count)), "/scan")
    assert (scan.angle_min, scan.angle_increment) == pytest.approx(np.radians([-90, degrees]))


@pytest.mark.parametrize("code", [81.83, 81.91, 50.0, 51.06, 8.183])
def test_the_value_for_no_return_is_found(log, code):
    (scan,) = readings(log(flaser([*np.linspace(1, 7, 170), *[code] * 10])), "/scan")
    assert np.isinf(scan.ranges).tolist() == [False] * 170 + [True] * 10


def test_the_longest_true_range_is_kept(log):
    assert np.isfinite(readings(log(flaser(np.linspace(1, 20, 180))), "/scan")[0].ranges).all()


def test_laser_offset_from_the_two_poses_or_else_the_parameter(log):
    ahead = flaser([1.0] * 180, laser=f"1 2.25 {math.pi / 2}", robot=f"1 2 {math.pi / 2}")
    stated = "PARAM robot_frontlaser_offset -0.04 nohost 0\n"
    corrected = [flaser([1.0] * 180, laser=f"{x} 7 1") for x in range(5)]
    for lines, x in (([stated, ahead], 0.25), ([stated, *corrected], -0.04)):
        (static,) = readings(log(*lines), "/tf_static")
        assert static.transforms[0].pose == pytest.approx((x, 0, 0, 0, 0, 0, 1))


def test_robotlaser_lines_are_preferred_to_their_old_twins(log):
    new = (
        "ROBOTLASER1 0 -2.0 4.0 2.0 30.0 0.01 1 3 1 30 2 3 9 9 9 5.1 6 0 5 6 0 0 0 1 1 9 12.5 h 0\n"
    )
    recording = log(new, flaser([1.0] * 180))
    (scan,) = readings(recording, "/scan")
    assert (scan.stamp, scan.angle_min, scan.angle_increment) == (12_500_000_000, -2.0, 2.0)
    assert scan.ranges.tolist() == [1, math.inf, 2]
    assert readings(recording, "/tf")[0].transforms[0].pose[:2] == (5, 6)


def test_speed_is_derived_where_the_log_has_none(log):
    lines = [f"ODOM {-0.05 * step} 0 0 0 0 0 {10 + step / 10} host 0\n" for step in range(20)]
    assert readings(log(*lines), "/odom")[-1].twist[0] == pytest.approx(-0.5)


def test_damaged_lines_are_counted(log):
    good = flaser([1.0] * 180)
    damaged = [flaser(["x"] * 180), flaser([1] * 180, "nan"), flaser([1] * 180, robot="inf 0 0")]
    recording = log(good, *damaged, good, good[:200])
    assert len(readings(recording, "/scan")) == 2
    assert recording.unreadable == {"/scan": 4}


def test_a_log_without_data_is_refused_by_name(tmp_path):
    (tmp_path / "empty.clf").write_text("PARAM robot_length 0.5 nohost 0\n")
    with pytest.raises(InputError, match=r"empty\.clf has no FLASER"):
        CarmenRecording(tmp_path / "empty.clf")
