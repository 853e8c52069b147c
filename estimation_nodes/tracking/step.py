"""One frame against the predicted beliefs: gating, likelihoods, and the rows that can follow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from estimation_nodes.arrays import BoolArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import cholesky, log_gaussian, mahalanobis
from estimation_nodes.filters.kernels.kalman import update
from estimation_nodes.tracking.beliefs import (
    HEIGHT,
    LAST_SEEN,
    ORIGIN,
    STREAK,
    SURPRISE,
    UNSEEN,
    VISIBLE,
    Beliefs,
)
from estimation_nodes.tracking.motion import Motion

# A row considers at most this many detections, which bounds the work of any frame.
MAX_CANDIDATES = 16
OUTLIER_VARIANCE = 9.0
_SURPRISE_MEMORY = 0.7
_STREAK_MEMORY = 0.8
# What was not seen to move can carry a track on, but not bring back one lost for this many seconds.
_CARRY_TIME = 0.45


@dataclass(frozen=True, slots=True)
class Evidence:
    """A frame with the sensor's model applied.

    For each detection: `positions` (m, 3), `noises` (m, d, d), and the densities there of `clutter`
    and of `births`, and whether it is `novel` enough to start a track.
    For each row: `detectable`, the chance of a detection if the target is there.
    """

    sensor: int
    positions: FloatArray
    noises: FloatArray
    clutter: FloatArray
    births: FloatArray
    detectable: FloatArray
    outlier_probability: float
    gate: float
    novel: BoolArray


class Step:
    """Edge k joins row `rows[k]` of `beliefs` and the detection `detections[k]` within its gate.

    `ratios[k]` is the density of that detection if the row is true, times the chance of one, over
    its density as clutter or birth. `newborn` (m,) is the chance that an unexplained detection is
    a target, and `survival` (n,) that a row's target has stayed since the last frame.
    """

    def __init__(
        self, beliefs: Beliefs, survival: FloatArray, evidence: Evidence, motion: Motion, label: int
    ) -> None:
        self.beliefs, self.survival, self.detectable = beliefs, survival, evidence.detectable
        self._evidence, self._motion, self._first_label = evidence, motion, label
        self.background = evidence.clutter + evidence.births
        self.newborn = evidence.births / self.background
        self.positions = np.ascontiguousarray(evidence.positions[:, : motion.axes])
        gaussians = beliefs.modes, beliefs.means, beliefs.covariances
        noise = evidence.noises, evidence.outlier_probability, evidence.gate
        edges = _weigh(self._candidates(), *gaussians, self.positions, *noise)
        if not evidence.novel.all():
            allowed = evidence.novel[edges[1]] | (beliefs.traits[edges[0], UNSEEN] < _CARRY_TIME)
            edges = tuple(each[allowed] for each in edges)  # type: ignore[assignment]
        self.rows, self.detections, self.fits, self.inflations, self.whitened = edges
        self.likelihoods = self.fits.sum(axis=1)
        self.ratios = self.detectable[self.rows] * self.likelihoods
        self.ratios /= self.background[self.detections]

    def missed(self, rows: IntArray, weights: FloatArray) -> Beliefs:
        """`rows` after a miss, which makes it likelier that something hides them."""
        missed, chance = self.beliefs[rows], self.detectable[rows]
        visible = missed.traits[:, VISIBLE + self._evidence.sensor]
        visible[:] = (visible - chance) / (1.0 - chance)
        missed.traits[:, STREAK] *= _STREAK_MEMORY
        missed.weights = weights
        return missed

    def detected(self, edges: IntArray, weights: FloatArray) -> Beliefs:
        """The rows of `edges`, each corrected by its detection."""
        found, detections = self.beliefs[self.rows[edges]], self.detections[edges]
        noises = self._evidence.noises[detections]
        _correct(
            found.means,
            found.covariances,
            self.positions[detections],
            noises,
            self.inflations[edges],
        )
        found.modes = np.maximum(self.fits[edges] / self.likelihoods[edges, None], 1e-9)
        surprise = found.traits[:, SURPRISE][:, : self._motion.axes]
        surprise += (1.0 - _SURPRISE_MEMORY) * (self.whitened[edges] - surprise)
        found.weights = weights
        return self._mark_seen(found, detections)

    def born(self, detections: IntArray, weights: FloatArray) -> Beliefs:
        """A new label at each of `detections`, with an unknown velocity."""
        motion, count = self._motion, len(detections)
        axes, shape = motion.axes, (count, len(motion.shares), motion.size)
        means, covariances = np.zeros(shape), np.zeros((*shape, motion.size))
        means[..., :axes] = self.positions[detections, None]
        covariances[:] = np.diag(motion.prior_variances())
        covariances[..., :axes, :axes] = self._evidence.noises[detections, None]
        traits = np.zeros((count, self.beliefs.traits.shape[1]))
        traits[:, ORIGIN], traits[:, VISIBLE:] = self.positions[detections, :2], 0.5
        modes = np.tile(motion.shares, (count, 1))
        born = Beliefs(self.new_labels(count), weights, modes, means, covariances, traits)
        return self._mark_seen(born, detections)

    def new_labels(self, count: int) -> IntArray:
        """Labels that were never used."""
        self._first_label += count
        return np.arange(self._first_label - count, self._first_label)

    @property
    def next_label(self) -> int:
        """The lowest label that is still unused."""
        return self._first_label

    def _mark_seen(self, beliefs: Beliefs, detections: IntArray) -> Beliefs:
        traits, axes = beliefs.traits, self._motion.axes
        traits[:, UNSEEN], traits[:, VISIBLE + self._evidence.sensor] = 0.0, 1.0
        traits[:, STREAK] = _STREAK_MEMORY * traits[:, STREAK] + self._evidence.novel[detections]
        traits[:, HEIGHT] = self._evidence.positions[detections, 2]
        traits[:, LAST_SEEN] = beliefs.states()[:, [0, 1, axes, axes + 1]]
        return beliefs

    def _candidates(self) -> IntArray:
        """For each row its nearest detections, filled up with the number of detections."""
        count, axes, evidence = len(self.positions), self._motion.axes, self._evidence
        if not (count and len(self.beliefs)):
            return np.zeros((len(self.beliefs), 0), np.int64)
        variance = np.einsum("nmii->nm", self.beliefs.covariances[..., :axes, :axes]).max(axis=1)
        variance += OUTLIER_VARIANCE * np.einsum("nii->n", evidence.noises).max()
        reaches = evidence.gate * np.sqrt(variance)
        centres, tree = self.beliefs.states()[:, :axes], cKDTree(self.positions)
        most = min(count, MAX_CANDIDATES)
        candidates = np.empty((len(centres), most), np.int64)
        # A search has one radius, so the vague rows must not set it for the sharp ones.
        sharp = reaches <= 1.5 * reaches.min()
        for rows in (sharp, ~sharp):
            if rows.any():
                found = tree.query(centres[rows], most, distance_upper_bound=reaches[rows].max())[1]
                candidates[rows] = found.reshape(-1, most)
        return candidates


@kernel
def _weigh(
    candidates: IntArray,
    modes: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
    positions: FloatArray,
    noises: FloatArray,
    outlier_probability: float,
    gate: float,
) -> tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray]:
    """The edges within the gate: row, detection, each mode's weighted likelihood and factor on the
    noise, which is above 1 for a likely outlier, and the whitened innovation."""
    axes, models, most = positions.shape[1], modes.shape[1], candidates.size + 1
    rows, detections = np.empty(most, np.int64), np.empty(most, np.int64)
    fits, inflations = np.empty((most, models)), np.empty((most, models))
    whitened = np.empty((most, axes))
    S, innovation, white = np.empty((axes, axes)), np.empty(axes), np.empty(axes)
    edge = 0
    for row in range(len(candidates)):
        for detection in candidates[row]:
            if detection == len(positions):
                break
            # Most candidates are outside the gate along some axis alone, which is cheap to see.
            outside = False
            for i in range(axes):
                within = False
                for mode in range(models):
                    variance = (
                        covariances[row, mode, i, i] + OUTLIER_VARIANCE * noises[detection, i, i]
                    )
                    within |= (
                        positions[detection, i] - means[row, mode, i]
                    ) ** 2 <= gate * gate * variance
                outside |= not within
            if outside:
                continue
            total = 0.0
            for axis in range(axes):
                whitened[edge, axis] = 0.0
            for mode in range(models):
                fit = precision = 0.0
                for outlier in (True, False):
                    share = outlier_probability if outlier else 1.0 - outlier_probability
                    scale = OUTLIER_VARIANCE if outlier else 1.0
                    for i in range(axes):
                        innovation[i] = positions[detection, i] - means[row, mode, i]
                        for j in range(i + 1):
                            S[i, j] = covariances[row, mode, i, j] + scale * noises[detection, i, j]
                    distance = mahalanobis(S, innovation, white) if cholesky(S, S) else np.inf
                    if not distance <= gate * gate:
                        break
                    part = share * modes[row, mode] * math.exp(log_gaussian(S, distance))
                    fit += part
                    precision += part / scale
                    for axis in range(axes):
                        whitened[edge, axis] += part * white[axis]
                fits[edge, mode] = fit
                inflations[edge, mode] = fit / precision if precision > 0.0 else OUTLIER_VARIANCE
                total += fit
            if total > 1e-200:
                for axis in range(axes):
                    whitened[edge, axis] /= total
                rows[edge], detections[edge] = row, detection
                edge += 1
    return rows[:edge], detections[:edge], fits[:edge], inflations[:edge], whitened[:edge]


@kernel
def _correct(
    means: FloatArray,
    covariances: FloatArray,
    positions: FloatArray,
    noises: FloatArray,
    inflations: FloatArray,
) -> None:
    axes = positions.shape[1]
    H, R, innovation = np.zeros((axes, means.shape[2])), np.empty((axes, axes)), np.empty(axes)
    for axis in range(axes):
        H[axis, axis] = 1.0
    for row in range(len(means)):
        for mode in range(means.shape[1]):
            for i in range(axes):
                innovation[i] = positions[row, i] - means[row, mode, i]
                for j in range(axes):
                    R[i, j] = inflations[row, mode] * noises[row, i, j]
            update(means[row, mode], covariances[row, mode], innovation, H, R, math.inf)
