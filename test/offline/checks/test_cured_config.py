import numpy as np
import pytest
from support.faults import check, clean, planted, simulated

from estimation_nodes.formats.parameters import ParameterFile, write_parameters
from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.offline.checks.cured_config import write_cured_config
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.fuse import JOB
from estimation_nodes.offline.run import Request, choose_settings


def config(*indices):
    return [index in indices for index in range(15)]


# Dead reckoning as robot_localization's users set it up: it learns nothing, and so hides nothing.
BY_GYRO = {
    "two_d_mode": True,
    "odom0": "odom",
    "odom0_config": config(6, 7, 11),
    "imu0": "imu/data",
    "imu0_config": config(11),
}
BY_COMPASS = BY_GYRO | {"imu0_config": config(5, 11)}


def error(records, path):
    """The root mean square distance from the truth, in metres."""
    recording, options = MemoryRecording("planted", records), RunOptions(details=False, config=path)
    settings = choose_settings(JOB, recording, Request(options))
    result, truth = JOB.run(recording, settings, options).trajectory, simulated()[1]
    misses = [
        np.interp(truth[:, 0], result.stamps, result.poses[:, k]) - truth[:, k + 1] for k in (0, 1)
    ]
    return np.sqrt(np.mean(np.square(misses).sum(axis=0)))


@pytest.mark.parametrize(
    ("case", "given"),
    [
        ("zero twist", BY_GYRO),
        ("another epoch", None),
        ("NED IMU", BY_COMPASS),
        ("NED IMU", None),
        ("clockwise compass", BY_COMPASS),
        ("upside-down IMU", BY_GYRO),
        ("IMU on its side", BY_GYRO),
        ("gyro in degrees", BY_GYRO),
        ("gyro bias", BY_GYRO),
        ("opposed gyro", BY_GYRO),
        ("opposed wheels", BY_GYRO),
        ("heading offset", BY_COMPASS),
        ("huge twist covariance", BY_GYRO),
    ],
)
def test_fusing_with_the_written_file_mends_the_fault(tmp_path, case, given):
    records, checkup = planted(case)
    before, after = tmp_path / "before.yaml", tmp_path / "after.yaml"
    if given:
        write_parameters(before, {"ekf_filter_node": given})
        checkup = check(records, before)
    write_cured_config(after, checkup)
    if not given:
        write_parameters(before, {"/**": checkup.parameters})
    assert error(records, after) < min(1.0, error(records, before) / 2.0)
    assert not check(records, after).faults


def test_a_time_offset_is_undone(tmp_path):
    write_cured_config(tmp_path / "cured.yaml", planted("early gyro")[1])
    write_cured_config(tmp_path / "clean.yaml", check(clean()))
    assert error(planted("early gyro")[0], tmp_path / "cured.yaml") == pytest.approx(
        error(clean(), tmp_path / "clean.yaml"), abs=0.02
    )


def test_an_input_with_nothing_left_to_fuse_is_taken_out(tmp_path):
    given, cured = tmp_path / "given.yaml", tmp_path / "cured.yaml"
    write_parameters(given, {"ekf_filter_node": BY_GYRO | {"use_sim_time": True, "frequncy": 5.0}})
    write_cured_config(cured, check(planted("opposed gyro")[0], given))
    assert "Left out, as nothing of it can be used: /imu/data." in cured.read_text().replace(
        "\n#", ""
    )
    kept = ParameterFile.load(cured).sections["/ekf_filter_node"]
    assert kept.keys() == {"two_d_mode", "use_sim_time", "publish_tf", "odom0", "odom0_config"}
