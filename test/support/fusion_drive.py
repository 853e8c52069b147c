"""A robot that drives by formulas, its sensors' readings, and a filter to feed them to."""

import math

import numpy as np

from estimation_nodes.fusion import Fusion, FusionSettings, Recorder
from estimation_nodes.fusion.input_settings import VARIABLES
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose, pose_to_planar
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Transform, Transforms, Twist

START = 1_700_000_000 * 10**9
DATUM = [47.0, 8.0, 400.0]
GRAVITY = 9.80665
ABSENT = np.array([-1.0, *[0.0] * 8])
WHEELS = {"adaptive": True, "two_d_mode": True, "odom0": "odom"}
ROVER = {**WHEELS, "imu0": "imu", "gps0": "fix", "datum": DATUM}


def at(seconds):
    return START + round(seconds * 1e9)


def config(names):
    """A `_config` list from the names of its variables."""
    return [name in names.split() for name in VARIABLES]


def diagonal(variance, size=6):
    return (variance * np.eye(size)).ravel()


def pose(seconds, x=0.0, y=0.0, yaw=0.0, variance=0.01, frame="odom"):
    return Pose(at(seconds), frame, planar_to_pose((x, y, yaw)), diagonal(variance))


def twist(seconds, speed=0.0, rate=0.0, variance=1e-4):
    return Twist(at(seconds), "base_link", (speed, 0.0, 0.0, 0.0, 0.0, rate), diagonal(variance))


def imu(seconds, turn=None, rate=None, force=None, frame="base_link", variance=1e-4):
    parts = []
    for value, default in ((turn, (0, 0, 0, 1)), (rate, (0, 0, 0)), (force, (0, 0, 0))):
        given = value is not None
        parts += [tuple(map(float, value if given else default))]
        parts += [diagonal(variance, 3) if given else ABSENT]
    return Imu(at(seconds), frame, *parts)


def mount(frame, *pose):
    return "/tf_static", Transforms(
        0, [Transform(0, "base_link", frame, euler_to_pose(*pose))], True
    )


class Drive:
    """`speed` and `rate` are numbers, or functions of an array of times."""

    def __init__(self, duration, speed=1.0, rate=0.0, yaw=0.0, seed=0, datum=DATUM):
        self.duration, self.random = duration, np.random.default_rng(seed)
        self.plane = LocalTangentPlane(*datum)
        self.time = np.arange(0.0, duration + 0.02, 0.01)
        self.speed, self.rate = (
            (each(self.time) if callable(each) else each) + 0.0 * self.time
            for each in (speed, rate)
        )
        self.yaw = yaw + self._integral(self.rate)
        self.place = self._integral(self.speed * np.exp(1j * self.yaw))

    def _integral(self, values):
        return np.append(0.0, np.cumsum(0.005 * (values[1:] + values[:-1])))

    def _samples(self, hertz):
        return range(0, round(self.duration * 100) + 1, round(100 / hertz))

    def wheels(self, hertz=10, scale=1.0, noise=0.0, child="base_link", stated=1e-3):
        for k in self._samples(hertz):
            errors = noise * self.random.normal(size=2)
            motion = (
                scale * self.speed[k] + errors[0],
                0.0,
                0.0,
                0.0,
                0.0,
                self.rate[k] + errors[1],
            )
            place = planar_to_pose((self.place[k].real, self.place[k].imag, self.yaw[k]))
            noises = diagonal(stated)
            yield "odom", Odometry(at(self.time[k]), "odom", child, place, noises, motion, noises)

    def imu(self, hertz=20, bias=0.0, noise=0.0, compass=None, force_bias=None):
        """`compass` is the heading's offset, and `force_bias` the accelerometer's; None for none."""
        change = np.gradient(self.speed, 0.01)
        for k in self._samples(hertz):
            turn = force = None
            if compass is not None:
                turn = planar_to_pose((0.0, 0.0, self.yaw[k] + compass))[3:]
            if force_bias is not None:
                force = np.add((change[k], self.speed[k] * self.rate[k], GRAVITY), force_bias)
                force += 10.0 * noise * self.random.normal(size=3)
            rate = (0.0, 0.0, self.rate[k] + bias) + noise * self.random.normal(size=3)
            yield "imu", imu(self.time[k], turn, rate, force)

    def fixes(self, hertz=1, noise=0.0, stated=1.0, error=lambda time: 0.0, frame="base_link"):
        """`error(time)` is added, as east + 1j north; None stands for no fix."""
        for k in self._samples(hertz):
            if (offset := error(self.time[k])) is not None:
                place = self.place[k] + offset + noise * complex(*self.random.normal(size=2))
                geodetic = self.plane.to_geodetic(place.real, place.imag, 0.0)
                yield "fix", GpsFix(at(self.time[k]), frame, *geodetic, diagonal(stated**2, 3))

    def true_place(self, stamps):
        return np.interp((np.asarray(stamps) - START) / 1e9, self.time, self.place)

    def errors(self, recorder, start=0.0, stop=math.inf):
        """The horizontal errors between two times."""
        time, poses = (recorder.stamps - START) / 1e9, recorder.poses
        errors = np.abs(poses[:, 0] + 1j * poses[:, 1] - self.true_place(recorder.stamps))
        return errors[(time >= start) & (time <= stop)]


def in_order(*streams):
    return sorted((each for stream in streams for each in stream), key=lambda each: each[1].stamp)


def make(parameters, recorder=None, **more):
    return Fusion(FusionSettings.from_parameters(parameters | more), recorder)


def feed(fusion, *streams):
    for topic, reading in in_order(*streams):
        fusion.add(topic, reading)
    fusion.diagnose()
    return fusion


def replayed(parameters, *streams, **more):
    """The filter after all readings, and its recorder."""
    recorder = Recorder(smoothing=more.pop("smoothing", False))
    fusion = make(parameters, recorder, **more)
    for topic, reading in in_order(*streams):
        fusion.add(topic, reading)
    fusion.finish()
    return fusion, recorder


def planar(fusion, stamp=None):
    return np.array(pose_to_planar(fusion.estimate(stamp).pose))


def notices(fusion):
    """All notices' texts by key."""
    return {key: notice.message for key, notice in fusion.health.notices.items()}
