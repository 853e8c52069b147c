from pathlib import Path

import numpy as np
import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.landmarks import read_landmarks, write_landmarks

STORED = Path(__file__).parents[1] / "fixtures" / "landmarks.csv"


def test_the_stored_map_is_read_and_written_alike(tmp_path):
    landmarks = read_landmarks(STORED)
    assert landmarks.ids.tolist() == [3, 8]
    assert landmarks.covariances[0].tolist() == [[0.04, 0.01], [0.01, 0.09]]
    assert np.array_equal(landmarks.heights[:, 0], [1.2, np.nan], equal_nan=True)
    write_landmarks(tmp_path / "again.csv", landmarks)
    assert (tmp_path / "again.csv").read_text() == STORED.read_text()


def test_a_survey_needs_only_positions(tmp_path):
    (tmp_path / "survey.csv").write_text("X (cm);Y (cm)\n150,5;200\n0;-100\n")
    landmarks = read_landmarks(tmp_path / "survey.csv")
    assert landmarks.positions == pytest.approx(np.array([[1.505, 2.0], [0.0, -1.0]]))
    assert landmarks.ids.tolist() == [0, 1]
    assert not landmarks.covariances.any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x,y\n4,0,0\n4,1,1\n", "landmark 4 stands twice"),
        ("id,x,y\n-3,0,0\n", "negative id"),
        ("id,x,y,var_x\n1,0,0,-1\n", "impossible covariance"),
        ("id,x,y\n1,1e30,0\n", "no usable position"),
        ("id,x\n1,0\n", "no column 'y'"),
        ("id,x,y\n", "no landmarks"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_landmarks(tmp_path / "bad.csv")
