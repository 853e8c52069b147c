"""Wheels, IMU and GPS. Each states the covariance that its random error really has."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose
from estimation_nodes.readings import GpsFix, Imu, Odometry
from estimation_nodes.sim.robot import WHEEL_SEPARATION, Robot
from estimation_nodes.sim.settings import MountedSettings, SimSettings

GRAVITY = 9.80665
# The variance stated for what a ground robot cannot do: rise, roll, pitch and slide sideways.
_HELD = 1e-4


def sensor_pose(robot: Robot, sensor: MountedSettings) -> tuple[float, float, float]:
    """x, y and yaw of a sensor in the world."""
    x, y, _, yaw = sensor.mount
    return compose(robot.pose, (x, y, yaw))


def _diagonal(*variances: float) -> FloatArray:
    flat = np.zeros(len(variances) ** 2)
    flat[:: len(variances) + 1] = variances
    return flat


class Wheels:
    """Dead reckoning from two wheels, which start at the origin of the odometry frame."""

    def __init__(self, settings: SimSettings, robot: Robot, random: np.random.Generator) -> None:
        self._settings, self._robot, self._random = settings.wheels, robot, random
        self._frames = (settings.odom_frame, settings.base_frame)
        self.pose = (0.0, 0.0, 0.0)
        self._velocities = (0.0, 0.0)
        # Over x, y, yaw and the two scale errors, which no averaging removes.
        scale_errors = (self._settings.speed_scale - 1.0, self._settings.turn_scale - 1.0)
        self._covariance = np.diag([1e-6, 1e-6, 1e-6, *np.square(scale_errors)])

    def measure(self, stamp: int, dt: float) -> Odometry:
        """The reading `dt` seconds after the last."""
        wheels, random = self._settings, self._random
        speed, turn_rate = self._robot.forward.velocity, self._robot.turn.velocity
        slip = wheels.slip * math.hypot(speed, turn_rate * WHEEL_SEPARATION / 2.0) / math.sqrt(2.0)
        speed_sigma = math.hypot(wheels.speed_noise, slip)
        turn_sigma = math.hypot(wheels.turn_noise, 2.0 * slip / WHEEL_SEPARATION)
        if speed or turn_rate:
            speed = wheels.speed_scale * speed + speed_sigma * random.standard_normal()
            turn_rate = wheels.turn_scale * turn_rate + turn_sigma * random.standard_normal()
            if random.random() < wheels.outliers:  # One wheel spins.
                spin = random.uniform(1.0, 3.0)
                speed += spin / 2.0
                turn_rate += random.choice((-spin, spin)) / WHEEL_SEPARATION
            self._reckon(speed, turn_rate, speed_sigma, turn_sigma, dt)
        self._velocities = (speed, turn_rate)

        pose_covariance = np.diag([0.0, 0.0, _HELD, _HELD, _HELD, 0.0])
        pose_covariance[:2, :2], pose_covariance[5, 5] = (
            self._covariance[:2, :2],
            self._covariance[2, 2],
        )
        pose_covariance[:2, 5] = pose_covariance[5, :2] = self._covariance[:2, 2]
        return Odometry(
            stamp,
            *self._frames,
            planar_to_pose(self.pose),
            pose_covariance.ravel(),
            (speed, 0.0, 0.0, 0.0, 0.0, turn_rate),
            _diagonal(speed_sigma**2, _HELD, _HELD, _HELD, _HELD, turn_sigma**2),
        )

    def _reckon(
        self, speed: float, turn_rate: float, speed_sigma: float, turn_sigma: float, dt: float
    ) -> None:
        way = 0.5 * (speed + self._velocities[0]) * dt
        turned = 0.5 * (turn_rate + self._velocities[1]) * dt
        x, y, yaw = self.pose
        cos, sin = math.cos(yaw + turned / 2.0), math.sin(yaw + turned / 2.0)
        self.pose = (x + way * cos, y + way * sin, math.remainder(yaw + turned, math.tau))
        jacobian = np.eye(5)
        jacobian[:2, 2:4] = ((-way * sin, way * cos), (way * cos, way * sin))
        jacobian[2, 4] = turned
        self._covariance = jacobian @ self._covariance @ jacobian.T
        along = (speed_sigma * dt) ** 2
        self._covariance[:2, :2] += along * np.outer((cos, sin), (cos, sin))
        self._covariance[2, 2] += (turn_sigma * dt) ** 2


class InertialUnit:
    """A level IMU whose biases walk. Off the body's centre it feels the turn."""

    def __init__(self, settings: SimSettings, robot: Robot, random: np.random.Generator) -> None:
        self._robot, self._random = robot, random
        self._settings = imu = settings.imu
        self._bias = np.array([*imu.gyro_bias, *imu.accel_bias, 0.0, 0.0, imu.heading_offset])
        self._walk = np.repeat([imu.gyro_bias_walk, imu.accel_bias_walk, 0.0], 3)
        self._noise = np.repeat([imu.gyro_noise, imu.accel_noise, imu.tilt_noise], 3)
        self._noise[8] = imu.heading_noise
        self._covariances = [_diagonal(*part) for part in self._noise.reshape(3, 3) ** 2]
        if not imu.orientation:
            self._covariances[2] = _diagonal(-1.0, 0.0, 0.0)
        for covariance in self._covariances:
            covariance.flags.writeable = False

    def measure(self, stamp: int, dt: float) -> Imu:
        """The reading `dt` seconds after the last."""
        imu, robot, random = self._settings, self._robot, self._random
        x, y, _, yaw = imu.mount
        rate, spin_up = robot.turn.velocity, robot.turn.acceleration
        ahead = robot.forward.acceleration - spin_up * y - rate * rate * x
        left = robot.forward.velocity * rate + spin_up * x - rate * rate * y
        cos, sin = math.cos(yaw), math.sin(yaw)
        force = (cos * ahead + sin * left, cos * left - sin * ahead, GRAVITY)

        walk, noise = random.standard_normal((2, 9))
        self._bias += self._walk * math.sqrt(dt) * walk
        values = (
            self._bias + self._noise * noise + (0.0, 0.0, rate, *force, 0.0, 0.0, robot.yaw + yaw)
        )
        if random.random() < imu.outliers:
            values[:6] += random.standard_normal(6) * np.repeat([3.0, 30.0], 3)
        gyro, acceleration, angles = values.reshape(3, 3).tolist()
        orientation = (
            euler_to_pose(0, 0, 0, *angles)[3:] if imu.orientation else (0.0, 0.0, 0.0, 1.0)
        )
        of_gyro, of_acceleration, of_orientation = self._covariances
        return Imu(
            stamp,
            imu.frame,
            orientation,
            of_orientation,
            tuple(gyro),
            of_gyro,
            tuple(acceleration),
            of_acceleration,
        )


class GpsReceiver:
    """Fixes whose error is white noise plus a first-order Gauss-Markov process."""

    def __init__(self, settings: SimSettings, robot: Robot, random: np.random.Generator) -> None:
        self._settings, self._robot, self._random = settings.gps, robot, random
        self._plane = LocalTangentPlane(*settings.datum)
        self._axes = np.array([1.0, 1.0, settings.gps.vertical_factor])
        self._drift = random.standard_normal(3)

    def measure(self, stamp: int, dt: float) -> GpsFix:
        """The reading `dt` seconds after the last."""
        gps, random = self._settings, self._random
        kept = math.exp(-dt / gps.drift_time)
        self._drift = kept * self._drift + math.sqrt(1.0 - kept**2) * random.standard_normal(3)
        error = self._axes * (gps.drift * self._drift + gps.noise * random.standard_normal(3))
        if random.random() < gps.outliers:
            size, direction = random.uniform(10.0, 50.0), random.uniform(0.0, math.tau)
            error[:2] += (size * math.cos(direction), size * math.sin(direction))
        x, y, _ = sensor_pose(self._robot, gps)
        place = self._plane.to_geodetic(*(error + np.array([x, y, gps.mount[2]])).tolist())
        variances = self._axes**2 * (gps.drift**2 + gps.noise**2)
        return GpsFix(stamp, gps.frame, *place, _diagonal(*variances))
