"""What is known of one sensor: its noise, its detection rate, its clutter and its scores' meaning.

Each is a running estimate that starts from the settings and learns from the tracker's own
associations. Only established tracks count as targets, so clutter cannot widen the gates.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.tracking.beliefs import Beliefs, totals
from estimation_nodes.tracking.bootstrap import Bootstrap
from estimation_nodes.tracking.frames import Frame
from estimation_nodes.tracking.noise import NoiseModel
from estimation_nodes.tracking.rates import CELL_AREA, Ratio, Tally, cells_of, local_rate
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.step import Evidence, Step
from estimation_nodes.tracking.visibility import Visibility

# Scores are binned at these edges, which crowd towards 1 as those of detectors do. NaN comes last.
_SCORE_EDGES = np.append(1.0 - 0.5 ** np.arange(0.5, 8.0), np.inf)
_MAX_NEWBORN = 0.5
# What was not seen to move is this much likelier to be clutter.
_DOUBT = 20.0
_LEAST_EXTENT = 3.0
_SAMPLES = 512


class SensorModel:
    """Call `evidence` and then `learn` for each frame."""

    def __init__(self, index: int, settings: TrackerSettings) -> None:
        self._index, self._settings = index, settings
        self.noise, self.visibility = NoiseModel(settings), Visibility(index, settings)
        self.bootstrap = Bootstrap()
        self._unexplained_rate, self._frames = Ratio(1.0, 1.0, 200.0), 0.0
        self._unexplained, self._births = Tally(), Tally()
        # How often each score came from a target, and from anything else.
        self._scores = np.zeros((2, len(_SCORE_EDGES) + 1))
        self._places = np.zeros((0, settings.dimensions))
        self._volume = self._height = 1.0
        self._cells = self._bins = np.zeros(0, np.int64)

    def evidence(self, frame: Frame, beliefs: Beliefs, tracks: IntArray, dt: float) -> Evidence:
        """Weigh a frame, `dt` seconds after this sensor's last. `tracks` are established rows."""
        self._cells, self._bins = cells_of(frame.positions), _SCORE_EDGES.searchsorted(frame.scores)
        self._measure_volume(frame.positions[:, : self._settings.dimensions])
        clutter, births = self._densities()
        return Evidence(
            self._index,
            frame.positions,
            self.noise.covariances(frame, self._bins),
            clutter / self._score_ratios()[self._bins] * np.where(frame.novel, 1.0, _DOUBT),
            births * frame.novel,
            self.visibility.predict(beliefs, frame, tracks, self.noise.typical, dt),
            self._settings.outlier_probability,
            self._settings.gate,
            frame.novel,
        )

    def learn(self, step: Step, shares: FloatArray, trust: FloatArray, dt: float) -> None:
        """Learn from the edges' `shares`. `trust` is each row's part of an established track."""
        free = np.maximum(1.0 - totals(step.detections, shares, len(self._cells)), 0.0)
        self._frames = self._frames * self._unexplained.fade(dt) + 1.0
        self._births.fade(dt)
        self._unexplained.add(self._cells, free)
        self._unexplained_rate.add(free.sum(), 1.0)
        if self._settings.adapt:
            taught, bins = shares * (trust[step.rows] > 0.0), self._scores.shape[1]
            self.noise.learn(step, taught)
            self.visibility.learn(step, taught, trust, dt)
            self._scores *= math.exp(-len(free) / 30_000.0)
            self._scores[0] += totals(self._bins[step.detections], taught, bins)
            self._scores[1] += totals(self._bins, free, bins)

    def count_births(self, origins: FloatArray) -> None:
        """Tracks that began at `origins` (n, 2) have been confirmed."""
        self._births.add(cells_of(origins), np.ones(len(origins)))

    def clutter_rate(self) -> float:
        """False detections a frame."""
        return self.expected_background() * (1.0 - self._newborn_share())

    def expected_background(self) -> float:
        """The number of false and new detections that the model expects in a frame."""
        density = self._settings.clutter_density
        if density is None:
            return max(self._unexplained_rate.value, 0.01)
        return density * self._volume / (1.0 - self._newborn_share())

    def _newborn_share(self) -> float:
        prior = self._settings.birth_probability
        if not self._settings.adapt:
            return prior
        share = (self._births.total + 10.0 * prior) / (self._unexplained.total + 10.0)
        return min(max(share, 5.0 * self._settings.delete_probability), max(_MAX_NEWBORN, prior))

    def _densities(self) -> tuple[FloatArray, FloatArray]:
        """Of clutter and of births, at each detection."""
        settings, overall = self._settings, self.expected_background() / self._volume
        counts = self._unexplained[self._cells]
        density, share = np.full(len(counts), overall), np.full(len(counts), self._newborn_share())
        if settings.clutter_density is None:
            density = local_rate(counts, self._frames * CELL_AREA * self._height, overall, 3.0)
            if settings.adapt:
                share = local_rate(self._births[self._cells], counts, self._newborn_share(), 0.5)
                share = np.minimum(share, max(_MAX_NEWBORN, settings.birth_probability))
        return density * (1.0 - share), density * share

    def _measure_volume(self, positions: FloatArray) -> None:
        """The box that recent detections fill, by quantiles against wild ones."""
        every = len(positions) // _SAMPLES + 1
        self._places = np.concatenate([self._places, positions[::every]])[-_SAMPLES:]
        if count := len(self._places):
            ordered = np.sort(self._places, axis=0)
            least = max(_LEAST_EXTENT, 15.0 * self.noise.error)
            spans = (ordered[-1 - count // 10] - ordered[count // 10]) / 0.8
            sides = [max(span, least) for span in spans.tolist()]
            self._volume, self._height = math.prod(sides), math.prod(sides[2:])

    def _score_ratios(self) -> FloatArray:
        """How much likelier each score is for a target than for clutter."""
        pooled = self._scores.sum(axis=0) + 0.01
        counts = self._scores + 30.0 / pooled.sum() * pooled
        target, clutter = counts / counts.sum(axis=1, keepdims=True)
        return np.minimum(np.maximum(target / clutter, 0.02), 20.0)
