import bz2
import gzip
import lzma
import math

import numpy as np
import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.table_writer import write_table
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.readings import Detections, GpsFix, Imu, Odometry

CLEAN = "time,x,y\n1700000000.25,1234.5,-2\n1700000001.000000001,0.125,3\n"
STAMPS = [1700000000250000000, 1700000001000000001]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def with_times(first, second, name="time"):
    return f"{name},x,y\n{first},1234.5,-2\n{second},0.125,3\n"


SPELLINGS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "code page": ("Messung Köln\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "excel hint": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "title": "Run of 2024-03-01, by the lake,,\n2024\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "page breaks": CLEAN.replace(",", " ").replace("\n", "\n\f\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "comment header": "#" + CLEAN + "# the end\n",
    "case and units": CLEAN.replace("time,x,y", "Time [s],X (m),Y_m"),
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "column order": "y,note,time,x\n-2,a b,1700000000.25,1234.5\n3,,1700000001.000000001,0.125\n",
    "nanoseconds": with_times(*STAMPS),
    "two columns": with_times("1700000000,250000000", "1700000001,1", "Sec,NanoSec"),
    "iso": with_times("2023-11-14T22:13:20.25Z", "2023-11-14 23:13:21.000000001+01:00"),
    "centimetres": CLEAN.replace("x,", "x (cm),")
    .replace("1234.5", "123450")
    .replace(",0.125", ",12.5"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_the_same(saved, spelling):
    path = read_trajectory(saved(SPELLINGS[spelling]))
    assert path.stamps.tolist() == STAMPS
    assert path.positions.tolist() == [[1234.5, -2, 0], [0.125, 3, 0]]


@pytest.mark.parametrize(
    "head", ["", "# ground truth\n# timestamp tx ty tz qx qy qz qw\n", "My run 7\n"]
)
@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_tum_needs_no_header(saved, head, separator):
    path = read_trajectory(
        saved(head + "2.5 1 2 3 0 0 1 0\n1.5 4 5 6 0 0 0 1\n".replace(" ", separator))
    )
    assert path.stamps.tolist() == [1_500_000_000, 2_500_000_000]
    assert path.poses[1].tolist() == [1, 2, 3, 0, 0, 1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,x,y\n", "holds no poses"),
        (CLEAN + "3,abc,1\n", "line 4: 'abc' in column 'x' is not a number"),
        (CLEAN + "3,1\n", "line 4: 'y' is empty"),
        (CLEAN + "3,nan,1\n", "line 4: 'nan' in column 'x' is not a finite"),
        (CLEAN + "3,1,5,2,5\n", "line 4: 5 values for 3 columns"),
        (SEMICOLONS + "3;1.5;1\n", "line 4: .* decimal mark"),
        ('time,x,y\n1,"1,234",2\n', "decimal comma or a thousands comma"),
        ('time,x,y\n1.5,"1,234",2\n', "line 2: '1,234' .* decimals or thousands"),
        ("time;x;y\n1,5;1.234;2\n", "line 2: '1.234' .* decimals or thousands"),
        (CLEAN + "#REF!,1,1\n", "line 4: '#REF!' in column 'time' is not a number"),
        ("#DIV/0! 1 2 3 0 0 0 1\n2 1 2 3 0 0 0 1\n", "line 1: '#DIV/0!'"),
        (with_times("01/02/2024 10:00:00", "01/02/2024 10:00:01"), "line 2: .* no ISO time"),
        ("time,x,y\n0,1,1\n100,1,1\n200,1,1\n300,1,1\n", "could be seconds or a smaller unit"),
        ("time,x,y\n0,1,1\n10,1,1\n20,1,1\n30,1,1\n", "could be seconds or a smaller unit"),
        (with_times(5_000_000, 6_000_000), "could be seconds or a smaller unit"),
        ("time,x,y,yaw\n1,0,0,170\n2,0,0,179\n3,0,0,-175\n", "'yaw' looks like degrees"),
        ("time,x,y\n" + "1.70001E+09,1,1\n" * 3, "has lost digits"),
        ("time,x,X,y\n1,2,3,4\n", "2 columns named 'x'"),
        ("time,x (furlong),y\n1,2,3\n", "cannot be read as m"),
        ("1 2 3 4\n5 6 7 8\n", "expected a header, or 8 values"),
        ("1 2 3 4 0 0 0 0\n", "line 1: .* unit quaternion"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_trajectory(saved(content))


def test_written_text_stays_text(tmp_path):
    names = ["=1+1", 'a,"b"', "ü"]
    stamps = np.array([-1_500_000_000, 0, STAMPS[1]])
    write_table(
        tmp_path / "t.csv", {"name": names, "x": np.arange(3.0), "y": [1, None, 2.5]}, stamps
    )
    table = read_table(tmp_path / "t.csv")
    assert table.texts("name") == ["'=1+1", *names[1:]]
    assert table.texts("time") == ["-1.500000000", "0.000000000", "1700000001.000000001"]
    assert table.texts("y") == ["1", "", "2.5"]


def test_a_folder_of_sensors_is_merged_by_time(saved, tmp_path):
    saved("time,lat,lon,sigma\n1.0,47,8,2\n", "gps.csv")
    saved("time,gyro_z (deg/s)\n0.5,180\n1.5,90\n", "imu.csv")
    saved("time,speed [km/h],omega\n0.7,36,0.1\n", "wheels.csv")
    saved("time,x,y\n0,0,0\n", "truth.csv")
    saved("name,price\nrobot,5\n", "other.csv")
    recording = open_recording(tmp_path)
    imu, wheels, fix, _ = (reading for _, _, reading in recording.read(recording.topics))
    assert {name: topic.kind for name, topic in recording.topics.items()} == {
        "/gps": GpsFix,
        "/imu": Imu,
        "/wheels": Odometry,
    }
    assert imu.angular_velocity == pytest.approx((0, 0, math.pi))
    assert imu.orientation_covariance[0] == imu.acceleration_covariance[0] == -1
    assert wheels.twist == pytest.approx((10, 0, 0, 0, 0, 0.1))
    assert (fix.latitude, fix.longitude, fix.covariance[0]) == (47, 8, 4)
    assert "other.csv" in recording.notes[0]


def test_unknown_columns_can_be_mapped(saved):
    path = saved("Zeit;Breite;Länge\n1,5;47,1;8,2\n")
    with pytest.raises(InputError, match=r"'Breite'.*--column"):
        open_recording(path)
    recording = open_recording(path, {"time": "Zeit", "latitude": "Breite", "longitude": "Länge"})
    ((_, stamp, fix),) = recording.read(recording.topics)
    assert (stamp, fix.latitude, fix.longitude) == (1_500_000_000, 47.1, 8.2)


def test_a_row_with_only_a_time_is_an_empty_frame(saved):
    recording = open_recording(saved("time,x,y,score\n0,1,2,.9\n0,3,4,.8\n1,,,\n2\n"))
    frames = [reading for _, _, reading in recording.read(recording.topics_of(Detections))]
    assert [frame.positions.tolist() for frame in frames] == [[[1, 2], [3, 4]], [], []]


def test_a_name_has_the_same_id_in_every_file(saved):
    first = read_table(saved("id,x\ndoor,1\nJosé,2\n7,3\n,4\n")).identities("id").tolist()
    second = read_table(saved("id,x\nJose\u0301,2\ndoor,1\n")).identities("id").tolist()
    assert first == [second[1], second[0], 7, -1]
    assert len(set(first)) == 4


def test_a_row_of_totals_is_no_identity(saved):
    with pytest.raises(InputError, match="line 4: 'Total' in column 'id'"):
        read_table(saved("id,x,y\n1,1,2\n2,3,4\nTotal,4,6\n")).identities("id")


def test_an_empty_column_is_unmeasured_and_an_empty_cell_loses_no_row(saved):
    recording = open_recording(saved("time,v,vy,omega\n1,1,,0.5\n2,,,0.25\n3,1,,0\n"))
    first, second, _ = (reading for _, _, reading in recording.read(recording.topics))
    assert first.twist == (1, 0, 0, 0, 0, 0.5) and first.twist_covariance[7] >= 1e6
    assert math.isnan(second.twist[0]) and second.twist[5] == 0.25


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_dates_a_second_apart_are_read_in_any_unit(saved, per_second):
    seconds = range(1_700_000_000, 1_700_000_005)
    table = read_table(saved("time,x\n" + "".join(f"{s * per_second},1\n" for s in seconds)))
    assert table.stamps().tolist() == [s * 10**9 for s in seconds]


def test_an_unwrapped_yaw_stays_radians(saved):
    table = read_table(saved("time,yaw\n1,6\n2,7\n3,8\n"))
    assert table.numbers("yaw", unit="rad").tolist() == [6, 7, 8]


def test_a_header_overrules_tums_order_and_width(saved):
    path = read_trajectory(saved("# timestamp tx ty tz qw qx qy qz\n1.5 1 2 3 1 0 0 0\n"))
    assert path.poses.tolist() == [[1, 2, 3, 0, 0, 0, 1]]
    assert read_trajectory(saved("time,pos_y,pos_x\n1.5,2,1\n")).positions.tolist() == [[1, 2, 0]]
