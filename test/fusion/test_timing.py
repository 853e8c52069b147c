"""Order, lateness, bad stamps, and what is published when."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from support.fusion_drive import (
    ROVER,
    WHEELS,
    Drive,
    at,
    config,
    feed,
    in_order,
    make,
    notices,
    planar,
    replayed,
    twist,
)

from estimation_nodes.readings import SECOND

SPEEDS = {"twist0": "twist", "twist0_config": config("vx vy vyaw"), "two_d_mode": True}


def sensors(duration=30.0):
    drive = Drive(duration, rate=lambda time: 0.3 * np.sin(0.4 * time), yaw=1.0)
    imu = drive.imu(50, bias=0.01, noise=0.005, compass=0.1, force_bias=0.0)
    return in_order(drive.wheels(noise=0.02), imu, drive.fixes(5, noise=1.0))


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_late_readings_and_any_timer_give_the_in_order_result(kind):
    readings, random = sensors(12.0), np.random.default_rng(0)
    settings = ROVER | {"two_d_mode": False, "filter_type": kind}
    orderly, recorder = replayed(settings, readings)
    fusion = make(settings)
    arrivals = [reading.stamp + random.uniform(0, 0.8) * SECOND for _, reading in readings]
    for index in np.argsort(arrivals):
        fusion.add(*readings[index])
        if random.random() < 0.1:
            fusion.cycle(int(arrivals[index]))
    fusion.tick(at(13.0))
    assert fusion.estimate().pose == pytest.approx(recorder.poses[-1], abs=1e-9)
    assert fusion.covariance == pytest.approx(orderly.covariance, abs=1e-9)
    fusion.finish()
    for topic, counts in orderly.health.inputs.items():
        assert fusion.health.inputs[topic].used == counts.used == counts.received


def test_the_recorded_path_is_what_a_live_filter_says_at_each_stamp():
    readings, fusion, live = sensors(), make(ROVER), {}
    for topic, reading in readings:
        fusion.add(topic, reading)
        live[reading.stamp] = fusion.estimate().pose
    _, recorder = replayed(ROVER, readings)
    assert recorder.stamps.tolist() == list(live)
    assert np.array_equal(recorder.poses, list(live.values()))


@pytest.mark.parametrize("with_clock", [False, True])
def test_duplicate_future_zero_and_other_epoch_stamps_are_counted(with_clock):
    readings = sensors(20.0)
    expected = feed(make(ROVER), readings).estimate().pose
    fusion = make(ROVER)
    faults = {"duplicate_stamp": 0, "future_stamp": 3600 * SECOND, "too_late": -12 * SECOND - 1}
    for index, (topic, reading) in enumerate(readings):
        if with_clock:
            fusion.tick(reading.stamp)
        fusion.add(topic, reading)
        if topic == "odom" and 600 < index < 700:
            for stamp in (*(reading.stamp + shift for shift in faults.values()), 0, 12 * SECOND):
                fusion.add(topic, dataclasses.replace(reading, stamp=stamp))
    fusion.finish()
    assert fusion.estimate().pose == expected
    dropped = +fusion.health.inputs["odom"].dropped
    assert dropped.keys() == {*faults, "zero_stamp", "other_epoch"}
    assert len(set(dropped.values())) == 1


def test_the_plain_model_fuses_what_is_older_than_its_history():
    fusion = make(SPEEDS, smooth_lagged_data=True, history_length=0.5)
    feed(fusion, [("twist", twist(time, 1.0)) for time in (0.0, 1.0, 2.0)])
    before = planar(fusion)[0]
    feed(fusion, [("twist", twist(0.5, 3.0))])
    assert planar(fusion)[0] > before + 0.1
    assert fusion.health.inputs["twist"].values["fused_late"] == 1


def test_a_time_offset_moves_an_inputs_stamps():
    readings = sensors(10.0)
    late = [
        (topic, dataclasses.replace(each, stamp=each.stamp + SECOND // 5 * (topic == "fix")))
        for topic, each in readings
    ]
    _, corrected = replayed(ROVER, late, gps0_time_offset=-0.2)
    assert np.array_equal(corrected.poses, replayed(ROVER, readings)[1].poses)


@pytest.mark.parametrize("told", [True, False])
def test_a_looped_bag_gives_the_same_result_again(told):
    readings = sensors(20.0)
    fusion = feed(make({name: value for name, value in ROVER.items() if name != "datum"}), readings)
    first = fusion.estimate()
    if told:
        fusion.reset()
        assert fusion.estimate() is None and fusion.plane is None
    assert feed(fusion, readings).estimate().pose == first.pose
    assert fusion.health.inputs["odom"].used == 2 * 201
    assert fusion.health.values["restarts"] == 1


def test_a_wild_first_stamp_does_not_shut_out_the_rest():
    fusion = make(SPEEDS)
    fusion.add("twist", twist(1e6, 1.0))
    feed(fusion, [("twist", twist(0.1 * step, 1.0)) for step in range(101)])
    assert planar(fusion)[0] == pytest.approx(10.0, abs=0.01)


@pytest.mark.parametrize("predicting", [False, True])
def test_output_stamps_rise_strictly(predicting):
    fusion, stamps = make(SPEEDS, frequency=100.0, predict_to_current_time=predicting), []
    for step in range(500):
        if step % 10 == 3:
            fusion.add("twist", twist(0.01 * (step - 3), 1.0))
        if output := fusion.cycle(at(0.01 * step)):
            stamps.append(output.odometry.stamp)
    assert len(stamps) > 480 and (np.diff(stamps) > 0).all()
    assert fusion.cycle(at(4.99)) is None
    assert output.odometry.pose[0] == pytest.approx(4.99, abs=0.01)


def test_a_corrected_stamp_is_published_again_only_if_permitted():
    for permitted in (False, True):
        fusion = make(SPEEDS, sensor_timeout=10.0, permit_corrected_publication=permitted)
        feed(fusion, [("twist", twist(0.0, 1.0)), ("twist", twist(1.0, 1.0))])
        assert fusion.cycle(at(1.0)).odometry.stamp == at(1.0)
        fusion.add("twist", twist(0.5, 2.0))
        assert (fusion.cycle(at(1.1)) is not None) == permitted


def test_readings_that_overtake_the_clock_after_a_stall_are_kept():
    fusion = make(SPEEDS)
    fusion.tick(at(0.0))
    for step in range(101):
        fusion.add("twist", twist(0.1 * step, 1.0))
    assert fusion.cycle(at(10.0)).odometry.pose[0] == pytest.approx(10.0)
    assert fusion.health.inputs["twist"].used == 101


def test_a_future_stamp_waits_for_the_clock():
    fusion = make(SPEEDS)
    fusion.tick(at(0.0))
    fusion.add("twist", twist(0.5, 1.0))
    assert fusion.cycle(at(0.4)) is None
    assert fusion.cycle(at(0.5)).odometry.twist[0] == pytest.approx(1.0)


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_estimate_comes_to_rest_when_inputs_stop_in_a_turn(adaptive):
    drive = Drive(60.0, rate=0.5)
    settings = {"odom0": "odom", "odom0_config": config("vx vy"), "imu0": "imu"}
    settings |= {"imu0_config": config("vyaw"), "two_d_mode": True, "adaptive": adaptive}
    gyro = [each for each in drive.imu() if each[1].stamp <= at(2.0)]
    fusion, _ = replayed(settings, drive.wheels(), gyro)
    assert 1.0 < planar(fusion)[2] < 2.3 and abs(fusion.estimate().twist[5]) < 1e-6
    assert "imu0" in notices(fusion)["silent:imu0"]

    assert np.hypot(*(planar(fusion, at(1000.0)) - planar(fusion))[:2]) < 2.5
    for now in (60.0, 61.0, 65.0):
        fusion.cycle(at(now))
    assert fusion.health.notices["silent:odom0"].active


def test_memory_stays_flat():
    fusion, sizes = make(WHEELS), []
    _, reading = next(Drive(1.0).wheels())
    tracemalloc.start()
    for step in range(9000):
        fusion.add("odom", dataclasses.replace(reading, stamp=at(0.02 * step)))
        if step % 5 == 0:
            fusion.cycle(at(0.02 * step))
        sizes.append(tracemalloc.get_traced_memory()[0] if step % 100 == 0 else 0)
    tracemalloc.stop()
    assert max(sizes[6000:]) < max(sizes[:3000]) + 200_000
