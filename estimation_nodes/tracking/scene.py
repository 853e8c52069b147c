"""The recursion that all methods share: frames in the fixed frame go in, and tracks come out."""

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.readings import SECOND
from estimation_nodes.tracking.beliefs import (
    HEIGHT,
    LAST_SEEN,
    ORIGIN,
    STREAK,
    UNSEEN,
    VISIBLE,
    Beliefs,
    totals,
)
from estimation_nodes.tracking.frames import Frame
from estimation_nodes.tracking.methods import BY_NAME
from estimation_nodes.tracking.motion import Motion, MotionCorrection
from estimation_nodes.tracking.population import Population
from estimation_nodes.tracking.rates import Ratio
from estimation_nodes.tracking.sensor import SensorModel
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Step
from estimation_nodes.tracking.tracks import Tracks

# Any longer step ends every track, and its process noise would only cost precision.
_LONGEST_STEP = 1e4
_LEAST_PACE, _LEAST_STREAK = 0.3, 2.2


class Scene:
    """`log_likelihood` is the mean log density of a detection under the prediction."""

    def __init__(
        self, settings: TrackerSettings, correction: MotionCorrection | None = None
    ) -> None:
        self._settings = settings
        self.motion = Motion(settings, correction)
        self.population = Population(settings, self.motion)
        self.sensors = [
            SensorModel(index, settings) for index in range(len(settings.sensor_topics))
        ]
        self.log_likelihood = Ratio(0.0, 1e-9, np.inf)
        self.confirmed_count = self._next_label = 0
        self.clear()

    def clear(self) -> None:
        """End every track. What was learned stays."""
        motion = self.motion
        shape = (0, len(motion.shares), motion.size)
        arrays = (0,), shape[:2], shape, (*shape, motion.size), (0, VISIBLE + len(self.sensors))
        nothing = Beliefs(np.zeros(0, np.int64), *map(np.zeros, arrays))
        self.method = BY_NAME[self._settings.method](self._settings, nothing)
        self._stamp: int | None = None
        self._newest, self._period = 0, 0.0
        self._sensor_stamps: dict[int, int] = {}
        # For each label in rising order: its best row, existence, and id, which is 0 until confirmed.
        self._labels = self._rows = self._ids = np.zeros(0, np.int64)
        self._existence, self._last_seen = np.zeros(0), np.zeros((0, 4))

    def update(self, sensor_index: int, stamp: int, frame: Frame) -> None:
        """Take one sensor's frame. It may be a little older than the last."""
        sensor, beliefs = self.sensors[sensor_index], self.method.beliefs
        dt, elapsed, sensor_dt = self._advance(sensor_index, stamp)
        masses = self.method.masses()
        trust = self._trust(masses)

        self.motion.predict(beliefs, dt)
        survival = self.population.survival(beliefs, elapsed, self._period)
        evidence = sensor.evidence(frame, beliefs, self._rows[self._established()], sensor_dt)
        step = Step(beliefs, survival, evidence, self.motion, self._next_label)
        shares = self.method.update(step)
        self._next_label = step.next_label

        self._score_prediction(step, masses, sensor)
        sensor.learn(step, shares, trust, sensor_dt)
        if self._settings.adapt:
            # The built-in detector's errors are known, and its clutter does stay in place.
            if frame.in_sight is None and sensor_dt > 0.0:
                self._find_scale(sensor, step, float(shares @ (trust[step.rows] > 0)), sensor_dt)
            self.population.learn(step, shares, trust, elapsed)
        self._confirm(sensor, frame.min_travel)

    def tracks(self, stamp: int, frame: str, detections: FloatArray) -> Tracks:
        """The tracks to report after an update."""
        settings, axes, beliefs = self._settings, self.motion.axes, self.method.beliefs
        fresh = beliefs.traits[self._rows, UNSEEN] <= max(settings.coast_time, 1.5 * self._period)
        shown = np.flatnonzero(self._established() & fresh)
        shown = shown[np.argsort(self._ids[shown])]
        best = beliefs[self._rows[shown]]
        x, P = best.moments()
        limit = max(settings.max_position_error, *(2.0 * each.noise.error for each in self.sensors))
        sharp = P[:, 0, 0] + P[:, 1, 1] <= 2.0 * limit**2
        shown, traits, x, P = shown[sharp], best.traits[sharp], x[sharp], P[sharp]
        states, covariances = np.zeros((len(x), 6)), np.zeros((len(x), 6, 6))
        states[:, 2] = traits[:, HEIGHT]
        own = np.array([0, 1, 3, 4] if axes == 2 else range(6))
        states[:, own] = x[:, : 2 * axes]
        covariances[:, own[:, None], own] = P[:, : 2 * axes, : 2 * axes]
        ids, existence = self._ids[shown], self._existence[shown]
        unseen = np.maximum(traits[:, UNSEEN], 0.0)
        return Tracks(
            stamp,
            frame,
            ids,
            states[:, :3],
            states[:, 3:],
            covariances,
            existence,
            unseen,
            detections,
        )

    def _advance(self, sensor: int, stamp: int) -> tuple[float, float, float]:
        """Seconds since the last frame, since the newest, and since this sensor's newest."""
        if self._stamp is None:
            self._stamp = self._newest = stamp
        own = self._sensor_stamps.get(sensor, stamp)
        dt, elapsed, sensor_dt = (
            min((stamp - then) / SECOND, _LONGEST_STEP) for then in (self._stamp, self._newest, own)
        )
        self._stamp, self._newest = stamp, max(stamp, self._newest)
        self._sensor_stamps[sensor] = max(stamp, own)
        if elapsed > 0.0:
            # One long gap must not pass for a slow sensor.
            self._period = min(elapsed, 2.0 * self._period) if self._period else elapsed
        return dt, max(elapsed, 0.0), max(sensor_dt, 0.0)

    def _established(self) -> BoolArray:
        return (self._ids > 0) & (self._existence >= self._settings.report_probability)

    def _trust(self, masses: FloatArray) -> FloatArray:
        """Each row's part of an established track, and 0 for the rows of other labels."""
        beliefs = self.method.beliefs
        track = np.searchsorted(self._labels, beliefs.labels)
        return self._established()[track] * masses / np.maximum(totals(track, masses)[track], 1e-12)

    def _find_scale(self, sensor: SensorModel, step: Step, explained: float, dt: float) -> None:
        """Allow for untracked targets' steps, as speed and as noise, until learning tells which."""
        if distance := sensor.bootstrap.add(step.positions, explained):
            sensor.noise.widen_to(distance / 2.0)
            self.population.expect_speed(distance / max(dt, 0.05))

    def _score_prediction(self, step: Step, masses: FloatArray, sensor: SensorModel) -> None:
        """The log-likelihood of the frame as a Poisson process with the predicted intensity."""
        weights, count = masses * step.survival * step.detectable, len(step.background)
        targets = totals(step.detections, weights[step.rows] * step.likelihoods, count)
        expected = weights.sum() + sensor.expected_background()
        self.log_likelihood.add(np.log(targets + step.background).sum() - expected, count)

    def _confirm(self, sensor: SensorModel, min_travel: float) -> None:
        """Give ids to the labels that have become likely, and note those that have ended."""
        rows, existence = self.method.estimates()
        labels, traits = self.method.beliefs.labels[rows], self.method.beliefs.traits[rows]
        ids: IntArray = np.zeros(len(labels), np.int64)
        # Labels only ever rise, so those up to the highest of the last frame were in it.
        now = slice(labels.searchsorted(self._labels[-1], "right") if len(self._labels) else 0)
        before = self._labels.searchsorted(labels[now])
        ids[now] = self._ids[before]
        ended = self._ids > 0
        ended[before] = False
        new = np.flatnonzero((ids == 0) & (existence >= self._settings.confirm_probability))
        if min_travel:
            new = new[_under_way(traits[new], min_travel)]
        ids[new] = self.confirmed_count + 1 + np.arange(len(new))
        self.confirmed_count += len(new)
        if self._settings.adapt and len(new):
            sensor.count_births(traits[new, ORIGIN])
        if self._settings.adapt and ended.any():
            self.population.count_exits(self._last_seen[ended])
        self._labels, self._rows, self._ids, self._existence = labels, rows, ids, existence
        self._last_seen = traits[:, LAST_SEEN]


def _under_way(traits: FloatArray, min_travel: float) -> BoolArray:
    """Which rows have gone `min_travel` from their start, and go on at a pace that drift lacks."""
    last = traits[:, LAST_SEEN]
    way, velocity = last[:, :2] - traits[:, ORIGIN], last[:, 2:]
    distance = np.hypot(*way.T)
    steady = traits[:, STREAK] >= _LEAST_STREAK
    return (
        steady
        & (distance >= min_travel)
        & (np.sum(way * velocity, axis=1) >= _LEAST_PACE * distance)
    )
