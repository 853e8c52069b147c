"""What the adaptive model learns, and the faults that it rides out."""

import dataclasses
import math

import numpy as np
import pytest
from support.fusion_drive import (
    ROVER,
    WHEELS,
    Drive,
    at,
    config,
    feed,
    imu,
    in_order,
    make,
    notices,
    planar,
    pose,
    replayed,
)

from estimation_nodes.fusion.smoother import smooth


def winding(duration, **more):
    return Drive(
        duration, lambda t: 1.2 + 0.5 * np.sin(0.2 * t), lambda t: 0.2 * np.sin(0.1 * t), **more
    )


def rms(errors):
    return math.sqrt(np.mean(errors**2))


def heading_error(fusion, drive):
    return abs(math.degrees(math.remainder(planar(fusion)[2] - drive.yaw[-2], math.tau)))


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_biases_scale_and_offset_are_learned(kind):
    drive = winding(240.0)
    imu = drive.imu(bias=0.02, noise=0.003, compass=0.2, force_bias=(0.15, -0.1, 0.1))
    streams = drive.wheels(scale=1.1, noise=0.02), imu, drive.fixes(noise=0.5, stated=0.5)
    fusion, recorder = replayed(ROVER, *streams, two_d_mode=False, filter_type=kind)
    values = fusion.health.inputs["imu"].values
    assert values["gyro_bias_z"] == pytest.approx(0.02, abs=0.002)
    biases = [values[f"accelerometer_bias_{axis}"] for axis in "xyz"]
    assert biases == pytest.approx((0.15, -0.1, 0.1), abs=0.04)
    assert values["heading_offset"] == pytest.approx(0.2, abs=0.05)
    assert fusion.health.inputs["odom"].values["wheel_scale"] == pytest.approx(1.1, abs=0.01)
    assert rms(drive.errors(recorder, 60.0)) < 0.5


@pytest.mark.parametrize("compass", [True, False])
@pytest.mark.parametrize("error", [0.0, 0.6, math.pi / 2, -2.5, math.pi])
def test_heading_is_found_from_any_start(error, compass):
    drive = Drive(50.0, rate=0.02, yaw=0.3 if compass else error, seed=round(10 * abs(error)))
    imu = drive.imu(noise=0.003, compass=error if compass else None)
    fusion, recorder = replayed(ROVER, drive.wheels(noise=0.02), imu, drive.fixes(5, noise=1.0))
    assert heading_error(fusion, drive) < 5.0
    assert drive.errors(recorder).max() < 5.0
    if compass:
        offset = fusion.health.inputs["imu"].values["heading_offset"]
        assert abs(math.remainder(offset - error, math.tau)) < 0.15
        assert ("heading_offset:imu0" in notices(fusion)) == bool(error)


def test_a_noisy_compass_without_a_gyro_does_no_harm():
    drive = winding(120.0)
    headings = drive.yaw[:-1] + 0.05 * drive.random.normal(size=len(drive.yaw) - 1)
    compass = [
        ("imu", imu(0.01 * k, (0, 0, math.sin(yaw / 2), math.cos(yaw / 2)), variance=0.0025))
        for k, yaw in enumerate(headings)
    ]
    _, recorder = replayed(
        ROVER, drive.wheels(noise=0.02), compass, drive.fixes(5, noise=0.5, stated=0.5)
    )
    assert rms(drive.errors(recorder, 20.0)) < 0.5


def test_an_unknown_heading_is_stated_as_unknown():
    drive = Drive(2.0, speed=0.0, yaw=2.0)
    fusion, _ = replayed(ROVER, drive.wheels(), drive.imu(), drive.fixes())
    assert fusion.estimate().pose_covariance[35] > 3.0


@pytest.mark.parametrize("compass", [0.0, None])
def test_imu_and_gps_alone(compass):
    drive = Drive(
        120.0, lambda t: 6 + 2 * np.sin(0.2 * t), lambda t: 0.2 * np.sin(0.1 * t), yaw=2.0
    )
    imu = drive.imu(50, bias=0.005, noise=0.003, compass=compass, force_bias=(0.1, -0.05, 0.1))
    fixes = drive.fixes(5, noise=1.0, error=lambda time: None if 100 < time < 105 else 0.0)
    settings = {name: value for name, value in ROVER.items() if name != "odom0"}
    fusion, recorder = replayed(settings, imu, fixes, two_d_mode=False)
    assert rms(drive.errors(recorder, 20.0, 100.0)) < 1.2  # The fixes have 1.41.
    assert drive.errors(recorder, 100.0).max() < 5.0
    assert heading_error(fusion, drive) < 5.0


def test_lasting_gps_error_does_not_average_away():
    drive = winding(300.0)
    streams = drive.wheels(), drive.imu(compass=0.0), drive.fixes(5, error=lambda time: 1.5j)
    readings = in_order(*streams)
    for tracked in (True, False):
        variance = replayed(ROVER, readings, estimate_gps_error=tracked)[0].covariance[1, 1]
        assert (1.5**2 / variance < 5.99) == tracked


@pytest.mark.parametrize("adaptive", [True, False])
def test_ten_minutes_at_rest_with_a_biased_gyro(adaptive):
    drive, settings = Drive(600.0, speed=0.0), WHEELS | {"imu0": "imu"}
    if not adaptive:
        settings |= {"odom0_config": config("vx vy vyaw"), "imu0_config": config("vyaw")}
        settings |= {"adaptive": False, "use_standstill": True}
    _, recorder = replayed(settings, drive.wheels(5), drive.imu(10, bias=0.01, noise=0.005))
    assert drive.errors(recorder).max() < 0.01
    assert np.abs(2 * recorder.poses[:, 5]).max() < math.radians(0.5)
    assert np.trace(recorder.covariances[-1]) < np.trace(recorder.covariances[10]) + 1e-3


def test_standstill_ends_when_the_robot_drives_off_or_is_turned():
    drive = Drive(20.0, speed=lambda time: np.clip(time - 10.0, 0.0, 1.0))
    _, recorder = replayed(WHEELS, drive.wheels())
    assert drive.errors(recorder).max() < 0.02
    turned = Drive(20.0, speed=0.0, rate=lambda time: 0.5 * ((time > 10) & (time < 12)))
    fusion, _ = replayed(WHEELS, Drive(20.0, speed=0.0).wheels(), turned.imu(50), imu0="imu")
    assert planar(fusion)[2] == pytest.approx(1.0, abs=0.1)


def test_a_robot_that_moves_sideways_is_not_constrained():
    readings = [
        (topic, dataclasses.replace(each, twist=(0.0, 1.0, 0.0, 0.0, 0.0, 0.0)))
        for topic, each in Drive(10.0).wheels(20)
    ]
    assert planar(replayed(WHEELS, readings)[0])[1] == pytest.approx(10.0, abs=0.1)


def test_spikes_in_any_sensor_are_refused():
    drive = winding(120.0)
    fixes = drive.fixes(noise=0.5, error=lambda time: 15.0 * (round(time) % 17 == 16))
    readings = in_order(drive.wheels(20), drive.imu(compass=0.0), fixes)
    spikes = {
        "odom": {"twist": (40.0, 0, 0, 0, 0, 125.0)},
        "imu": {"angular_velocity": (0, 0, 30.0)},
    }
    for index in range(300, len(readings), 151):
        topic, reading = readings[index]
        readings[index] = topic, dataclasses.replace(reading, **spikes.get(topic, {}))
    fusion, recorder = replayed(ROVER, readings)
    assert drive.errors(recorder, 20.0).max() < 1.2
    assert fusion.health.inputs["fix"].dropped["outlier"] == 7
    assert {"outliers:odom0:turn_rate", "outliers:imu0:turn_rate"} <= notices(fusion).keys()


def drifting(fix_error):
    """A drive whose dead reckoning is carried 100 m off between 100 s and 400 s."""
    drive = Drive(520.0)
    drive.place = drive.place + 100j * np.clip((drive.time - 100.0) / 300.0, 0.0, 1.0)
    imu = drive.imu(10, compass=0.0)
    return drive, *replayed(ROVER, drive.wheels(5), imu, drive.fixes(noise=0.5, error=fix_error))


def test_fixes_are_taken_again_after_an_outage_with_much_drift():
    drive, fusion, recorder = drifting(lambda time: None if 100 < time < 400 else 0.0)
    assert drive.errors(recorder, 399.0, 399.5).min() > 90.0
    assert drive.errors(recorder, 410.0).max() < 4.0
    assert "recovered:gps0" in notices(fusion)


def test_false_fixes_after_the_outage_do_not_capture_the_filter():
    drive, _, recorder = drifting(lambda t: None if 100 < t < 400 else 700.0 * (400 <= t < 420))
    assert drive.errors(recorder, 430.0).max() < 10.0


@pytest.mark.parametrize("start, stop", [(0, 20), (80, 100), (80, 140)])
def test_the_filter_returns_from_false_fixes_without_a_gap(start, stop):
    drive = winding(200.0)
    fixes = drive.fixes(noise=0.5, error=lambda time: 700.0 * (start <= time < stop))
    _, recorder = replayed(ROVER, drive.wheels(), drive.imu(compass=0.0), fixes)
    assert drive.errors(recorder, stop + 10.0).max() < 3.0
    if stop - start == 20 and start:
        assert drive.errors(recorder).max() < 3.0


def test_fixes_win_when_the_wheels_spin():
    drive, spinning = Drive(200.0, lambda time: 1.0 * (time < 60)), Drive(200.0)
    fixes = drive.fixes(5, noise=0.5)
    _, recorder = replayed(ROVER, spinning.wheels(), drive.imu(compass=0.0), fixes)
    assert drive.errors(recorder).max() < 40.0 and drive.errors(recorder, 180.0).max() < 5.0


def test_a_frozen_receiver_is_set_aside_and_named():
    drive = winding(150.0)
    fixes = list(drive.fixes(noise=0.5))
    for index in range(61, 106):
        fixes[index] = "fix", dataclasses.replace(fixes[60][1], stamp=at(index))
    fusion, recorder = replayed(ROVER, drive.wheels(), drive.imu(compass=0.0), fixes)
    assert drive.errors(recorder, 30.0).max() < 3.0
    assert fusion.health.inputs["fix"].dropped["frozen"] == 45
    assert "'fix'" in notices(fusion)["frozen:fix"]


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_fast_circle_with_slow_fixes_has_no_sawtooth(adaptive):
    drive, settings = Drive(60.0, speed=5.0, rate=1.0), ROVER | {"adaptive": adaptive}
    if not adaptive:
        settings |= {"odom0_config": config("vx vy"), "imu0_config": config("yaw vyaw")}
    _, recorder = replayed(
        settings, drive.wheels(), drive.imu(compass=0.0), drive.fixes(2, stated=0.1)
    )
    assert drive.errors(recorder, 5.0).max() < 0.03


def test_a_gate_by_probability_refuses_that_share_and_is_given_in_metres():
    random = np.random.default_rng(0)
    settings = {"pose0": "pose", "pose0_config": config("x y"), "pose0_gate_probability": 0.95}
    settings["process_noise_covariance"] = [1e-9] * 15
    readings = [("pose", pose(0.01 * k, *random.normal(size=2), variance=1.0)) for k in range(3000)]
    values = feed(make(settings), readings).health.inputs["pose"].values
    assert values["refused_share"] == pytest.approx(0.05, abs=0.015)
    assert values["gate_metres"] == pytest.approx(math.sqrt(5.99), abs=0.02)


@pytest.mark.parametrize("compass", [0.0, 2.0, None])
@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_smoothing_is_better_again(kind, compass):
    drive = winding(150.0, yaw=2.5)
    fixes = drive.fixes(noise=1.0, error=lambda time: None if time < 2 or 60 < time < 110 else 0.0)
    imu = drive.imu(10, bias=0.01, noise=0.01, compass=compass)
    streams = drive.wheels(scale=1.05, noise=0.03), imu, fixes
    fusion, recorder = replayed(ROVER, *streams, smoothing=True, filter_type=kind)
    poses, covariances = smooth(fusion.settings, recorder)
    errors = np.abs(poses[:, 0] + 1j * poses[:, 1] - drive.true_place(recorder.stamps))
    assert rms(errors) < 0.9 * rms(drive.errors(recorder, 2.0)) and errors.max() < 1.5
    assert np.linalg.eigvalsh(covariances).min() > 0.0
    assert covariances[:, 0, 0].max() < 0.5 * recorder.covariances[30:, 0, 0].max()
