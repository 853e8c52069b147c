from dataclasses import replace

import numpy as np
import pytest
from support.tracking import frames_of, ids_of, run_frames, stamp, tracker_of

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.se3 import euler_to_pose, pose_to_matrix
from estimation_nodes.readings import Detections, Sightings, Transform, Transforms, VelocityCommand
from estimation_nodes.tracking import TrackerSettings
from estimation_nodes.tracking.settings import METHODS

NOTHING = np.zeros((0, 2))


def walker(time):
    return [(0.8 * time - 5.0, 2.0 * np.sin(0.2 * time))]


def pair(time):
    return [(time - 3.0, 1.0), (3.0 - time, -2.0)]


def accounted_for(tracker):
    return all(c.received == c.used + c.dropped.total() for c in tracker.health.inputs.values())


def test_twice_the_declared_noise_and_an_occlusion_keep_one_id():
    frames = [
        replace(frame, covariances=0.1**2 * np.eye(2)[None])
        for frame in frames_of(walker, 100.0, noise=0.2)
    ]
    frames[500:510] = [Detections(frame.stamp, "map", NOTHING) for frame in frames[500:510]]
    tracker = tracker_of()
    results = run_frames(tracker, frames)
    assert ids_of(results) == {1}
    assert sum(len(tracks.ids) for tracks in results) > 980
    assert tracker.health.input("seen").values["position_noise"] == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("rate", [3.0, 10.0, 40.0])
def test_coasting_and_death_go_by_seconds(rate):
    frames = list(frames_of(walker, 13.0, rate, noise=0.05))
    hidden = [2.0 <= k / rate < 3.0 or 5.0 <= k / rate < 11.0 for k in range(len(frames))]
    frames = [
        replace(f, positions=NOTHING) if h else f for f, h in zip(frames, hidden, strict=True)
    ]
    results = run_frames(tracker_of(), frames)
    at = [results[round(time * rate)].ids.tolist() for time in (1.5, 4.5, 6.5, 12.5)]
    assert at == [[1], [1], [], [2]]


@pytest.mark.parametrize("method", ["lmb", "gnn", "mht"])
def test_stamps_that_step_back_lose_no_track(method):
    random, frames = np.random.default_rng(0), list(frames_of(pair, 6.0, 20.0, noise=0.05))
    for index in range(10, len(frames), 4):
        time = (index - 1) / 20.0 - random.uniform(0.02, 0.1)
        frames[index] = Detections(stamp(time), "map", np.array(pair(time)))
    tracker = tracker_of(method=method)
    results = run_frames(tracker, frames)
    assert all(tracks.ids.tolist() == [1, 2] for tracks in results[5:])
    assert np.all(np.diff([tracks.stamp for tracks in results]) > 0)
    assert tracker.health.input("seen").used == len(frames)
    np.testing.assert_allclose(np.abs(results[-1].velocities[:, 0]), 1.0, atol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_faulty_frames_are_counted_and_survived(method):
    tracker, frames = tracker_of(method=method, max_detections=50), list(frames_of(pair, 4.0))
    now, wild = frames[20].stamp, np.array([[np.nan, 0.0], [np.inf, 1.0], [1e300, 0.0]])
    frames[21:21] = [
        frames[20],
        Detections(
            now + 1,
            "map",
            np.vstack([pair(2.0), wild]),
            np.full(5, np.nan),
            np.full((5, 2, 2), np.nan),
        ),
        Detections(now + 2, "map", np.zeros((3, 5))),
        Detections(now + 3, "map", np.ones((51, 2))),
        Detections(0, "map", NOTHING),
        Detections(now + 10**15, "map", NOTHING),
        VelocityCommand(now, (0.0,) * 6),
    ]
    results = run_frames(tracker, [Detections(stamp(-1), "map", NOTHING), *frames])

    counts = tracker.health.input("seen")
    reasons = "repeated wrong_shape too_many_detections too_late stamp_in_future wrong_type"
    assert dict(counts.dropped) == dict.fromkeys(reasons.split(), 1)
    assert (counts.values["invalid_detections"], counts.values["empty_frames"]) == (3, 1)
    assert "51 detections" in tracker.health.notices["too_many_detections:seen"].message
    assert accounted_for(tracker)
    assert results[-1].ids.tolist() == [1, 2]


@pytest.mark.parametrize("method", METHODS)
def test_a_heap_of_equal_detections_has_a_bounded_cost(method):
    tracker = tracker_of(method=method)
    run_frames(tracker, frames_of(lambda _: np.zeros((150, 2)), 0.6, noise=0.01))
    assert tracker.health.values["hypotheses"] < 150 * 150
    assert np.isfinite(tracker.health.values["log_likelihood"])


def test_a_clock_set_back_starts_new_tracks():
    tracker, frames = tracker_of(), list(frames_of(pair, 3.0))
    results = run_frames(tracker, frames + frames)
    assert results[-1].ids.tolist() == [3, 4]
    assert "clock" in tracker.health.notices
    assert accounted_for(tracker)


def test_a_sensor_that_lags_too_far_is_named_and_ends_no_track():
    tracker, results = tracker_of("seen", "slow"), []
    for frame in frames_of(pair, 2.0):
        results += tracker.add("seen", frame)
        for index in range(8):
            results += tracker.add("slow", replace(frame, stamp=frame.stamp - 10**9 + index))
    assert ids_of(results) == {1, 2}
    assert "max_lateness" in tracker.health.notices["late:slow"].message


def test_a_hundred_targets_are_tracked_and_the_sensor_is_learned():
    random = np.random.default_rng(1)
    centres, phases = random.uniform(-13, 13, (100, 2)), random.uniform(0, 7, 100)

    def crowd(time):
        return centres + 2 * np.column_stack(
            [np.cos(phases + 0.3 * time), np.sin(phases + 0.3 * time)]
        )

    tracker, sizes = tracker_of(), []
    for frame in frames_of(crowd, 20.0, noise=0.07, detected=0.8, clutter=30.0):
        (tracks,) = tracker.add("seen", frame)
        sizes.append(tracker.health.values["hypotheses"])
    assert 97 <= len(tracks.ids) <= 103
    assert max(sizes[100:]) <= max(sizes[:100]) < 1500
    learned = tracker.health.input("seen").values
    assert learned["position_noise"] == pytest.approx(0.07, rel=0.15)
    assert learned["detection_probability"] == pytest.approx(0.8, abs=0.04)
    assert learned["clutter_per_frame"] == pytest.approx(30.0, rel=0.15)


@pytest.mark.parametrize(("speed", "noise", "rate"), [(25.0, 0.3, 5.0), (5.0, 4.0, 2.0)])
def test_fast_or_coarse_scenes_are_found_without_settings(speed, noise, rate):
    def traffic(time):
        return [((-1) ** lane * speed * time, 150.0 * lane) for lane in range(5)]

    results = run_frames(tracker_of(), frames_of(traffic, 100 / rate, rate, noise))
    assert [len(tracks.ids) for tracks in results[-30:]] == [5] * 30
    assert len(ids_of(results[-30:])) == 5


def test_clutter_alone_makes_no_lasting_track():
    results = run_frames(tracker_of(), frames_of(lambda _: NOTHING, 20.0, clutter=10.0))
    assert sum(len(tracks.ids) for tracks in results) < 20


def test_the_likelihood_is_highest_at_the_true_noise():
    def likelihood(noise):
        tracker = tracker_of(adapt=False, position_noise=noise)
        run_frames(tracker, frames_of(pair, 6.0, clutter=2.0))
        return tracker.health.values["log_likelihood"]

    assert likelihood(0.1) > max(likelihood(0.03), likelihood(0.3))


def test_covariances_are_honest():
    results = run_frames(tracker_of(), frames_of(walker, 40.0, noise=0.3))[50:]
    errors = [each.positions[0, :2] - walker(k / 10)[0] for k, each in enumerate(results, 50)]
    squares = [
        e @ np.linalg.solve(r.covariances[0, :2, :2], e)
        for e, r in zip(errors, results, strict=True)
    ]
    assert 1.0 < np.mean(squares) < 3.0


@pytest.mark.parametrize("model", ["imm", "coordinated_turn"])
def test_tracking_in_space(model):
    def climbers(time):
        return [(time, 0.0, 0.5 * time), (time, 0.0, 8.0)]

    last = run_frames(
        tracker_of(dimensions=3, motion_model=model), frames_of(climbers, 5.0, noise=0.05)
    )[-1]
    np.testing.assert_allclose(last.positions, climbers(4.9), atol=0.15)
    np.testing.assert_allclose(last.velocities, [(1, 0, 0.5), (1, 0, 0)], atol=0.25)


def test_two_sensors_on_a_moving_robot_share_tracks_in_the_fixed_frame():
    tracker, results = tracker_of("camera", "radar", fixed_frame="odom"), []
    optical = euler_to_pose(0.2, 0.0, 1.0, -np.pi / 2, 0.0, -np.pi / 2)
    tracker.add("/tf_static", Transforms(0, [Transform(0, "base", "camera", optical)], True))
    targets = np.array([[6.0, 2.0, 0.0], [-4.0, 1.0, 0.0]])
    for time in np.arange(50) / 10:
        body = euler_to_pose(0.5 * time, 0.0, 0.0, 0.0, 0.0, 0.3 * time)
        base, camera = pose_to_matrix(body), pose_to_matrix(body) @ pose_to_matrix(optical)
        x, y, _ = ((targets - base[:3, 3]) @ base[:3, :3]).T
        # The camera sees only the first target, and readings come before their transform.
        seen = Detections(stamp(time), "camera", (targets[:1] - camera[:3, 3]) @ camera[:3, :3])
        results += tracker.add("camera", seen)
        results += tracker.add(
            "radar", Sightings(stamp(time), "base", np.hypot(x, y), np.arctan2(y, x))
        )
        results += tracker.add("/tf", Transforms(0, [Transform(stamp(time), "odom", "base", body)]))
    assert ids_of(results) == {1, 2}
    assert all(len(tracks.ids) == 2 for tracks in results[10:])
    np.testing.assert_allclose(results[-1].positions, targets, atol=0.02)
    np.testing.assert_allclose(results[-1].velocities, 0.0, atol=0.02)


def test_without_transforms_the_sensor_frame_serves_until_the_fixed_one_appears():
    tracker = tracker_of(fixed_frame="odom")
    frames = [replace(frame, frame="laser") for frame in frames_of(pair, 4.0)]
    early = [tracks for frame in frames[:20] for tracks in tracker.add("seen", frame)]
    assert len(early) == 20 and early[-1].frame == "laser"
    assert "'laser'" in tracker.health.notices["no_fixed_frame"].message

    mount = Transform(0, "odom", "laser", euler_to_pose(10, 0, 0, 0, 0, 0))
    tracker.add("/tf_static", Transforms(0, [mount], True))
    last = run_frames(tracker, frames[20:])[-1]
    assert last.frame == "odom" and last.positions[:, 0].min() > 8.0
    assert not tracker.health.notices["no_fixed_frame"].active


def test_weak_detections_can_be_left_out():
    frames = (replace(frame, scores=np.array([0.9, 0.2])) for frame in frames_of(pair, 2.0))
    assert ids_of(run_frames(tracker_of(min_score=0.5), frames)) == {1}


def test_a_repeated_topic_is_refused():
    with pytest.raises(SettingsError, match="repeated"):
        TrackerSettings(scan_topics=("a",), cloud_topics=("a",))
