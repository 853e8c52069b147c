import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation_nodes.geometry import so3

TURNS = [
    (0.0, 0.0, 0.0),
    (1e-5, 2e-5, 0.0),
    (0.01, -0.015, 0.008),
    (0.4, -1.1, 2.0),
    (0.0, 3.1, 0.0),
]


@pytest.mark.parametrize("turn", TURNS)
def test_rotations_equal_scipys(turn):
    q, other, vector = so3.exp(turn), so3.exp((0.3, 0.2, -0.9)), (1.0, -2.0, 0.5)
    reference = Rotation.from_rotvec(turn)
    assert q == pytest.approx(reference.as_quat(), abs=1e-14)
    assert so3.log(q) == pytest.approx(turn, abs=1e-13)
    assert so3.log(tuple(-part for part in q)) == pytest.approx(turn, abs=1e-13)
    assert so3.rotate(q, vector) == pytest.approx(reference.apply(vector))
    assert so3.product(q, other) == pytest.approx((reference * Rotation.from_quat(other)).as_quat())


@pytest.mark.parametrize("turn", TURNS)
def test_a_rotation_splits_into_a_tilt_and_a_turn_about_the_vertical(turn):
    east, north, yaw = so3.tilt_and_turn(so3.exp(turn))
    rebuilt = so3.product(so3.exp((0.0, 0.0, yaw)), so3.exp((east, north, 0.0)))
    assert abs(np.dot(rebuilt, so3.exp(turn))) == pytest.approx(1.0, abs=1e-12)
