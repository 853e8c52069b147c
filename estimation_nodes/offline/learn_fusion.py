"""The course for `fuse`: corrections and noise of the wheels, the gyro's scale, and the compass."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.fusion.learned import correctable_topics
from estimation_nodes.learning.corrections import Effort, Signature, fit_offsets, fit_rates
from estimation_nodes.models.learned import Corrector
from estimation_nodes.offline import metrics
from estimation_nodes.offline.job import Result
from estimation_nodes.offline.jobs.fuse import JOB
from estimation_nodes.offline.learn import Course, Lesson
from estimation_nodes.offline.learn_odometry import Drive, heading_errors, rate_windows
from estimation_nodes.offline.truth import score_trajectory

_SPEED = ("speed", "speed_jump", "speed_trend")
_TURN = ("turn", "turn_jump", "turn_trend", "speed_times_turn")
_GYRO = ("gyro", "gyro_jump", "gyro_trend")
_HEADING = ("cos_heading", "sin_heading", "cos_2_heading", "sin_2_heading")
_COMPASS_ERROR_TIME = 30.0  # s, after which a compass's error counts as a new sample
_LEAST_WINDOWS = 10


class FusionCourse(Course):
    """Without a truth, the smoothed path stands in for it, if something measures position."""

    purpose, job = "fusion", JOB
    forms: ClassVar = {
        "correction": (1.0, False),
        "noise": (0.0, True),
        "correction and noise": (1.0, True),
    }

    def prepare(self, recording: Recording, truth: str | None) -> Lesson:
        lesson = super().prepare(recording, truth)
        self.topics(lesson)
        if truth is None:
            if not _is_placed(lesson):
                raise InputError(
                    f"{recording.name} has no GPS or pose input to learn from: give --truth"
                )
            self.say(f"No truth for {recording.name}: its smoothed path stands in for one.")
            return replace(lesson, truth=self.replay(lesson, smooth=True).trajectory)
        path = lesson.truth.take(np.unique(lesson.truth.stamps, return_index=True)[1])
        if len(path) < 2 or not np.ptp(path.yaws):
            raise InputError(
                f"the truth '{truth}' has no headings: give poses, or leave --truth out to learn "
                "from GPS"
            )
        if lesson.settings.receivers and not lesson.settings.datum:
            # A compass can only be judged in east-north-up.
            pairs = metrics.interpolate(_path_of(self.replay(lesson)), path)
            swapped = metrics.Pairs(pairs.truth, pairs.estimate)
            path = metrics.moved(path, *metrics.alignment(swapped, planar=True))
        return replace(lesson, truth=path)

    def topics(self, lesson: Lesson) -> list[str]:
        wheels, imu = correctable_topics(lesson.settings)
        if wheels is None:
            raise InputError(
                f"{lesson.recording.name} has no wheel speed to correct: a model for fusion needs "
                "an odometry or twist input whose vx is fused"
            )
        return [wheels, imu] if imu else [wheels]

    def train(self, lessons: Sequence[Lesson], effort: Effort) -> dict[str, Corrector]:
        drives = [Drive(lesson.recording, lesson.settings, lesson.truth) for lesson in lessons]
        turns = all(drive.wheels_turn for drive in drives)
        gyro = all(drive.has_gyro for drive in drives)
        inputs = _SPEED + _TURN * turns + (*_GYRO, "speed_times_gyro") * gyro
        parts = {}
        for name, signature in {
            "wheels": Signature(inputs, ("speed", "sideways") + ("turn",) * turns),
            "gyro": Signature(_GYRO, ("gyro",)),
        }.items():
            if name == "wheels" or gyro:
                rows, windows = rate_windows(drives, name, signature)
                if len(windows.spans) >= _LEAST_WINDOWS:
                    parts[name] = fit_rates(signature, rows, windows, effort, name == "gyro")
            if "wheels" not in parts:
                raise InputError(
                    "there is too little to learn from: it takes some seconds in which the wheels "
                    "report a speed and the truth is known, on the same clock"
                )
        if all(each.has_compass for each in drives) and all(
            each.settings.receivers for each in lessons
        ):
            signature = Signature(
                _HEADING + ("compass_drift", "compass_unrest") * gyro, ("heading",)
            )
            rows, errors, seconds = heading_errors(drives, signature)
            if seconds > _COMPASS_ERROR_TIME:
                weight = seconds / _COMPASS_ERROR_TIME
                parts["compass"] = fit_offsets(signature, rows, errors, weight, effort)
        if "gyro" in parts:  # No truth is fine enough to measure a gyro's noise.
            parts["gyro"] = replace(parts["gyro"], states_noise=False)
        return parts

    def score(self, lesson: Lesson, result: Result) -> dict[str, float]:
        path, name = _path_of(result), "position error (m)"
        if not _is_placed(lesson):
            path, name = _started_at(path, lesson.truth), "dead-reckoning error (m)"
        # Without a datum, each replay takes its own first fix for the origin.
        floats = bool(lesson.settings.receivers and not lesson.settings.datum)
        scores = score_trajectory(path, lesson.truth, align=floats)[0]
        return {
            name: scores["error"],
            "largest error (m)": scores["horizontal_max"],
            "share in the 95 % ellipse": scores.get("coverage_95", 0.0),
        }


def _is_placed(lesson: Lesson) -> bool:
    poses = (each for each in lesson.settings.poses if not each.differential)
    return bool(lesson.settings.receivers) or any(poses)


def _path_of(result: Result) -> Trajectory:
    assert result.trajectory is not None
    return result.trajectory


def _started_at(path: Trajectory, truth: Trajectory) -> Trajectory:
    """The path, moved in the plane so that it begins on the truth."""
    pairs = metrics.interpolate(path, truth)
    turn = pairs.truth.yaws[0] - pairs.estimate.yaws[0]
    cos, sin = np.cos(turn), np.sin(turn)
    rotation = np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])
    shift = pairs.truth.positions[0] - rotation @ pairs.estimate.positions[0]
    return metrics.moved(path, rotation, shift)
