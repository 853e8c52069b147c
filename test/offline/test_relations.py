import math

import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.offline.relations import read_relations, score_relations
from estimation_nodes.readings import SECOND

# Out of order, as the stamps of some logs are.
PATH = Trajectory.from_planar([2 * SECOND, SECOND], [(5, 7, -3.0), (5, 5, math.pi / 2)])


def test_errors_are_taken_from_the_first_pose_and_missing_stamps_are_counted(tmp_path):
    file = tmp_path / "a.relations"
    file.write_text(f"# a remark\n1 2 2.3 0.4 0 0 0 {1.5 * math.pi - 3.1}\n1 9 0 0 0 0 0 0\n")
    metrics, _ = score_relations(PATH, read_relations(file))
    assert metrics["error"] == pytest.approx(0.5)
    assert metrics["rotation_mean_degrees"] == pytest.approx(math.degrees(0.1))
    assert (metrics["relations"], metrics["relations_without_pose"]) == (2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("1 2 0 0 0 0 0 0\n1 2 3\n", "line 2"),
        ("1 nan 0 0 0 0 0 0\n", "line 1"),
        ("7 8 0 0 0 0 0 0\n", "no relation has both its stamps"),
    ],
)
def test_unusable_files(tmp_path, text, message):
    (tmp_path / "a.relations").write_text(text)
    with pytest.raises(InputError, match=message):
        score_relations(PATH, read_relations(tmp_path / "a.relations"))


def test_raw_odometry_gets_its_known_score(data):
    links = [
        each.transforms[0]
        for _, _, each in open_recording(data / "radish/aces.clf.bz2").read(["/tf"])
    ]
    wheels = Trajectory.from_planar(
        [each.stamp for each in links], [pose_to_planar(each.pose) for each in links]
    )
    metrics, _ = score_relations(wheels, read_relations(data / "radish/aces.relations"))
    assert metrics["error"] == pytest.approx(0.549, abs=0.001)
    assert metrics["rotation_mean_degrees"] == pytest.approx(2.33, abs=0.01)
