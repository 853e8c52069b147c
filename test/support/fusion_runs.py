"""The public recordings that are no bags, as readings, and replays with no configuration."""

import numpy as np
import pyproj

from estimation_nodes.formats.recording import MemoryRecording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import IDENTITY_POSE
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.jobs.fuse import JOB
from estimation_nodes.offline.run import Request, choose_settings
from estimation_nodes.offline.truth import score_trajectory
from estimation_nodes.readings import GpsFix, Imu, Odometry

NCLT_DATUM = [42.293227, -83.709657, 270.0]
# robot_localization's horizontal RMS error in metres, and its share inside the 95 % ellipse.
NCLT_PEER = {"2013-01-10": (6.81, 0.17), "2013-04-05": (11.12, 0.32), "2013-02-23": (14.71, 0.26)}

UNSTATED_9, UNSTATED_36 = np.zeros(9), np.zeros(36)
ABSENT = np.array([-1.0, *[0.0] * 8])
NO_TURN = (0.0, 0.0, 0.0, 1.0)


def fuse(recording, smooth=False, **overrides):
    """The result of `estimation-nodes fuse` with these `--set`."""
    request = Request(RunOptions(smooth=smooth, details=False), overrides)
    return JOB.run(recording, choose_settings(JOB, recording, request), request.options)


def score(path, truth):
    return score_trajectory(path, truth, align=False)[0]


def _recording(name, readings):
    records = [(topic, each.stamp, each) for topic, each in readings]
    return MemoryRecording(name, sorted(records, key=lambda record: record[1]))


def _stamps(seconds):
    return np.round(np.ravel(seconds) * 1e9).astype(np.int64)


def _wheels(stamp, twist, pose=IDENTITY_POSE, noise=UNSTATED_36):
    return "/odom", Odometry(stamp, "odom", "base_link", pose, UNSTATED_36, twist, noise)


def _inertial(stamp, frame, rate, force):
    return Imu(stamp, frame, NO_TURN, ABSENT, tuple(rate), UNSTATED_9, tuple(force), UNSTATED_9)


def comma(data, wheels=True, withheld=(0.0, 0.0)):
    """The recording, the reference, the raw fixes and their datum. No fixes while `withheld` (s)."""

    def load(name):
        return np.load(data / "comma2k19_segment" / name)

    def series(name):
        times, values = load(f"processed_log/{name}/t"), load(f"processed_log/{name}/value")
        return zip(_stamps(times).tolist(), values.reshape(len(times), -1).tolist(), strict=True)

    to_geodetic = pyproj.Transformer.from_crs(4978, 4979)
    places = to_geodetic.transform(*load("global_pose/frame_positions").T)
    datum = [float(column[0]) for column in places]
    plane, stamps = LocalTangentPlane(*datum), _stamps(load("global_pose/frame_times"))
    east, north, _ = plane.to_local(*places)
    truth = Trajectory.from_planar(stamps, np.column_stack([east, north, 0 * east]))

    flip = np.array([1.0, -1.0, -1.0])  # The device has forward, right, down.
    readings = [
        ("/imu", _inertial(stamp, "base_link", (rate * flip).tolist(), (force * flip).tolist()))
        for (stamp, rate), (_, force) in zip(
            series("IMU/gyro"), series("IMU/accelerometer"), strict=True
        )
    ]
    if wheels:
        speed_only = np.diag([0.0, 0.0, 0.0, 1e6, 1e6, 1e6]).ravel()
        readings += [
            _wheels(stamp, (speed, 0.0, 0.0, 0.0, 0.0, 0.0), noise=speed_only)
            for stamp, (speed,) in series("CAN/speed")
        ]
    fixes = [
        GpsFix(stamp, "base_link", values[0], values[1], values[4], UNSTATED_9, 0, 0)
        for stamp, values in series("GNSS/live_gnss_ublox")
    ]
    start, stop = stamps[0] + _stamps(withheld)
    readings += [("/fix", fix) for fix in fixes if not start <= fix.stamp < stop]
    raw = [(*plane.to_local(fix.latitude, fix.longitude, fix.altitude)[:2], 0.0) for fix in fixes]
    raw_path = Trajectory.from_planar([fix.stamp for fix in fixes], raw)
    return _recording("comma", readings), truth, raw_path, datum


def comma_outage_error(data, start, wheels=True):
    """The error at the end of 10 s without fixes."""
    recording, truth, _, datum = comma(data, wheels, (start, start + 10.0))
    path = fuse(recording, datum=datum).trajectory
    row = np.searchsorted(path.stamps, truth.stamps[0] + round((start + 10.0) * 1e9)) - 1
    true = [np.interp(path.stamps[row], truth.stamps, truth.poses[:, axis]) for axis in (0, 1)]
    return float(np.linalg.norm(path.poses[row, :2] - true))


def wifibot(data, run):
    """The recording, the truth, and dead reckoning, with each speed held since the row before."""
    time, rate, speed, _, yaw, x, y = np.loadtxt(data / f"wifibot/wifibot{run}.txt", skiprows=1).T
    stamps, dt = _stamps(time), np.diff(time)
    readings = [
        _wheels(stamp, (forward, 0.0, 0.0, 0.0, 0.0, turn))
        for stamp, forward, turn in zip(stamps.tolist(), speed.tolist(), rate.tolist(), strict=True)
    ]
    heading = np.append(0.0, np.cumsum(rate[1:] * dt))
    steps = speed[1:] * dt * np.exp(1j * heading[:-1])
    place = np.append(0.0, np.cumsum(steps))
    reckoned = Trajectory.from_planar(stamps, np.column_stack([place.real, place.imag, heading]))
    truth = Trajectory.from_planar(stamps, np.column_stack([x, y, yaw]))
    return _recording("wifibot", readings), truth, reckoned


def husky(data):
    """Both IMUs, the wheels and the GPS, with no mounts and no covariances."""

    def rows(name):
        table = np.genfromtxt(data / f"husky_parking/{name}.csv", delimiter=",", skip_header=1)
        return [(int(row[0]) * 10**9 + int(row[1]), row[3:]) for row in table.tolist()]

    readings = [
        _wheels(stamp, tuple(values[7:13]), tuple(values[:7]))
        for stamp, values in rows("Husky_vel_ctrl_odom_with_vw")
    ]
    for unit in ("gx5_0", "gx5_1"):
        readings += [
            (f"/{unit}/imu", _inertial(stamp, unit, values[3:6], values[:3]))
            for stamp, values in rows(f"{unit}_IMU_data_parking")
        ]
    readings += [
        ("/fix", GpsFix(stamp, "gps", *values[:3], UNSTATED_9, 0, 0))
        for stamp, values in rows("GPS_parking")
    ]
    return _recording("husky", readings)
