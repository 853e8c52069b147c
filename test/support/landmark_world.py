"""A robot that circles among point landmarks, with every error under a test's control."""

from dataclasses import dataclass

import numpy as np

from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.readings import Detections, Odometry, Sightings, Transform, Transforms
from estimation_nodes.slam.landmarks import LandmarkMap, LandmarkSettings, LandmarkSlam

START, STEP = 100 * 10**9, 100_000_000
ZEROS = np.zeros(36)


@dataclass
class Drive:
    """`poses` (n, 3) are true, one for each odometry reading. `points` (m, 3) are the landmarks."""

    records: list
    poses: np.ndarray
    points: np.ndarray

    @property
    def known(self):
        count = len(self.points)
        heights = np.full((count, 2), np.nan)
        return LandmarkMap(np.arange(count), self.points[:, :2], np.zeros((count, 2, 2)), heights)

    def error(self, poses):
        """RMS in metres, without alignment, of the last so many poses."""
        return np.sqrt(np.mean(np.sum((poses[:, :2] - self.poses[-len(poses) :, :2]) ** 2, axis=1)))

    def map_errors(self, landmarks):
        """Each landmark's distance from the nearest true one."""
        return np.linalg.norm(landmarks.positions[:, None] - self.points[:, :2], axis=2).min(axis=1)


def mount(x=0.0, y=0.0, yaw=0.0, pose=None):
    link = Transform(START, "base_link", "laser", pose or planar_to_pose((x, y, yaw)))
    return "/tf_static", START, Transforms(START, [link], static=True)


def odometry(stamp, pose):
    return Odometry(stamp, "odom", "base_link", planar_to_pose(pose), ZEROS, (0.0,) * 6, ZEROS)


def drive(
    seconds=50.0, *, seed=0, ids=True, clutter=0.0, sensor=(0.4, -0.1, 0.3), speed_scale=1.0,
    turn_scale=1.0, noise=1.0, half_view=np.pi, depth=False, in_3d=False, kidnap_at=None,
):  # fmt: skip
    """One lap takes 40 s. `noise` multiplies the sensor's, which is else that of the defaults."""
    random = np.random.default_rng(seed)
    layout = np.random.default_rng(1).uniform(-1.0, 1.0, (3, 24))
    radii = np.where(np.arange(24) % 2, 4.0, 9.5) + 0.6 * layout[0]
    places = 6.4j + radii * np.exp(1j * (np.arange(24) + 0.4 * layout[1]) * np.pi / 12)
    points = np.column_stack([places.real, places.imag, 2.0 + layout[2]])
    records, poses = [mount(*sensor)], []
    place, yaw, wheel_place, wheel_yaw = 0j, 0.0, 3 + 1j, 0.5
    for index in range(round(seconds * 10)):
        stamp = START + index * STEP
        if kidnap_at is not None and index == round(kidnap_at * 10):
            place, yaw = 12.8j - place, yaw + np.pi
        poses.append((place.real, place.imag, yaw))
        records.append(
            ("odom", stamp, odometry(stamp, (wheel_place.real, wheel_place.imag, wheel_yaw)))
        )
        if index % 2 == 0:
            eye = place + complex(*sensor[:2]) * np.exp(1j * yaw)
            local = (places - eye) * np.exp(-1j * (yaw + sensor[2]))
            seen = np.flatnonzero((abs(local) < 7.0) & (abs(np.angle(local)) <= half_view))
            ranges, bearings = abs(local[seen]), np.angle(local[seen])
            blur = noise * random.normal(size=(3, len(seen)))
            bearings += blur[1] * np.hypot(0.015, 0.03 / ranges)
            ranges = (local[seen].real if depth else ranges) + blur[0] * (0.03 + 0.01 * ranges)
            false = random.poisson(clutter)
            ranges = np.append(ranges, random.uniform(1.0, 7.0, false))
            bearings = np.append(bearings, random.uniform(-half_view, half_view, false))
            names = np.append(seen, random.integers(0, 3000, false)) if ids else None
            reading = Sightings(stamp, "laser", ranges, bearings, names)
            if in_3d:
                flat = ranges * np.exp(1j * bearings)
                positions = np.column_stack(
                    [flat.real, flat.imag, points[seen, 2] + 0.05 * blur[2]]
                )
                reading = Detections(stamp, "laser", positions, ids=names)
            records.append(("detections", stamp, reading))
        # The rate of turn varies, or its scale could not be told from a constant pull.
        turn, slip = 0.0157 * (1.0 + 0.6 * np.cos(index * np.pi / 50)), random.normal(size=3)
        place, yaw = place + 0.1 * np.exp(1j * (yaw + turn / 2)), yaw + turn
        turn = turn * turn_scale + 0.006 * slip[2]
        step = 0.1 * speed_scale + 0.0125 * slip[0] + 0.006j * slip[1]
        wheel_place += step * np.exp(1j * (wheel_yaw + turn / 2))
        wheel_yaw += turn
    return Drive(records, np.array(poses), points)


def replay(records, known=None, **settings):
    """The finished estimator, with its history."""
    slam = LandmarkSlam(LandmarkSettings(**settings), known, keep_history=True)
    for topic, _, reading in records:
        slam.add(topic, reading)
    slam.finish()
    return slam


def run_live(records, known=None, **settings):
    """The estimator as a node runs it, and the poses that it gave."""
    slam, poses = LandmarkSlam(LandmarkSettings(**settings), known), []
    for index, (topic, _, reading) in enumerate(records):
        poses += slam.add(topic, reading)
        if index % 15 == 0:
            slam.landmarks()
    return slam, poses
