import pytest
from support.drives import TOUR, outline_at, poses_of, wheels_of, worst_errors

from estimation_nodes.geometry.se2 import compose, invert
from estimation_nodes.lidar.odometry import LidarOdometry


def tracked(truth, wheels, outlines=None):
    odometry = LidarOdometry()
    return list(map(odometry.add, wheels, outlines or map(outline_at, truth)))


def test_reversing_that_is_counted_as_forward_motion():
    truth = poses_of((15, 0.2, 0.0), (10, -0.2, 0.02), (10, 0.2, 0.0))
    result = tracked(truth, wheels_of(truth, lambda step: (abs(step[0]), *step[1:])))
    assert worst_errors([each.pose for each in result], truth)[0] < 0.02
    assert [each.overruled for each in result] == [False] * 16 + [True] * 10 + [False] * 10


@pytest.mark.parametrize("fault", ["stall", "jump", "restart"])
def test_faults_of_the_wheels(fault):
    wheels = wheels_of(TOUR)
    if fault == "stall":
        wheels[44:52] = [wheels[43]] * 8
    else:
        leap = (0.0, 0.0, 0.5) if fault == "jump" else (300.0, 0.0, 2.0)
        pivot = compose(compose(wheels[60], leap), invert(wheels[60]))
        wheels[60:] = [compose(pivot, each) for each in wheels[60:]]
    assert worst_errors([each.pose for each in tracked(TOUR, wheels)], TOUR)[0] < 0.03


def test_one_garbled_scan_is_doubted_and_leaves_no_trace():
    outlines = [outline_at(pose) for pose in TOUR]
    outlines[30] = outline_at((6.0, 2.0, 2.3))
    result = tracked(TOUR, wheels_of(TOUR), outlines)
    assert [index for index, each in enumerate(result) if each.doubtful] == [30]
    assert worst_errors([each.pose for each in result[31:]], TOUR[31:])[0] < 0.03
