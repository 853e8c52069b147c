from pathlib import Path

import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.saved_pose import read_saved_pose, write_saved_pose
from estimation_nodes.geometry.se3 import pose_to_planar

STORED = Path(__file__).parents[1] / "fixtures" / "saved_pose_v1.yaml"


def test_version_1_is_read_and_written(tmp_path):
    write_saved_pose(tmp_path / "pose.yaml", read_saved_pose(STORED))
    pose = read_saved_pose(tmp_path / "pose.yaml")
    assert pose.frame == "map"
    assert pose_to_planar(pose.pose) == pytest.approx((1.5, -2.0, 0.25))
    assert pose.covariance[[0, 7, 35]].tolist() == [0.01, 0.04, 0.0025]


@pytest.mark.parametrize(
    ("old", "new"), [("version: 1", "version: 2"), ("1.5, ", ""), ("pose", "x")]
)
def test_another_version_or_damage_names_the_file(tmp_path, old, new):
    (tmp_path / "kept.yaml").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(InputError, match=r"kept\.yaml"):
        read_saved_pose(tmp_path / "kept.yaml")
