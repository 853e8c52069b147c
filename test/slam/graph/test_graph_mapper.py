import math

import numpy as np
import pytest
from support.drives import (
    CORRIDOR,
    ROOM,
    TOUR,
    distances_to,
    occupied_points,
    poses_of,
    records_of,
    worst_errors,
)
from support.loops import (
    DATUM,
    LAP,
    LAP_AND_SIDE,
    RING,
    feed,
    graph_mapped,
    graph_slam,
    ring_records,
    with_fixes,
)

from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.keyframe_graph import read_keyframe_graph, write_keyframe_graph
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.slam.graph import keyframes
from estimation_nodes.slam.graph.keyframes import EdgeKind
from estimation_nodes.slam.posegraph import optimize
from estimation_nodes.slam.settings import SlamSettings

SECOND_RUN = LAP[150:290]
PLACING = (30.0, -20.0, 2.5)


@pytest.fixture(scope="module")
def ring():
    return graph_mapped(ring_records())


def test_the_ring_is_mapped_true_and_its_covariance_covers_the_error(ring):
    path = ring.mapper.path()
    assert worst_errors(path.poses, LAP_AND_SIDE)[0] < 0.08
    assert np.quantile(distances_to(RING, occupied_points(ring.grid_map())), 0.99) < 0.1
    errors = (path.poses - LAP_AND_SIDE)[:, :2, None]
    squared = errors.transpose(0, 2, 1) @ np.linalg.solve(path.covariances[:, :2, :2], errors)
    assert np.mean(squared < 5.99) > 0.9
    assert np.sqrt(path.covariances[:, 0, 0].max()) < 0.5


def test_a_loop_is_closed_after_metres_of_drift():
    records = ring_records(blind=slice(190, 270))
    open_loop = graph_mapped(records, loop_closing=False).mapper.path().poses
    assert math.dist(open_loop[len(LAP)][:2], LAP_AND_SIDE[len(LAP)][:2]) > 2.0
    poses = graph_mapped(records).mapper.path().poses
    assert worst_errors(poses[len(LAP) - 1 :], poses[:101])[0] < 0.03
    assert worst_errors(poses, LAP_AND_SIDE)[0] < 0.6


def test_a_planted_false_closure_does_not_bend_the_map(ring):
    graph = ring.graph_mapper.graph()
    graph.add_edge(20, 110, EdgeKind.CLOSURE, (0.5, 0.0, 0.0), np.diag([1e-4, 1e-4, 1e-5]))
    assert np.abs(optimize(graph.pose_graph()).graph.poses - graph.poses)[:, :2].max() > 3.0
    slam = graph_mapped(ring_records(LAP[:30]), graph, initial_pose=(0.0, 0.0, 0.0))
    after = slam.graph_mapper.graph()
    assert worst_errors(after.poses[: len(graph)], graph.poses)[0] < 0.02
    assert not after.joins(20, 110)
    assert slam.health.values["closures_removed"] == 1


def test_a_saved_graph_reloads_to_the_same_map(ring, tmp_path):
    write_keyframe_graph(tmp_path / "graph.npz", ring.graph_mapper.graph())
    before, after = ring.grid_map(), graph_slam(read_keyframe_graph(tmp_path)).grid_map()
    assert after.origin == before.origin
    np.testing.assert_array_equal(after.cells, before.cells)


@pytest.mark.parametrize("initial_pose", [None, compose(SECOND_RUN[0], (1.0, -1.0, 0.3))])
def test_mapping_goes_on_in_a_loaded_graph(initial_pose):
    first = graph_mapped(ring_records(LAP[:220])).graph_mapper.graph()
    records = ring_records(SECOND_RUN, start=(50.0, 7.0, 2.0))
    slam = graph_mapped(records, first, initial_pose=initial_pose)
    assert worst_errors(slam.mapper.path().poses, SECOND_RUN)[0] < 0.15
    walls = occupied_points(slam.grid_map())
    assert np.quantile(distances_to(RING, walls), 0.99) < 0.15
    for seen_in_one_run in ((10.0, -1.53), (2.0, 13.52)):
        assert np.hypot(*(walls - seen_in_one_run).T).min() < 0.3


def test_a_run_in_another_building_leaves_the_loaded_map_alone(ring):
    loaded = ring.graph_mapper.graph()
    slam = graph_mapped(records_of(TOUR[:80]), loaded)
    assert slam.graph_mapper.is_lost
    assert len(slam.graph_mapper.graph()) == len(loaded)
    assert "not been found" in slam.health.notices["loaded"].message


def test_a_bare_corridor_is_not_shortened_by_closures():
    poses = poses_of((150, 0.2, 0.0), (16, 0.0, math.pi / 16), (150, 0.2, 0.0))
    path = graph_mapped(records_of(poses, CORRIDOR, poses)).mapper.path()
    assert worst_errors(path.poses, poses)[0] < 0.3


def test_driving_on_in_a_mapped_place_adds_nothing():
    lap = (32, 0.19, math.pi / 16)
    poses = poses_of(*[lap] * 24)
    records = records_of(poses, ROOM[:5], beams=120)
    slam, sizes = graph_slam(), []
    for part in np.array_split(np.arange(len(records)), 3):
        estimates = feed(slam, [records[index] for index in part])
        graph = slam.graph_mapper.graph()
        sizes.append((len(graph), len(graph.edges)))
    assert sizes[2][0] <= sizes[0][0] + 2 < 100
    assert sizes[2][1] <= sizes[0][1] + 6
    assert math.dist(estimates[-1].pose[:2], poses[-1][:2]) < 0.05
    assert worst_errors(slam.mapper.path().poses, poses)[0] < 0.05


def test_beyond_the_keyframe_limit_scans_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(keyframes, "MAX_KEYFRAMES", 10)
    slam = graph_mapped(records_of())
    counts = slam.health.input("/scan")
    assert counts.used + counts.dropped["map_limit"] == len(TOUR) > counts.used > 30
    assert "10 keyframes" in slam.health.notices["map_limit"].message


def test_fixes_make_the_map_east_north_up_despite_wild_ones():
    records = with_fixes(ring_records(), LAP_AND_SIDE, PLACING)
    fixes = [reading for topic, _, reading in records if topic == "/fix"]
    for fix in fixes[3::15]:
        fix.latitude += 0.001
    fixes[10].status, fixes[11].latitude, fixes[12].stamp = -1, math.nan, 10**18
    slam = graph_mapped(records, gps_topic="/fix", datum=DATUM)
    truth = [compose(PLACING, pose) for pose in LAP_AND_SIDE]
    assert worst_errors(slam.mapper.path().poses, truth)[0] < 0.2
    counts = slam.health.input("/fix")
    assert counts.used + counts.dropped.total() == counts.received == len(fixes)
    assert (counts.dropped["no_fix"], counts.dropped["no_scan"]) == (2, 1)
    assert slam.health.values["datum_latitude"] == DATUM[0]
    with pytest.raises(SettingsError, match="datum"):
        graph_slam(slam.graph_mapper.graph(), gps_topic="/fix", datum=(48.0, 8.0, 400.0))


def test_fixes_hold_the_path_where_the_scanner_sees_nothing():
    poses = LAP[:290]
    records = with_fixes(ring_records(poses, blind=slice(40, None)), poses, PLACING)
    slam = graph_mapped(records, gps_topic="/fix", datum=DATUM, gps_correlation_time=0.0)
    truth = [compose(PLACING, pose) for pose in poses]
    assert worst_errors(slam.mapper.path().poses, truth)[0] < 0.5
    graph = slam.graph_mapper.graph()
    exported = optimize(graph.pose_graph())
    assert worst_errors(exported.graph.poses[:-1], graph.poses)[0] < 0.2


def test_fixes_from_one_spot_leave_the_map_where_it_is_and_say_so():
    poses = poses_of((80, 0.0, 0.1))
    records = with_fixes(ring_records(poses), poses, PLACING, noise=3.0)
    slam = graph_mapped(records, gps_topic="/fix")
    assert worst_errors(slam.mapper.path().poses, poses)[0] < 0.05
    assert "not_georeferenced" in slam.health.notices


def test_the_optimiser_in_a_child_process_gives_the_same_and_survives_its_death(ring):
    records, slam = ring_records(), graph_slam(live=True)
    feed(slam, records[:200])
    smoother = slam.graph_mapper._backend._smoother
    smoother.child.kill()
    feed(slam, records[200:])
    slam.finish()
    assert not slam.health.notices["optimiser"].active
    assert worst_errors(slam.mapper.path().poses, ring.mapper.path().poses)[0] < 0.02
    child = smoother.child
    del smoother
    slam.reset()
    assert child.poll() is not None


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"method": "fastslam", "graph.load": "graph.npz"}, "need method 'graph'"),
        ({"graph.datum": DATUM}, "gps_topic"),
        ({"graph.datum": (91.0, 0.0, 0.0), "graph.gps_topic": "fix"}, "no place on Earth"),
        ({"graph.initial_pose": (0.0, 0.0, 0.0)}, "graph.load"),
    ],
)
def test_contradictory_settings_are_refused(wrong, named):
    with pytest.raises(SettingsError, match=named):
        SlamSettings.from_parameters({"method": "graph"} | wrong)
