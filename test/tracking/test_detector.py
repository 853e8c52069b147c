import numpy as np
import pytest
from support.tracking import ids_of, legs_at, run_frames, scan_of, stamp

from estimation_nodes.geometry.se3 import IDENTITY_POSE, planar_to_pose
from estimation_nodes.readings import GridMap, PointCloud, Scan, Transform, Transforms
from estimation_nodes.tracking import DetectorSettings, Tracker, TrackerSettings
from estimation_nodes.tracking.detector.detector import Detector

POLES = [(2.0, -2.0, 0.1), (-3.0, 1.0, 0.06), (4.0, 4.0, 0.25)]
TIMES = np.arange(80) / 10


def test_two_legs_are_one_object_and_walls_are_none():
    detector = Detector(DetectorSettings(background_time=0.0))
    objects = detector.detect(scan_of(0.0, [*legs_at(2.0, 1.0), (0.0, -2.0, 0.25)]), np.eye(4))
    found = objects.positions[np.argsort(objects.positions[:, 0]), :2]
    np.testing.assert_allclose(found, [(0.0, -2.0), (2.0, 1.0)], atol=0.05)


def test_a_moving_robot_tracks_the_walker_and_not_the_poles():
    tracker, results = Tracker(), []
    for time in TIMES:
        pose, person = (0.4 * time - 2.0, -0.5, 0.3 * time), (3.0 - min(time, 5.0), 2.5)
        drifted = planar_to_pose(np.multiply(pose, 1.01))
        tracker.add("/tf", Transforms(0, [Transform(stamp(time), "odom", "laser", drifted)]))
        results += tracker.add("scan", scan_of(time, POLES + legs_at(*person), pose))
    assert ids_of(results) == {1}
    assert sum(len(tracks.ids) for tracks in results) > 68
    # The person has now stood for three seconds.
    np.testing.assert_allclose(results[-1].positions[0, :2], person, atol=0.2)


def test_someone_who_walks_straight_away_is_found():
    tracker = Tracker(TrackerSettings(fixed_frame="laser"))
    scans = (scan_of(time, [(1.0 + time, 0.0, 0.25)]) for time in TIMES[:20])
    assert run_frames(tracker, scans, "scan")[-1].velocities[:, 0] == pytest.approx([1.0], abs=0.2)


def test_a_map_explains_its_obstacles_and_not_someone_who_stands():
    cells = np.full((124, 124), 100, np.int8)
    cells[2:-2, 2:-2] = 0
    for x, y, _ in POLES[:2]:
        # The map is turned by a quarter: its columns run along y.
        cells[int((6.2 - x) * 10), int((y + 6.2) * 10)] = 100
    tracker = Tracker(TrackerSettings(fixed_frame="laser", map_topic="map"))
    tracker.add("map", GridMap(0, "map", 0.1, (6.2, -6.2, np.pi / 2), cells))
    scans = [scan_of(time, POLES[:2] + legs_at(1.0, 3.0)) for time in TIMES[:20]]
    tracker.add("scan", scans[0])
    assert tracker.health.notices["map_unplaced"].active

    tracker.add("/tf_static", Transforms(0, [Transform(0, "map", "laser", IDENTITY_POSE)], True))
    last = run_frames(tracker, scans[1:], "scan")[-1]
    np.testing.assert_allclose(last.positions[:, :2], [(1.0, 3.0)], atol=0.1)


def cloud_of(time, columns):
    """Sixteen rings from 1 m above ground that rises by 5 %, on columns (x, y, radius) 1.8 m high."""
    flat = scan_of(time, columns, room=12.0).ranges.astype(float)
    free = flat > scan_of(time, [], room=12.0).ranges - 0.1
    angles, slopes = np.meshgrid(
        -np.pi + np.arange(720) * np.pi / 360, np.tan(np.radians(np.arange(-15, 16, 2)))
    )
    descent = 0.05 * np.cos(angles) - slopes
    to_ground = np.where(descent > 0, 1.0 / descent, np.inf)
    reach = np.minimum(to_ground, np.where(free | (flat * slopes < 0.8), flat, np.nan))
    points = np.stack([np.cos(angles), np.sin(angles), slopes], -1) * reach[..., None]
    return PointCloud(stamp(time), "lidar", points.reshape(-1, 3))


def test_a_cloud_loses_its_sloping_ground_and_its_background():
    tracker = Tracker(TrackerSettings(cloud_topics=("points",), fixed_frame="lidar"))
    clouds = (cloud_of(time, [*POLES, (6.0, time - 1.5, 0.25)]) for time in TIMES[:30])
    results = run_frames(tracker, clouds, "points")
    assert ids_of(results) == {1}
    assert np.sum(np.abs(results[-1].detections).max(axis=1) < 11.0) == 1
    np.testing.assert_allclose(results[-1].positions[0, :2], (6.0, 1.4), atol=0.15)


@pytest.mark.parametrize(
    "reading",
    [
        Scan(1, "odom", 0.0, 0.01, 0.1, 10.0, np.array([np.nan, np.inf, -np.inf, 0.0], np.float32)),
        Scan(1, "odom", 0.0, -0.01, 0.0, np.inf, np.array([1e30, 2.0], np.float32)),
        PointCloud(1, "odom", np.zeros((0, 3))),
        PointCloud(1, "odom", np.array([[np.nan] * 3, [1e300, 0, 0], [0, 0, 0], [1, 1, 1]])),
    ],
)
def test_readings_without_usable_returns_are_empty_frames(reading):
    (tracks,) = Tracker().add("scan", reading)
    assert len(tracks.ids) == len(tracks.detections) == 0


def test_a_scan_with_a_blank_header_is_counted():
    tracker = Tracker()
    assert tracker.add("scan", Scan(0, "", 0.0, 0.0, 0.0, 0.0, np.ones(5, np.float32))) == []
    assert tracker.health.input("scan").dropped == {"empty_header": 1}
