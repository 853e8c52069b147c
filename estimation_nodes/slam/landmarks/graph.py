"""Landmark SLAM as a factor graph on GTSAM, with Huber's loss on every sighting.

An EKF in front decides which sighting is which landmark, and learns the calibration. The graph
then weighs all of it again, free of the filter's early linearisations and early calibration.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import gtsam
import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, between, compose, invert
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.ekf import InvariantEkf
from estimation_nodes.slam.landmarks.jacobians import rotation
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import NO_LABEL, Motion, Path, View
from estimation_nodes.slam.landmarks.odometry import OdometryTrack
from estimation_nodes.slam.landmarks.settings import LandmarkSettings
from estimation_nodes.slam.landmarks.smoothing import Chain

# Seconds between keyframes: while landmarks are seen, while none are, and while standing still.
_SEEING, _BLIND, _STANDING = 0.5, 2.0, 60.0
_HUBER = 1.5
_FIRST_LANDMARK_KEY = 1 << 60


class _Keyframe(NamedTuple):
    view: View
    labels: IntArray
    pose: Pose2


class LandmarkGraph:
    """The graph is solved when `landmarks` is asked for: step by step with iSAM2, or with
    `keep_history` all at once. Its variables are the sensor's poses, and the landmarks.
    """

    def __init__(
        self,
        settings: LandmarkSettings,
        calibration: Calibration,
        track: OdometryTrack,
        *,
        keep_history: bool = False,
    ) -> None:
        self.calibration, self._track, self._at_once = calibration, track, keep_history
        self._max_keyframes = math.inf if keep_history else settings.max_keyframes
        self.front = InvariantEkf(
            settings, calibration, on_forget=self._retire, keep_history=keep_history
        )
        self._retired = self.front.landmarks()
        self._priors = self._retired
        self._keyframes: list[_Keyframe] = []
        self._last_labels: set[int] = set()
        self._correction: Pose2 = (0.0, 0.0, 0.0)
        self._solved = self._solved_anew = 0
        self._start_again()

    @property
    def pose(self) -> Pose2:
        """The filter's pose, moved as the graph moved the last keyframe that it solved."""
        return compose(self._correction, self.front.pose)

    @property
    def covariance(self) -> FloatArray:
        """The filter's, which unlike the graph's includes the doubt about the calibration."""
        return self.front.covariance

    @property
    def oldest_time(self) -> float:
        """From when on the graph needs odometry."""
        return self._keyframes[0].view.time if self._keyframes else -math.inf

    def step(self, motion: Motion, view: View) -> IntArray:
        """Move, look, and keep the view if it adds enough."""
        outcomes = self.front.step(motion, view)
        labels = self.front.labels
        if self._is_keyframe(view, set(labels.tolist()) - {NO_LABEL}):
            self._keyframes.append(_Keyframe(view, labels, self.front.pose))
            self._last_labels = set(labels.tolist())
            if len(self._keyframes) >= self._max_keyframes:
                self._fold()
        return outcomes

    def place(self, pose: Pose2, covariance: FloatArray) -> None:
        """Put the robot somewhere else in the map."""
        self.front.place(between(self._correction, pose), covariance)

    def landmarks(self) -> LandmarkMap:
        """Solve the graph. Heights and covariances are the filter's."""
        landmarks = self.front.landmarks().joined(self._retired)
        if not self._keyframes:
            return landmarks
        # Factors hold the calibration of their day, so now and then all are made anew.
        if self._at_once or len(self._keyframes) > 2 * self._solved_anew:
            self._start_again()
            self._solved_anew = len(self._keyframes)
        if self._solved < len(self._keyframes):
            self._solve(landmarks)
        positions = landmarks.positions.copy()
        for row, label in enumerate(landmarks.ids.tolist()):
            if label in self._keys:
                positions[row] = self._point(self._keys[label])
        return replace(landmarks, positions=positions)

    def path(self) -> Path:
        """The filter's, as the start for the final fit."""
        return self.front.path()

    def _is_keyframe(self, view: View, labels: set[int]) -> bool:
        if not self._keyframes:
            return True
        last = self._keyframes[-1]
        waited, news = view.time - last.view.time, labels - self._last_labels
        if waited >= _STANDING or (
            waited > 0.0 and max(news, default=NO_LABEL) >= 0 and self._at_once
        ):
            return True
        moved = math.hypot(*between(last.pose, self.front.pose)) > 0.02
        return waited >= (_SEEING if labels else _BLIND) and (moved or bool(news))

    def _retire(self, landmark: LandmarkMap) -> None:
        self._retired = landmark.joined(self._retired)

    def _fold(self) -> None:
        """Let priors on the landmarks stand for the older half of the keyframes."""
        landmarks, half = self.landmarks(), len(self._keyframes) // 2
        old = np.concatenate([self._priors.ids, *(each.labels for each in self._keyframes[:half])])
        self._priors = landmarks.take(np.isin(landmarks.ids, old))
        del self._keyframes[:half]
        self._start_again()

    def _start_again(self) -> None:
        self._solver = gtsam.ISAM2()
        self._point = self._solver.calculateEstimatePoint2
        self._keys: dict[int, int] = {}
        self._solved = self._solved_anew = 0

    def _solve(self, landmarks: LandmarkMap) -> None:
        factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._add_poses(factors, guesses)
        self._add_sightings(factors, guesses, landmarks)
        if not self._solved:
            parameters = gtsam.LevenbergMarquardtParams()
            parameters.setRelativeErrorTol(1e-3)
            parameters.setlambdaInitial(1e-8)
            guesses = gtsam.LevenbergMarquardtOptimizer(factors, guesses, parameters).optimize()
        self._solved = len(self._keyframes)
        if self._at_once:
            self._point = guesses.atPoint2
            return
        self._solver.update(factors, guesses)
        solved, last = self._solver.calculateEstimatePose2(self._solved - 1), self._keyframes[-1]
        sensor = compose(last.pose, last.view.mount)
        self._correction = compose((solved.x(), solved.y(), solved.theta()), invert(sensor))

    def _add_poses(self, factors: Any, guesses: Any) -> None:
        start = max(self._solved - 1, 0)
        frames = self._keyframes[start:]
        chain = Chain.of(
            self._track, np.array([each.view.time for each in frames]), self.calibration
        )
        for key, frame in enumerate(frames, start):
            if key >= self._solved:
                body = compose(self._correction, frame.pose) if self._solved else frame.pose
                guesses.insert(key, gtsam.Pose2(*compose(body, frame.view.mount)))
        if not self._solved:
            hold = gtsam.noiseModel.Isotropic.Sigma(3, 1.0 if len(self._priors) else 1e-3)
            factors.add(gtsam.PriorFactorPose2(0, guesses.atPose2(0), hold))
        for index, (x, y, yaw) in enumerate(chain.steps.tolist()):
            mount = frames[index + 1].view.mount
            sensor = compose((x, y, yaw), mount)
            # GTSAM's error is in the axes of the second sensor pose; the chain's is the body's.
            to_body = rotation(sensor[2])
            to_body[:2, 2] = sensor[1] - y, x - sensor[0]
            noise = gtsam.noiseModel.Gaussian.Information(
                to_body.T @ chain.information[index] @ to_body
            )
            step = gtsam.Pose2(*between(frames[index].view.mount, sensor))
            factors.add(gtsam.BetweenFactorPose2(start + index, start + index + 1, step, noise))

    def _add_sightings(self, factors: Any, guesses: Any, landmarks: LandmarkMap) -> None:
        frames, models = self._keyframes[self._solved :], gtsam.noiseModel
        labels = np.concatenate([each.labels for each in frames])
        poses = np.repeat(
            self._solved + np.arange(len(frames)), [len(each.labels) for each in frames]
        )
        rows = landmarks.rows_of(labels)
        polar, variances, _ = self.calibration.correct(
            np.concatenate([f.view.polar for f in frames])
        )
        for row in np.unique(rows[rows >= 0]).tolist():
            label = int(landmarks.ids[row])
            if label not in self._keys:
                self._keys[label] = key = _FIRST_LANDMARK_KEY + len(self._keys)
                guesses.insert(key, landmarks.positions[row])
                for prior in np.flatnonzero(self._priors.ids == label):
                    noise = models.Gaussian.Covariance(self._priors.covariances[prior])
                    factors.add(gtsam.PriorFactorPoint2(key, self._priors.positions[prior], noise))
        loss, sigmas = models.mEstimator.Huber.Create(_HUBER), np.sqrt(variances[:, ::-1])
        # Making a noise model takes longer than making a factor, so ranges within 5 % share one.
        bins = np.round(20.0 * np.log(polar[:, 0]))
        noises: dict[float, Any] = {}
        for seen in np.flatnonzero(rows >= 0).tolist():
            if (noise := noises.get(bins[seen])) is None:
                noise = models.Robust.Create(loss, models.Diagonal.Sigmas(sigmas[seen]))
                noises[bins[seen]] = noise
            keys, bearing = (poses[seen], self._keys[labels[seen]]), gtsam.Rot2(polar[seen, 1])
            factors.add(gtsam.BearingRangeFactor2D(*keys, bearing, polar[seen, 0], noise))
