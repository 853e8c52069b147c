"""What is known of one sensor: its noise, its clutter, its detection rate, and what its scores mean.

Each is a running estimate that starts from the settings and learns from the tracker's own
associations. Only established tracks teach it, so clutter cannot widen the gates.
"""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.tracking.beliefs import VISIBLE, Beliefs, totals
from estimation_nodes.tracking.frames import Frame
from estimation_nodes.tracking.rates import CELL_AREA, Tally, cells_of, local_rate
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Evidence, Step

# Scores are binned at these edges, which crowd towards 1 as the scores of detectors do.
_SCORE_EDGES = 1.0 - 0.7 ** np.arange(1.0, 16.0)
_MAX_DETECTION_PROBABILITY = 0.98
_MAX_NEWBORN = 0.5
_LEAST_EXTENT = 3.0
_SAMPLES = 512
# The learned noise stays within these factors of the declared one.
_NOISE_RANGE = (1.0 / 8.0, 100.0)


class Ratio:
    """A running quotient of two sums, which starts at `prior` with the weight `doubt`."""

    def __init__(self, prior: float, doubt: float, memory: float) -> None:
        self._above, self._below, self._memory = prior * doubt, doubt, memory

    def add(self, above: float, below: float) -> None:
        """Add to both sums. What lies `memory` of the lower sum back has faded."""
        kept = math.exp(-below / self._memory)
        self._above, self._below = kept * self._above + above, kept * self._below + below

    @property
    def value(self) -> float:
        """The quotient."""
        return self._above / self._below


class SensorModel:
    """`index` is the sensor's column in each row's chances of being visible."""

    def __init__(self, index: int, settings: TrackerSettings) -> None:
        self.index, self._settings = index, settings
        self.noise = np.eye(settings.dimensions)
        self.detection = Ratio(settings.detection_probability, 20.0, 5000.0)
        self.occlusion = Ratio(1.0 / settings.occlusion_interval, 40.0, 5000.0)
        self.unexplained_rate = Ratio(1.0, 1.0, 200.0)
        self.error = settings.position_noise
        self._noise_samples, self._frames = 0.0, 0.0
        self._unexplained, self._births = Tally(), Tally()
        self._scores = np.zeros((2, len(_SCORE_EDGES) + 1))
        self._places = np.zeros((0, settings.dimensions))
        self._extent = np.full(settings.dimensions, _LEAST_EXTENT)
        self._returned = self._in_view = np.zeros(0)

    def predict(self, beliefs: Beliefs, dt: float) -> FloatArray:
        """Let targets hide from this sensor and come out. Returns how much of each came out."""
        hide, show = self.occlusion.value, 1.0 / self._settings.occlusion_time
        mixed = -math.expm1(-(hide + show) * dt) / (hide + show)
        visible = beliefs.traits[:, VISIBLE + self.index]
        returned = (1.0 - visible) * show * mixed
        visible += returned - visible * hide * mixed
        return returned

    def evidence(self, frame: Frame, beliefs: Beliefs, dt: float) -> Evidence:
        """Weigh a frame that comes `dt` seconds after this sensor's last."""
        settings = self._settings
        self._returned = self.predict(beliefs, dt)
        self._in_view = beliefs.traits[:, VISIBLE + self.index].copy()
        if frame.in_sight is not None:
            self._in_view *= frame.in_sight(beliefs.states()[:, : settings.dimensions])
        clutter, births = self._densities(frame)
        return Evidence(
            self.index,
            frame.positions,
            frame.shapes @ self.noise @ frame.shapes.transpose(0, 2, 1),
            clutter / self._score_ratios(frame.scores),
            births * frame.novelty,
            self.detection_probability() * self._in_view,
            settings.outlier_probability,
            settings.gate,
        )

    def learn(
        self, frame: Frame, step: Step, shares: FloatArray, trust: FloatArray, dt: float
    ) -> None:
        """Learn from the edges' `shares`. `trust` is each row's part of an established track."""
        free = np.maximum(1.0 - totals(step.detections, shares, len(frame)), 0.0)
        self._frames = self._frames * self._unexplained.fade(dt) + 1.0
        self._births.fade(dt)
        self._unexplained.add(cells_of(frame.positions), free)
        self.unexplained_rate.add(free.sum(), 1.0)
        if not self._settings.adapt:
            return
        taught = shares * (trust[step.rows] > 0.0)
        self._learn_noise(frame, step, taught)
        self._learn_scores(frame.scores, totals(step.detections, taught, len(frame)), free)
        plain = self._in_view > 0.8
        expected = (trust * step.survival * self._in_view)[plain].sum()
        self.detection.add(min(taught[plain[step.rows]].sum(), 2.0 * expected), expected)
        visible = step.beliefs.traits[:, VISIBLE + self.index]
        came_out = shares @ (self._returned / np.maximum(visible, 1e-9))[step.rows]
        self.occlusion.add(came_out, shares.sum() * min(dt, 1.0))

    def count_births(self, origins: FloatArray) -> None:
        """Tracks that began at `origins` (n, 2) have been confirmed."""
        self._births.add(cells_of(origins), 1.0)

    def detection_probability(self) -> float:
        """Of a target in plain view."""
        most = max(_MAX_DETECTION_PROBABILITY, self._settings.detection_probability)
        return min(max(self.detection.value, 0.01), most)

    def clutter_rate(self) -> float:
        """False detections a frame."""
        return self.unexplained_rate.value * (1.0 - self._newborn_share())

    def expected_background(self) -> float:
        """The number of false and new detections that the model expects in a frame."""
        density = self._settings.clutter_density
        if density is None:
            return self.unexplained_rate.value
        return float(density * np.prod(self._extent) / (1.0 - self._newborn_share()))

    def _newborn_share(self) -> float:
        prior = self._settings.birth_probability
        if not self._settings.adapt:
            return prior
        share = (self._births.total + 10.0 * prior) / (self._unexplained.total + 10.0)
        return min(max(share, 5.0 * self._settings.delete_probability), max(_MAX_NEWBORN, prior))

    def _densities(self, frame: Frame) -> tuple[FloatArray, FloatArray]:
        """Of clutter and of births, at each detection."""
        settings, cells, share = self._settings, cells_of(frame.positions), self._newborn_share()
        self._measure_extent(frame.positions[:, : settings.dimensions])
        if settings.clutter_density is not None:
            clutter = np.full(len(frame), settings.clutter_density)
            return clutter, clutter * share / (1.0 - share)
        overall = max(self.unexplained_rate.value, 0.01) / np.prod(self._extent)
        exposure = self._frames * CELL_AREA * np.prod(self._extent[2:])
        counts = self._unexplained[cells]
        density = local_rate(counts, exposure, overall, 3.0)
        if settings.adapt:
            share = local_rate(self._births[cells], counts, share, 0.5)
            share = np.minimum(share, max(_MAX_NEWBORN, settings.birth_probability))
        return density * (1.0 - share), density * share

    def _measure_extent(self, positions: FloatArray) -> None:
        """The sides of the box that recent detections fill, by quantiles against wild ones."""
        every = len(positions) // _SAMPLES + 1
        self._places = np.concatenate([self._places, positions[::every]])[-_SAMPLES:]
        if count := len(self._places):
            ordered = np.sort(self._places, axis=0)
            sides = (ordered[-1 - count // 10] - ordered[count // 10]) / 0.8
            self._extent = np.maximum(sides, max(_LEAST_EXTENT, 15.0 * self.error))

    def _score_ratios(self, scores: FloatArray) -> FloatArray:
        """How much likelier each score is for a target than for clutter."""
        target, clutter = self._scores
        pooled = (target + clutter + 0.01) / (target + clutter + 0.01).sum()
        ratios = (target + 30.0 * pooled) / (clutter + 30.0 * pooled)
        ratios *= (clutter.sum() + 30.0) / (target.sum() + 30.0)
        return np.where(np.isnan(scores), 1.0, np.clip(ratios, 0.02, 20.0)[_bins(scores)])

    def _learn_scores(self, scores: FloatArray, target: FloatArray, free: FloatArray) -> None:
        given: BoolArray = ~np.isnan(scores)
        for counts, weights in zip(self._scores, (target, free), strict=True):
            counts *= math.exp(-weights.sum() / 20_000.0)
            counts += totals(_bins(scores), weights * given, len(counts))

    def _learn_noise(self, frame: Frame, step: Step, taught: FloatArray) -> None:
        """A step of expectation-maximisation, on the noise that each detection probably had."""
        edges = np.flatnonzero(taught > 0.2)
        if not len(edges):
            return
        axes, weights, detections = len(self.noise), taught[edges], step.detections[edges]
        predicted = step.beliefs[step.rows[edges]]
        x, P = predicted.moments()
        shapes = frame.shapes[detections]
        cross = shapes @ self.noise
        R = cross @ shapes.transpose(0, 2, 1)
        inflation = (step.inflations[edges] * predicted.modes).sum(axis=1)[:, None, None]
        gains = np.linalg.solve(P[:, :axes, :axes] + inflation * R, cross)
        noise = np.einsum("nij,ni->nj", gains, step.positions[detections] - x[:, :axes])
        excess = noise[:, :, None] * noise[:, None, :] - gains.transpose(0, 2, 1) @ cross
        self._noise_samples += weights.sum()
        pace = min(0.5, weights.sum() / min(10.0 + self._noise_samples**0.7, 300.0))
        change = pace * np.average(inflation * excess, axis=0, weights=weights)
        variances, directions = np.linalg.eigh(self.noise + change)
        variances = np.clip(variances, _NOISE_RANGE[0] ** 2, _NOISE_RANGE[1] ** 2)
        self.noise = (directions * variances) @ directions.T
        self.error += pace * (math.sqrt(np.einsum("nii->", R) / (len(R) * axes)) - self.error)


def _bins(scores: FloatArray) -> IntArray:
    return np.searchsorted(_SCORE_EDGES, scores)
