import itertools
from datetime import datetime

import numpy as np
import pytest
from support.tracking import frames_of, ids_of, run_frames, tracker_of

from estimation_nodes.tracking import TrackerSettings
from estimation_nodes.tracking.beliefs import VISIBLE, Beliefs
from estimation_nodes.tracking.methods import BY_NAME
from estimation_nodes.tracking.motion import Motion
from estimation_nodes.tracking.settings import METHODS
from estimation_nodes.tracking.step import Evidence, Step

PLAIN = TrackerSettings(motion_model="constant_velocity", max_components=100, scan_depth=5)
MEANS = np.array([[0.0, 0.0, 1.0, 0.0], [0.8, 0.3, -1.0, 0.2], [4.0, 4.0, 0.0, 0.0]])
SPREAD = np.kron([[0.3, 0.1], [0.1, 0.5]], np.eye(2))
NOISE, CLUTTER, DETECTED, SURVIVAL = 0.04 * np.eye(2), 0.02, 0.9, 0.95


def beliefs_of(weights):
    count = len(weights)
    gaussians = np.ones((count, 1)), MEANS[:count, None].copy(), np.tile(SPREAD, (count, 1, 1, 1))
    return Beliefs(np.arange(count), np.array(weights), *gaussians, np.ones((count, VISIBLE + 1)))


def step_of(beliefs, points, births=0.0, label=10):
    count, rows = len(points), np.ones(len(beliefs))
    positions, noises = np.pad(points, ((0, 0), (0, 1))), np.tile(NOISE, (count, 1, 1))
    densities = np.full(count, CLUTTER), np.full(count, births)
    evidence = Evidence(
        0, positions, noises, *densities, DETECTED * rows, 0.0, 30.0, np.ones(count, bool)
    )
    return Step(beliefs, SURVIVAL * rows, evidence, Motion(PLAIN, None), label)


def test_phd_update_equals_stone_soup():
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import Detection, MissedDetection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.multihypothesis import MultipleHypothesis
    from stonesoup.types.prediction import TaggedWeightedGaussianStatePrediction as Component
    from stonesoup.updater.kalman import KalmanUpdater
    from stonesoup.updater.pointprocess import PHDUpdater

    weights, points = [0.9, 0.4, 1.2], np.array([[0.2, 0.1], [0.7, 0.6], [3.5, 4.2], [2.0, 2.0]])
    now, model = datetime(2000, 1, 1), LinearGaussian(4, (0, 1), NOISE)
    prior = [Component(x, SPREAD, now, weight=w) for x, w in zip(MEANS, weights, strict=True)]
    causes = [*(Detection(point, now, model) for point in points), MissedDetection(timestamp=now)]
    hypotheses = [MultipleHypothesis([SingleHypothesis(each, z) for each in prior]) for z in causes]
    theirs = PHDUpdater(KalmanUpdater(model), CLUTTER, True, DETECTED, SURVIVAL).update(hypotheses)

    step = step_of(beliefs_of(weights), points)
    phd = BY_NAME["phd"](PLAIN, step.beliefs)
    missed, shares = phd.weigh(step)
    edges = np.lexsort((step.rows, step.detections))
    ours = step.detected(edges, shares[edges]).joined(step.missed(np.arange(3), missed))
    their_weights = np.array([float(each.weight) for each in theirs])
    their_means = np.array([np.ravel(each.mean) for each in theirs])
    np.testing.assert_allclose(ours.weights, their_weights, rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(ours.means[:, 0], their_means, atol=1e-12)
    np.testing.assert_allclose(ours.covariances[:, 0], [each.covar for each in theirs], atol=1e-12)

    phd.update(step)
    reduced = phd.beliefs.weights @ phd.beliefs.states()
    np.testing.assert_allclose(reduced, their_weights @ their_means, atol=2e-3)


def test_mht_finds_the_best_partition_of_all_detections():
    births, random = 0.01, np.random.default_rng(3)
    frames = [
        np.array([[0.4 * k, 0], [1 - 0.3 * k, 0.2]]) + random.normal(0, 0.2, (2, 2))
        for k in range(3)
    ]
    motion, mht = Motion(PLAIN, None), BY_NAME["mht"](PLAIN, beliefs_of([]))
    for index, points in enumerate(frames):
        motion.predict(mht.beliefs, 0.5)
        mht.update(step_of(mht.beliefs, points, births, 10 * index))

    F = np.kron([[1.0, 0.5], [0.0, 1.0]], np.eye(2))
    Q = motion.noise * np.kron([[0.5**3 / 3, 0.5**2 / 2], [0.5**2 / 2, 0.5]], np.eye(2))

    def score(history):
        x = None
        for points, index in zip(frames, history, strict=True):
            if x is None:
                if index >= 0:
                    x, P = np.append(points[index], [0, 0]), np.diag([0.04, 0.04, 1.0, 1.0])
                    total, exists = np.log(births / CLUTTER), 1.0
                continue
            x, P, exists = F @ x, F @ P @ F.T + Q, exists * SURVIVAL
            if index < 0:
                total += np.log(1 - exists * DETECTED)
                exists *= (1 - DETECTED) / (1 - exists * DETECTED)
                continue
            y, S = points[index] - x[:2], P[:2, :2] + NOISE
            density = np.exp(-y @ np.linalg.solve(S, y) / 2) / np.sqrt(np.linalg.det(2 * np.pi * S))
            total += np.log(exists * DETECTED * density / CLUTTER)
            gain = P[:, :2] @ np.linalg.inv(S)
            x, P, exists = x + gain @ y, P - gain @ S @ gain.T, 1.0
        return total

    scores = {
        each: score(each) for each in itertools.product((-1, 0, 1), repeat=3) if max(each) >= 0
    }
    hypotheses = [
        tracks
        for count in range(4)
        for tracks in itertools.combinations(scores, count)
        if all(used.count(0) < 2 and used.count(1) < 2 for used in zip(*tracks, strict=True))
    ]
    best = max(hypotheses, key=lambda tracks: sum(map(scores.get, tracks)))
    found = mht.histories[mht.chosen, -3:]
    assert len(best) == 2
    assert sorted(map(tuple, np.where(found < 0, -1, found % 2).tolist())) == sorted(best)
    assert mht.scores[mht.chosen].sum() == pytest.approx(sum(map(scores.get, best)))


def crossing(time):
    return [(time - 5, 0.5 * time - 2.5), (time - 5, 3.5 - 0.5 * time), (8.0, -8.0)]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_crossing_targets_in_clutter(method):
    frames = frames_of(crossing, 10.0, noise=0.05, detected=0.95, clutter=3.0)
    results = run_frames(tracker_of(method=method), frames)

    followers = [[], [], []]
    for index, tracks in enumerate(results[20:], 20):
        for ids, target in zip(followers, crossing(index / 10), strict=True):
            ids += tracks.ids[np.linalg.norm(tracks.positions[:, :2] - target, axis=1) < 0.2][
                :1
            ].tolist()
    assert min(map(len, followers)) > 65
    assert np.mean([len(tracks.ids) for tracks in results[20:]]) < 3.2
    if method not in ("phd", "cphd", "mb"):
        assert all(ids[0] == ids[-1] for ids in followers)
    assert len(ids_of(results)) <= 8


def test_cphd_counts_more_steadily_than_phd():
    def counts(method):
        tracker = tracker_of(
            method=method,
            adapt=False,
            position_noise=0.1,
            birth_probability=0.02,
            occlusion_interval=1e6,
        )
        targets = [(3.0 * k - 8, 2.0 * k - 5) for k in range(6)]
        for frame in frames_of(lambda _: targets, 15.0, detected=0.85, clutter=10.0):
            tracker.add("seen", frame)
            yield tracker.health.values["expected_targets"]

    phd, cphd = list(counts("phd"))[30:], list(counts("cphd"))[30:]
    assert np.var(cphd) < 0.6 * np.var(phd)
    assert np.mean(cphd) == pytest.approx(6.0, abs=0.8)


def circle(time):
    return [(6 * np.cos(0.5 * time), 6 * np.sin(0.5 * time))]


def speeding_up(time):
    return [(0.5 * time**2, 0.0)]


@pytest.mark.parametrize(
    ("model", "path"),
    [("coordinated_turn", circle), ("constant_acceleration", speeding_up), ("imm", circle)],
)
def test_a_fitting_motion_model_lags_less_than_constant_velocity(model, path):
    def error(name):
        every = ("constant_velocity", "constant_acceleration", "coordinated_turn")
        tracker = tracker_of(motion_model=name, imm_models=every, adapt=False, initial_speed=3.0)
        results = run_frames(tracker, frames_of(path, 10.0, noise=0.05))
        assert ids_of(results) == {1}
        return np.mean(
            [np.linalg.norm(results[k].positions[0, :2] - path(k / 10)) for k in range(60, 100)]
        )

    assert error(model) < 0.5 * error("constant_velocity")


def test_a_motion_correction_moves_the_prediction():
    seen = []

    def push(velocities, recent, dt):
        seen.append(recent[0, :, 0] / max(velocities[0, 0], 1e-9))
        return np.tile([1.0, 0.0], (len(velocities), 1)), np.ones(len(velocities))

    tracker = tracker_of(correction=push, adapt=False, motion_model="constant_velocity")
    last = run_frames(tracker, frames_of(speeding_up, 6.0, noise=0.01))[-1]
    assert last.velocities[0, 0] == pytest.approx(5.9, abs=0.05)
    assert 1.0 > seen[-1][0] > seen[-1][1] > seen[-1][2] > 0.3
