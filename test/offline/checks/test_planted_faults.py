import math

import pytest
from support.faults import (
    GPS,
    IMU,
    PLANTED,
    SCAN,
    added,
    altered,
    check,
    clean,
    faults,
    planted,
    restamped,
    simulated,
)

from estimation_nodes.cli.common import static_transforms


@pytest.mark.parametrize("case", PLANTED)
def test_a_planted_fault_is_named_and_nothing_else(case):
    expected = PLANTED[case][1:]
    assert faults(planted(case)[1]) == set(zip(expected[::2], expected[1::2], strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_a_clean_recording_raises_nothing(seed):
    name = ("clean", "clean", "indoor", "outdoor")[seed % 4]
    records, _ = simulated.__wrapped__(name, 25.0, seed=seed)
    assert check(records).findings == []


@pytest.mark.parametrize(
    ("case", "setting", "expected", "tolerance"),
    [
        ("late gyro", "time_offset", -0.08, 0.01),
        ("early gyro", "time_offset", 0.3, 0.01),
        ("late wheels", "time_offset", -0.2, 0.01),
        ("another epoch", "time_offset", 1.6e9, 0.01),
        ("heading offset", "yaw_offset", -0.35, 0.06),
        ("upside-down IMU", "mount", [0.05, 0.0, 0.2, math.pi, 0.0, 0.0], 1e-3),
        ("IMU on its side", "mount", [0.05, 0.0, 0.2, math.pi / 2, 0.0, -math.pi / 2], 1e-3),
    ],
)
def test_the_cure_has_the_size_of_the_fault(case, setting, expected, tolerance):
    (fault,) = planted(case)[1].faults
    assert fault.input_settings[setting] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("case", ["mirrored lidar", "turned lidar", "askew lidar"])
def test_the_transform_in_a_lidars_cure_mends_it(case):
    records, checkup = planted(case)
    parent, child, *values = checkup.faults[0].cure.split("--static-tf ")[1].split()
    static = static_transforms([(parent, child, *map(float, values))])
    assert check(records, static=static).findings == []


def test_small_imperfections_are_notes():
    records = altered(clean(), IMU, added("angular_velocity", (0.0, 0.0, 0.006)))
    records = altered(records, IMU, restamped(0.025))
    checkup = check(altered(records, GPS, lambda _: None, start=10.0, end=16.0))
    assert not checkup.faults
    assert {each.code for each in checkup.findings} == {"gyro_bias", "time_offset", "gps_outage"}


def test_simulated_time_is_no_fault():
    start = clean()[0][1]
    records = [(topic, 10**18 + 3 * (at - start), reading) for topic, at, reading in clean()]
    assert [(each.code, each.is_fault) for each in check(records).findings] == [
        ("other_epoch", False)
    ]


def test_a_lidar_is_checked_against_odometry_that_is_only_on_tf():
    records = [
        each for each in planted("mirrored lidar")[0] if each[0] in (SCAN, "/tf", "/tf_static")
    ]
    assert faults(check(records)) == {("lidar_mirrored", SCAN)}


@pytest.mark.parametrize("count", [1, 2, 5, 12, 40, 150])
def test_a_recording_of_a_few_messages_is_clean(count):
    assert not check(clean()[:count]).faults
