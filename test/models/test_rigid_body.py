"""The Jacobians of the body's motion and of its sensors, against numerical ones."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation_nodes.models import body_sensors, rigid_body

SCALE, SIZE = 15, 18
ATTITUDES = {
    "level": (0.0, 0.0, 0.7),
    "tilted": (0.5, -0.9, 2.0),
    "nose straight down": (0.0, math.pi / 2, 0.0),
}


def slope(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.column_stack([(function(x + step) - function(x - step)) / 2e-6 for step in steps])


def state():
    x = np.random.default_rng(1).normal(size=SIZE)
    x[3:6], x[SCALE] = 0.0, 0.08
    return x


@pytest.mark.parametrize("inertial", [False, True])
@pytest.mark.parametrize("dt", [0.01, 0.25])
@pytest.mark.parametrize("angles", ATTITUDES.values(), ids=ATTITUDES)
def test_the_motions_jacobian(angles, dt, inertial):
    attitude = tuple(Rotation.from_euler("xyz", angles).as_quat())

    def moved(x):
        x = x.copy()
        rigid_body.add_turning(x, -1.0 * inertial)
        shift, turned = rigid_body.advance(x, attitude, SCALE, dt)
        return x[:3] + shift, Rotation.from_quat(turned), x[6:9] + dt * x[12:15], x

    x = state()
    _, centre, _, inner = moved(x)

    def errors(x):
        place, turned, velocity, _ = moved(x)
        return np.concatenate([place, (turned * centre.inv()).as_rotvec(), velocity])

    F = np.zeros((9, SIZE))
    rigid_body.pose_jacobian(inner, attitude, SCALE, dt, F)
    F[6:, 6:9], F[6:, 12:15] = np.eye(3), dt * np.eye(3)
    if inertial:
        rigid_body.turning_jacobian(x, F)
    assert pytest.approx(slope(errors, x), abs=1e-7) == F


@pytest.mark.parametrize("kind", [body_sensors.POSE, body_sensors.TWIST, body_sensors.FORCE])
@pytest.mark.parametrize("angles", ATTITUDES.values(), ids=ATTITUDES)
def test_the_sensors_jacobians(angles, kind):
    attitude = tuple(Rotation.from_euler("xyz", angles).as_quat())
    seen = np.zeros(1, body_sensors.OBSERVATION)[0]
    seen["kind"], seen["scale"], seen["gravity"] = kind, SCALE, 9.8
    seen["value"], seen["lever"] = (1.0, 2.0, 3.0, *attitude), (0.3, -0.2, 0.5)
    seen["axes"], seen["level"] = Rotation.from_rotvec((1.0, 0.2, -0.4)).as_quat(), (0.6, 0.8)
    seen["terms"], seen["term_row"][0], seen["term_state"][0], seen["term_weight"][0] = (
        1,
        1,
        17,
        2.5,
    )

    def expected(x):
        residual = np.empty(6)
        body_sensors.residual(seen, x, attitude, residual)
        return -residual

    H = np.zeros((6, SIZE))
    body_sensors.jacobian(seen, state(), attitude, H)
    assert pytest.approx(slope(expected, state()), abs=1e-7) == H
