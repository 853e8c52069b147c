from collections import Counter

import numpy as np
import pytest

from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.maps import write_map
from estimation_nodes.readings import SECOND, GridMap
from estimation_nodes.sim import Simulator, scenario
from estimation_nodes.sim.robot import RADIUS

COARSE = {"step": 0.1, "lidar.rate": 2, "lidar.beams": 36} | {
    f"{sensor}.rate": 0 for sensor in ("imu", "wheels", "gps", "landmarks")
}


def readings(changes, topic, duration=4.0):
    simulator = Simulator(scenario("clean", changes))
    records = [record for record in simulator.run(duration) if record[0] == topic]
    return [(arrival - simulator.start, reading) for _, arrival, reading in records]


def wander(simulator, duration):
    """The places of the robot (n, 2) and of the people (n, count, 2), twice a second."""
    robot, people = [], []
    for _, _, reading in simulator.run(duration, truth=True):
        if hasattr(reading, "ids"):
            robot.append(simulator.robot.pose[:2])
            people.append(reading.positions)
    return np.array(robot), np.array(people)


def assert_all_move_in_free_space(simulator, duration):
    robot, people = wander(simulator, duration)
    clearance = simulator.world.floor.clearance
    assert min(clearance(*place) for place in robot) >= RADIUS
    assert min(clearance(*place) for place in people.reshape(-1, 2)) >= 0.1
    assert np.ptp(people[-40:], axis=0).max(axis=1).min() > 2.0
    return robot, people


def test_sensors_keep_their_rates():
    counts = Counter(topic for topic, _, _ in Simulator(scenario(changes={"gps.rate": 3})).run(2.0))
    assert counts == {
        "/tf_static": 1,
        "/tf": 100,
        "/odom": 100,
        "/imu/data": 200,
        "/gps/fix": 6,
        "/scan": 20,
        "/landmark_detections": 10,
    }


def test_noise_depends_on_the_seed_and_on_no_other_sensor():
    def latitudes(changes):
        return [fix.latitude for _, fix in readings(changes, "/gps/fix", 1.0)]

    assert latitudes({"seed": 1}) == latitudes({"seed": 1, "imu.rate": 0, "people.count": 9})
    assert latitudes({"seed": 1}) != latitudes({"seed": 2})


def test_outages_dropouts_and_delay():
    silent = readings({"gps.outages": [1, 2, 3, 3.5]}, "/gps/fix")
    assert [round(arrival / SECOND, 1) for arrival, _ in silent][3:6] == [0.8, 2.0, 2.2]
    assert len(silent) == 20 - 5 - 3
    assert 250 < len(readings({"imu.dropouts": 0.3}, "/imu/data")) < 310
    late = readings({"lidar.delay": 0.25, "start_time": 0}, "/scan")
    assert {arrival - scan.stamp for arrival, scan in late} == {SECOND // 4}


def test_outliers_are_far_off():
    fixes = readings({"gps.outliers": 0.3}, "/gps/fix", 2.0)
    off = [np.hypot((fix.latitude - 47) * 111e3, (fix.longitude - 8) * 76e3) for _, fix in fixes]
    assert min(off) < 2 and max(off) > 9
    (_, clean), (_, wild) = (readings({"lidar.outliers": s}, "/scan", 0.1)[0] for s in (0, 0.2))
    assert 0.15 < np.mean(wild.ranges != clean.ranges) < 0.25


def test_a_kidnap_moves_the_robot_unnoticed_by_its_wheels():
    simulator = Simulator(scenario("clean", {"robot.kidnaps": [1.0]}))
    list(simulator.run(1.5))
    assert np.hypot(*simulator.robot.pose[:2]) > 5
    assert simulator.wheels.pose == (0, 0, 0)


def test_the_robot_comes_to_a_full_stop_on_its_route():
    speeds = [each.twist[0] for _, each in readings({"robot.rest_every": 3}, "/odom", 14.0)]
    assert speeds[250:].count(0.0) >= 95


@pytest.mark.parametrize("name", ["default", "indoor", "outdoor"])
def test_robot_and_people_keep_moving_clear_of_walls_and_each_other(name):
    robot, people = assert_all_move_in_free_space(Simulator(scenario(name, COARSE)), 200.0)
    assert np.linalg.norm(people - robot[:, None], axis=2).min() > 0.4
    assert np.hypot(*robot[100:].T).min() < 1.0  # The route closes.


def test_commands_drive_the_robot_until_they_are_old_or_a_wall_is_near():
    simulator = Simulator(scenario("clean", {**COARSE, "robot.drive": "cmd_vel"}))
    simulator.command(1.0, 0.0)
    simulator.command(float("nan"), 0.0)
    list(simulator.run(5.0))
    assert 0.2 < simulator.robot.x < 0.6 and simulator.robot.forward.velocity == 0
    for _ in range(300):
        simulator.command(2.0, 0.0)
        simulator.step()
    assert 21.3 < simulator.robot.x < 21.8


def test_a_world_from_a_turned_map_file(tmp_path):
    cells = np.full((120, 200), 100, dtype=np.int8)
    cells[5:-5, 5:-5] = 0
    cells[30:90, 40:160] = 100
    cells[15, 100] = 100
    write_map(tmp_path / "ring.yaml", GridMap(0, "map", 0.1, (-3.0, -2.0, 0.5), cells))
    changes = {**COARSE, "world": str(tmp_path / "ring.yaml"), "lidar.range_max": 30}
    simulator = Simulator(scenario("indoor", changes))
    robot, _ = assert_all_move_in_free_space(simulator, 120.0)
    assert np.ptp(robot, axis=0).min() > 8
    scans = [reading for topic, _, reading in simulator.run(5.0) if topic == "/scan"]
    assert all((scan.ranges < 25).all() for scan in scans)


def test_a_map_without_room_is_refused(tmp_path):
    write_map(tmp_path / "tiny.yaml", GridMap(0, "map", 0.05, (0, 0, 0), np.zeros((9, 9), np.int8)))
    with pytest.raises(InputError, match="no free area"):
        Simulator(scenario(changes={"world": str(tmp_path / "tiny.yaml")}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"world": "moon"}, "no map file"),
        ({"robot.route": [0, 0, 3, 5]}, "leaves the free space"),
        ({"robot.route": [0, 0, 0, 0]}, "at least 2 m"),
        ({"imu.rate": 500}, "imu.rate"),
        ({"gps.outages": [1.0]}, "pairs"),
        ({"lidar.beams": 10**9}, "at most"),
    ],
)
def test_bad_scenarios_name_the_cause(changes, cause):
    with pytest.raises((InputError, SettingsError), match=cause):
        Simulator(scenario(changes=changes))
