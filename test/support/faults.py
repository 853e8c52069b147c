"""Simulated recordings, and faults to plant in them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.geometry.se3 import euler_to_pose
from estimation_nodes.offline.checks.checkup import check_recording
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.readings import SECOND, Transform, Transforms
from estimation_nodes.sim import Simulator, scenario

ODOM, IMU, GPS, SCAN = "/odom", "/imu/data", "/gps/fix", "/scan"
LIGHT = {
    "people.count": 0,
    "landmarks.rate": 0.0,
    "lidar.beams": 240,
    "lidar.rate": 5.0,
    "imu.rate": 50.0,
    "wheels.rate": 25.0,
    "step": 0.02,
}


@cache
def simulated(name="clean", duration=40.0, light=True, **changes):
    """Records, and the true (stamp, x, y) every second. In `changes`, `__` stands for a dot."""
    settings = {key.replace("__", "."): value for key, value in changes.items()}
    simulator = Simulator(scenario(name, (LIGHT if light else {}) | settings))
    records, truth = [], []
    for _ in range(round(duration)):
        records += simulator.run(1.0)
        truth.append((simulator.stamp, *simulator.robot.pose[:2]))
    return tuple(records), np.array(truth)


def clean():
    return list(simulated()[0])


def check(records, config=None, node=None, static=()):
    options = RunOptions(static_transforms=static, config=config)
    return check_recording(MemoryRecording("simulated", records), options, node)


def faults(checkup):
    return {(each.code, each.subject) for each in checkup.faults}


def altered(records, topic, change, start=0.0, end=math.inf, every=1):
    """`change` takes a reading and returns the fields to replace, or None to drop the reading."""
    result, count = [], 0
    for record in records:
        name, arrival, reading = record
        if name == topic and start <= (arrival - records[0][1]) / SECOND < end:
            count += 1
            if not count % every:
                if (fields := change(reading)) is None:
                    continue
                record = (name, arrival, replace(reading, **fields))
        result.append(record)
    return result


def scaled(field, factors):
    return lambda reading: {field: tuple(np.multiply(getattr(reading, field), factors).tolist())}


def added(field, amounts):
    return lambda reading: {field: tuple(np.add(getattr(reading, field), amounts).tolist())}


def covariance(field, factor):
    return lambda reading: {field: getattr(reading, field) * factor}


def restamped(seconds):
    return lambda reading: {"stamp": reading.stamp + round(seconds * SECOND)}


def held(*fields):
    first = {}
    return lambda reading: {name: first.setdefault(name, getattr(reading, name)) for name in fields}


def turned_imu(mount=(0.0, 0.0, 0.0), world=(0.0, 0.0, 0.0)):
    """What an IMU reads on another mount, and with its orientation against another world."""
    own, outer = Rotation.from_euler("xyz", mount), Rotation.from_euler("xyz", world)
    inward = own.as_matrix().T
    return lambda imu: {
        "orientation": tuple(
            (outer * Rotation.from_quat(imu.orientation) * own).as_quat().tolist()
        ),
        "angular_velocity": tuple((inward @ imu.angular_velocity).tolist()),
        "acceleration": tuple((inward @ imu.acceleration).tolist()),
    }


def with_link(records, parent, child, *pose, static=False, every=1):
    """Another node broadcasts a transform as well, a little after each `every`th message of /tf."""
    extra = []
    for _, arrival, _ in [each for each in records if each[0] == "/tf"][
        :: 10**9 if static else every
    ]:
        link = Transform(arrival + 1000, parent, child, euler_to_pose(*pose))
        extra.append(
            ("/tf_static" if static else "/tf", link.stamp, Transforms(link.stamp, [link], static))
        )
    return sorted([*records, *extra], key=lambda record: record[1])


def without_link(records, child):
    def change(message):
        return {"transforms": [each for each in message.transforms if each.child_frame != child]}

    return altered(altered(records, "/tf_static", change), "/tf", change)


def _plant(topic, change, **when):
    return lambda: altered(clean(), topic, change, **when)


def _freeze(topic, *fields):
    return lambda: altered(clean(), topic, held(*fields), start=10.0, end=18.0)


def _simulate(**changes):
    return lambda: list(simulated(**changes)[0])


def _mirror_wheels(odometry):
    mirrored = scaled("pose", (1, -1, 1, 1, 1, -1, 1))(odometry)
    return mirrored | scaled("twist", (1, 1, 1, 1, 1, -1))(odometry)


def _correlate(imu):
    return {"angular_velocity_covariance": np.array([1, 3, 0, 3, 1, 0, 0, 0, 1]) * 2.5e-5}


_NED = {"mount": (math.pi, 0.0, 0.0), "world": (math.pi, 0.0, math.pi / 2)}
# For each case: what makes the records, then every fault that must be named, as code and subject.
PLANTED = {
    "zero twist covariance": (
        _plant(ODOM, covariance("twist_covariance", 0.0)),
        "zero_covariance",
        ODOM,
    ),
    "zero fix covariance": (_plant(GPS, covariance("covariance", 0.0)), "zero_covariance", GPS),
    "negative covariance": (
        _plant(IMU, covariance("angular_velocity_covariance", -1.0)),
        "negative_covariance",
        IMU,
    ),
    "indefinite covariance": (_plant(IMU, _correlate), "negative_covariance", IMU),
    "tiny gyro covariance": (
        _plant(IMU, covariance("angular_velocity_covariance", 1e-4)),
        "implausible_covariance",
        IMU,
    ),
    "tiny fix covariance": (
        _plant(GPS, covariance("covariance", 1e-4)),
        "implausible_covariance",
        GPS,
    ),
    "huge twist covariance": (
        _plant(ODOM, covariance("twist_covariance", 1e6)),
        "implausible_covariance",
        ODOM,
    ),
    "zero twist": (_plant(ODOM, scaled("twist", 0.0)), "zero_twist", ODOM),
    "twist in degrees": (
        _plant(ODOM, scaled("twist", (1, 1, 1, 1, 1, 57.3))),
        "degrees_for_radians",
        ODOM,
        "twist_mismatch",
        ODOM,
        "implausible_covariance",
        ODOM,
    ),
    "wheel spikes": (_plant(ODOM, added("twist", (0, 0, 0, 0, 0, 5.0)), every=300), "spikes", ODOM),
    "one gyro spike": (
        _plant(IMU, added("angular_velocity", (0, 0, 3.0)), every=1500),
        "spikes",
        IMU,
    ),
    "odometry reset": (
        _plant(ODOM, added("pose", (5.0, 0, 0, 0, 0, 0, 0)), start=20.0),
        "pose_jumps",
        ODOM,
    ),
    "frozen IMU": (_freeze(IMU, "angular_velocity", "acceleration", "orientation"), "frozen", IMU),
    "frozen fix": (_freeze(GPS, "latitude", "longitude"), "frozen", GPS, "gps_jumps", GPS),
    "frozen wheels": (_freeze(ODOM, "twist", "pose"), "frozen", ODOM, "pose_jumps", ODOM),
    "frozen scan": (_freeze(SCAN, "ranges"), "frozen", SCAN),
    "NaN gyro": (_plant(IMU, scaled("angular_velocity", math.nan), every=500), "non_finite", IMU),
    "infinite speed": (_plant(ODOM, added("twist", math.inf), every=500), "non_finite", ODOM),
    "NaN fix": (_plant(GPS, lambda _: {"latitude": math.nan}, every=50), "non_finite", GPS),
    "blind lidar": (_plant(SCAN, covariance("ranges", math.nan), start=30.0), "empty_scans", SCAN),
    "zero stamps": (_plant(IMU, lambda _: {"stamp": 0}), "zero_stamp", IMU),
    "repeated stamps": (_plant(ODOM, restamped(-0.04), every=20), "repeated_stamp", ODOM),
    "backward stamps": (_plant(IMU, restamped(-0.11), every=400), "backward_stamp", IMU),
    "another epoch": (_plant(IMU, restamped(-1.6e9)), "other_epoch", IMU),
    "wild stamp": (_plant(GPS, restamped(1e6), every=150), "other_epoch", GPS),
    "silent wheels": (_plant(ODOM, lambda _: None, start=10.0, end=15.0), "gaps", ODOM),
    "late gyro": (_plant(IMU, restamped(0.08)), "time_offset", IMU),
    "early gyro": (_plant(IMU, restamped(-0.3)), "time_offset", IMU),
    "late wheels": (_plant(ODOM, restamped(0.2)), "time_offset", ODOM),
    "NED IMU": (_plant(IMU, turned_imu(**_NED)), "imu_ned", IMU, "imu_upside_down", IMU),
    "NED world": (_plant(IMU, turned_imu(world=_NED["world"])), "imu_ned", IMU),
    "clockwise compass": (_plant(IMU, scaled("orientation", (1, 1, -1, 1))), "imu_ned", IMU),
    "upside-down IMU": (_plant(IMU, turned_imu((math.pi, 0.0, 0.0))), "imu_upside_down", IMU),
    "IMU on its side": (
        _plant(IMU, turned_imu((math.pi / 2, 0.0, -math.pi / 2))),
        "imu_mount",
        IMU,
    ),
    "inverted gravity": (_plant(IMU, scaled("acceleration", -1.0)), "gravity_inverted", IMU),
    "gyro in degrees": (
        _plant(IMU, scaled("angular_velocity", 57.3)),
        "degrees_for_radians",
        IMU,
        "implausible_covariance",
        IMU,
    ),
    "acceleration in g": (_plant(IMU, scaled("acceleration", 1 / 9.81)), "acceleration_in_g", IMU),
    "gyro bias": (_plant(IMU, added("angular_velocity", (0, 0, 0.03))), "gyro_bias", IMU),
    "opposed gyro": (_plant(IMU, scaled("angular_velocity", (1, 1, -1))), "yaw_rate_opposed", IMU),
    "opposed wheels": (_plant(ODOM, _mirror_wheels), "yaw_rate_opposed", ODOM),
    "wheel scale": (_simulate(wheels__speed_scale=1.1), "wheel_scale", ODOM),
    "wheel scale by GPS": (
        _simulate(wheels__speed_scale=0.85, lidar__rate=0.0),
        "wheel_scale",
        ODOM,
    ),
    "wheel separation": (_simulate(wheels__turn_scale=1.3), "wheel_turn_scale", ODOM),
    "heading offset": (_plant(IMU, turned_imu(world=(0.0, 0.0, 0.35))), "heading_offset", IMU),
    "no IMU transform": (lambda: without_link(clean(), "imu_link"), "missing_transform", IMU),
    "no lidar transform": (lambda: without_link(clean(), "laser"), "missing_transform", SCAN),
    "two parents": (
        lambda: with_link(clean(), "map", "base_link", *[0] * 6),
        "transform_conflict",
        "map -> base_link",
    ),
    "two owners": (
        lambda: with_link(clean(), "odom", "base_link", 1, *[0] * 5, every=3),
        "transform_conflict",
        "odom -> base_link",
    ),
    "two static owners": (
        lambda: with_link(clean(), "base_link", "laser", *[0] * 6, static=True),
        "transform_conflict",
        "base_link -> laser",
    ),
    "mirrored lidar": (
        _plant(SCAN, lambda scan: {"ranges": scan.ranges[::-1]}),
        "lidar_mirrored",
        SCAN,
    ),
    "turned lidar": (
        _plant(SCAN, lambda scan: {"ranges": np.roll(scan.ranges, 60)}),
        "lidar_turned",
        SCAN,
    ),
    "askew lidar": (
        _plant(SCAN, lambda scan: {"ranges": np.roll(scan.ranges, 6)}),
        "lidar_turned",
        SCAN,
    ),
    "GPS jumps": (
        _plant(GPS, lambda fix: {"latitude": fix.latitude + 1e-4}, every=70),
        "gps_jumps",
        GPS,
    ),
    "GPS outage": (_plant(GPS, lambda _: None, start=10.0, end=31.0), "gps_outage", GPS),
    "no fix": (_plant(GPS, lambda _: {"status": -1}), "gps_outage", GPS),
}


@cache
def planted(case):
    """The records of a case, and their checkup."""
    records = PLANTED[case][0]()
    return records, check(records)
