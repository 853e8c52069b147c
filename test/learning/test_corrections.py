"""Trained corrections, as the fusion and the tracker apply them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.learning_runs import RATE, drive_with_imu, wheels

from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.model_file import read_model
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.fusion.learned import heading_of, new_fusion
from estimation_nodes.learning.corrections import Effort
from estimation_nodes.models.learned import Corrector, LearnedModel
from estimation_nodes.models.learned_motion import INPUTS, OUTPUTS
from estimation_nodes.models.network import Network
from estimation_nodes.offline.learn import Lesson
from estimation_nodes.offline.learn_fusion import FusionCourse
from estimation_nodes.offline.run import Request
from estimation_nodes.readings import SECOND
from estimation_nodes.tracking import TrackerSettings
from estimation_nodes.tracking.learned import LearnedMotion

STORED = str(Path(__file__).parents[1] / "fixtures" / "model_v1.npz")


def settings_of(**inputs):
    return FusionSettings.from_parameters({"adaptive": True, "learned_model": STORED, **inputs})


def test_far_from_its_training_the_reading_stays_and_that_is_counted():
    fusion = new_fusion(settings_of(twist0="wheels"), read_model)
    values, stamps = (
        fusion.health.input("wheels").values,
        iter(range(SECOND, 10**12, SECOND // RATE)),
    )

    def drive(speed, count):
        for _ in range(count):
            amended = fusion.amend("wheels", reading := wheels(next(stamps), speed))
        return amended, reading

    assert drive(0.84, 10)[0].twist[0] == pytest.approx(0.8, abs=0.003)
    for speed in (math.nan, 5.0):
        amended, reading = drive(speed, 150)
        assert amended is reading
    assert (values["model_applied"], values["model_fallbacks"]) == (10, 300)
    assert fusion.health.notices["model_out_of_range:'wheels'"].active
    assert drive(0.84, 500)[0].twist[0] == pytest.approx(0.8, abs=0.003)
    assert not fusion.health.notices["model_out_of_range:'wheels'"].active
    assert drive(0.0, 5)[0].twist == (0.0,) * 6


def test_gyro_scale_and_compass_deviation_are_learned_and_need_the_imu():
    recording, truth = drive_with_imu()
    settings = settings_of(twist0="/wheels", imu0="/imu", gps0="/fix")
    parts = FusionCourse(Request(), print).train([Lesson(recording, settings, truth)], Effort(60))
    model = LearnedModel("fusion", parts)
    fusion = new_fusion(settings, lambda *_: model)
    amended = [fusion.amend(topic, reading) for topic, _, reading in recording.records]
    headings = np.array([heading_of(imu) for imu in amended[2::2]])
    assert np.abs(np.angle(np.exp(1j * (headings - truth.yaws[1:])))).mean() < 0.02
    rates = np.array([imu.angular_velocity[2] for imu in amended[2::2]])
    assert np.polyfit(np.diff(np.unwrap(truth.yaws)) * RATE, rates, 1)[0] == pytest.approx(
        1, abs=0.01
    )
    assert amended[-1].covariance[0] == pytest.approx(0.005**2, rel=0.7)

    later = replace(recording.records[-1][2], stamp=int(truth.stamps[-1]) + 10 * SECOND)
    assert fusion.amend("/wheels", later) is later
    with pytest.raises(SettingsError, match="trained with an IMU"):
        new_fusion(settings_of(twist0="/wheels"), lambda *_: model)
    with pytest.raises(SettingsError, match="no input fuses vx"):
        new_fusion(settings_of(imu0="/imu"), lambda *_: model)


def test_motion_is_corrected_along_each_course_and_not_beyond_the_training():
    network = Network(np.zeros(7), np.ones(7), (np.zeros((4, 7)),), (np.array([1.0, 0.5, 0, 0]),))
    part = Corrector(network, INPUTS, OUTPUTS, np.full(7, -3.0), np.full(7, 3.0))
    model = LearnedModel("tracking", {"motion": part})
    velocities = np.array([[0.0, 2.0], [9.0, 0.0], [0.0, 0.0]])
    pushes, _ = LearnedMotion(model, TrackerSettings())(velocities, np.zeros((3, 3, 2)), 0.1)
    np.testing.assert_allclose(pushes, [[-0.5, 1.0], [0, 0], [0, 0]])
    with pytest.raises(SettingsError, match="dimensions"):
        LearnedMotion(model, TrackerSettings(dimensions=3))
