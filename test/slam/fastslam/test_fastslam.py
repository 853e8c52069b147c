import numpy as np
import pytest
from support.drives import TOUR, mapped, poses_of, records_of, worst_errors

from estimation_nodes.slam.fastslam.lineage import Lineage
from estimation_nodes.slam.mapper import SAMPLE_SIZE

# Sharp weights, so that the short drive resamples.
RESAMPLING = {"ogain": 0.02, "particles": 12}


@pytest.mark.parametrize("overlap", [False, True])
def test_threads_do_not_change_the_result(overlap):
    one = mapped(records_of(), **RESAMPLING)
    three = mapped(records_of(), overlap, threads=3, **RESAMPLING)
    assert (one.mapper.series()[SAMPLE_SIZE][1] < 0.5).sum() >= 3
    assert np.array_equal(one.mapper.path().poses, three.mapper.path().poses)
    assert np.array_equal(one.mapper.path().covariances, three.mapper.path().covariances)
    assert np.array_equal(one.grid_map().cells, three.grid_map().cells)
    assert worst_errors(one.mapper.path().poses, TOUR)[0] < 0.1


def test_the_seed_changes_the_particles():
    first, second = (mapped(records_of(), seed=seed, **RESAMPLING) for seed in (1, 2))
    assert not np.array_equal(first.mapper.path().poses, second.mapper.path().poses)


def test_truth_lies_within_the_covariance():
    path = mapped(records_of(), particles=30).mapper.path()
    errors = (path.poses - TOUR)[:, :2]
    inverses = np.linalg.inv(path.covariances[:, :2, :2])
    assert np.mean(np.einsum("ni,nij,nj->n", errors, inverses, errors) < 5.99) > 0.95
    assert np.sqrt(path.covariances[:, 0, 0]).max() < 0.1


def test_at_rest_only_temporal_updates_happen():
    records = records_of(poses_of((50, 0.0, 0.0)))
    assert mapped(records).mapper.revision == 1
    assert mapped(records, temporalUpdate=1.0).mapper.revision == 6


def test_memory_limit_is_reported_and_poses_go_on():
    slam = mapped(records_of(), max_map_memory=1.0)
    assert "more than 1 MiB" in slam.health.notices["map_limit"].message
    assert worst_errors(slam.mapper.path().poses, TOUR)[0] < 0.1


def test_matches_below_the_minimum_score_neither_move_nor_weigh_particles():
    refused = mapped(records_of(), minimumScore=1e6, **RESAMPLING).mapper
    never_updated = mapped(
        records_of(), linearUpdate=99.0, angularUpdate=9.0, minimumScore=1e6
    ).mapper
    assert refused.path().poses == pytest.approx(never_updated.path().poses)
    assert refused.series()[SAMPLE_SIZE][1] == pytest.approx(1.0)


def test_path_follows_ancestors_through_pruning_and_blends_between_updates():
    random, lineage, histories = np.random.default_rng(0), Lineage(), [[]] * 4
    for update in range(600):
        parents = np.sort(random.integers(0, 4, 4))
        poses = np.column_stack([np.full(4, 2.0 * update), random.normal(size=4), np.zeros(4)])
        histories = [
            [*histories[parent], y] for parent, y in zip(parents, poses[:, 1], strict=True)
        ]
        lineage.add_update(len(lineage), poses, parents, np.eye(3))
        for scan in (2 * update, 2 * update + 1):
            lineage.add_scan(scan, (float(scan), 0.0, 0.0), float(scan))
    for particle, history in enumerate(histories):
        expected = np.interp(np.arange(1200), 2 * np.arange(600), history)
        assert lineage.path(particle).poses[:, 1] == pytest.approx(expected)
