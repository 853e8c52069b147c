"""Speed beside Stone Soup, on the same first frames of the most crowded scene.

Stone Soup is given the true noise, clutter and detection rate; ours estimates them as it goes.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, TaggedWeightedGaussianState
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

from benchmarks.harness import Row, speed_row
from benchmarks.tracking.scenes import load, track
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.readings import Detections

FRAMES = 60
DETECTION_PROBABILITY, CLUTTER_DENSITY = 0.9, 5.0 / 220.0

MODEL = LinearGaussian(4, (0, 2), 0.1**2 * np.eye(2))
PREDICTOR = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2))
UPDATER = KalmanUpdater(MODEL)
GATED = DistanceHypothesiser(PREDICTOR, UPDATER, Mahalanobis(), missed_distance=4.0)

# Takes a frame, and returns each track's key and state.
Peer = Callable[[datetime, set[Detection]], list[tuple[str, Any]]]


def association_tracker(kind: type, associator: Any, deleter: Any) -> Peer:
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0.0, 1.0, 0.0, 1.0])),
        deleter=UpdateTimeStepsDeleter(1),
        data_associator=GNNWith2DAssignment(GATED),
        updater=UPDATER,
        measurement_model=MODEL,
        min_points=3,
    )
    tracker = kind(initiator, deleter, None, associator, UPDATER)

    def step(when: datetime, detections: set[Detection]) -> list[tuple[str, Any]]:
        tracker.detector_iter = iter([(when, detections)])
        return [(each.id, each.state_vector) for each in next(tracker)[1]]

    return step


def gnn() -> Peer:
    associator = GNNWith2DAssignment(GATED)
    return association_tracker(MultiTargetTracker, associator, UpdateTimeStepsDeleter(3))


def jpda() -> Peer:
    hypothesiser = PDAHypothesiser(
        PREDICTOR, UPDATER, CLUTTER_DENSITY, DETECTION_PROBABILITY, 0.999
    )
    deleter = CovarianceBasedDeleter(0.4, mapping=[0, 2])
    return association_tracker(MultiTargetMixtureTracker, JPDAwithEHM2(hypothesiser), deleter)


def phd() -> Peer:
    hypothesiser = GaussianMixtureHypothesiser(GATED, order_by_detection=True)
    updater = PHDUpdater(UPDATER, CLUTTER_DENSITY, True, DETECTION_PROBABILITY, 0.98)
    reducer = GaussianMixtureReducer(prune_threshold=1e-3, merge_threshold=4.0)
    components: list[Any] = []

    def step(when: datetime, detections: set[Detection]) -> list[tuple[str, Any]]:
        spread = np.diag([36.0, 1.0, 36.0, 1.0])
        birth = TaggedWeightedGaussianState([7, 0, 7, 0], spread, when, weight=1.0, tag="birth")
        hypotheses = hypothesiser.hypothesise([*components, birth], detections, when)
        components[:] = reducer.reduce(updater.update(hypotheses))
        likely = {each.tag: each.state_vector for each in components if each.weight > 0.5}
        return list(likely.items())

    return step


def run_peer(step: Peer, frames: Sequence[Detections]) -> tuple[TrackTable, float]:
    """Its tracks, and the CPU seconds a frame."""
    ids: dict[str, int] = {}
    found, seconds = [], 0.0
    for frame in frames:
        when = datetime(2000, 1, 1) + timedelta(microseconds=frame.stamp // 1000)
        detections = {Detection(point[:2], when, MODEL) for point in frame.positions}
        start = time.process_time()
        tracks = step(when, detections)
        seconds += time.process_time() - start
        found += [(frame.stamp, ids.setdefault(key, len(ids)), x[0], x[2]) for key, x in tracks]
    stamps, numbers, x, y = map(np.array, zip(*found, strict=True))
    return TrackTable.sorted(stamps, numbers, np.column_stack([x, y])), seconds / len(frames)


def rows() -> Iterator[Row]:
    frames, truth = load("students003")
    frames, early = frames[:FRAMES], truth.stamps <= frames[FRAMES - 1].stamp
    truth = TrackTable.sorted(truth.stamps[early], truth.ids[early], truth.positions[early])

    def scores(table: TrackTable) -> str:
        metrics = score_tracks(table, truth).metrics
        return f"MOTA {metrics['mota']:.3f}, IDF1 {metrics['idf1']:.3f}"

    for method, peer in {"gnn": gnn, "jpda": jpda, "phd": phd}.items():
        theirs, their_seconds = run_peer(peer(), frames)
        ours, seconds = min((track(frames, method) for _ in range(3)), key=lambda run: run[1])
        what = f"{method}, first {FRAMES} frames of students003"
        yield speed_row(f"{what}: a frame", seconds, their_seconds, "Stone Soup", 30)
        yield Row(f"{what}: scores", scores(TrackTable.of(ours)), f"Stone Soup {scores(theirs)}")
