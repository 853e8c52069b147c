from datetime import datetime

import numpy as np
import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.track_files import TrackTable, read_tracks
from estimation_nodes.offline.track_metrics import score_tracks


def table_of(rows):
    times, ids, x, y, *visible = np.array(rows, float).T
    stamps, positions = np.round(times * 1e9).astype(int), np.column_stack([x, y])
    return TrackTable.sorted(
        stamps, ids.astype(int), positions, visible[0] > 0 if visible else None
    )


def messy_scene(seed):
    random, truth, tracks = np.random.default_rng(seed), [], []
    places, names = random.uniform(0, 4, (6, 2)), np.arange(6)
    for frame in range(40):
        places += random.normal(0, 0.2, places.shape)
        if frame % 7 == 6:
            names = np.roll(names, 1) + 10 * (frame == 20)
        for target, place in enumerate(places):
            if random.random() < 0.9 and frame != 5:
                truth.append((frame, target, *place))
            if random.random() < 0.8 and frame != 9:
                tracks.append((frame, names[target], *(place + random.normal(0, 0.4, 2))))
    return table_of(tracks), table_of(truth)


@pytest.mark.parametrize("seed", range(3))
def test_mota_idf1_and_switches_equal_motmetrics(seed):
    import motmetrics

    tracks, truth = messy_scene(seed)
    accumulator = motmetrics.MOTAccumulator(auto_id=True)
    for stamp in np.union1d(tracks.stamps, truth.stamps):
        own, true = tracks.stamps == stamp, truth.stamps == stamp
        gaps = np.linalg.norm(truth.positions[true, None] - tracks.positions[own], axis=2)
        accumulator.update(truth.ids[true], tracks.ids[own], np.where(gaps > 1.0, np.nan, gaps))
    names = {"mota": "mota", "idf1": "idf1", "motp": "motp", "id_switches": "num_switches"}
    theirs = motmetrics.metrics.create().compute(accumulator, metrics=list(names.values()))
    ours = score_tracks(tracks, truth).metrics
    assert ours["id_switches"] > 10
    for name, their_name in names.items():
        assert ours[name] == pytest.approx(theirs[their_name].iloc[0], abs=1e-12)


@pytest.mark.parametrize(("cutoff", "order"), [(1.0, 1.0), (2.0, 2.0)])
def test_ospa_and_gospa_equal_stone_soup(cutoff, order):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
    from stonesoup.types.state import State

    tracks, truth = messy_scene(0)
    ospa, gospa, now = [], [], datetime(2000, 1, 1)
    for stamp in np.union1d(tracks.stamps, truth.stamps):
        sets = [
            [State(x, now) for x in each.positions[each.stamps == stamp]]
            for each in (tracks, truth)
        ]
        ospa.append(OSPAMetric(c=cutoff, p=order).compute_OSPA_distance(*sets).value)
        gospa.append(
            GOSPAMetric(c=cutoff, p=order).compute_gospa_metric(*sets)[0].value["distance"]
        )
    ours = score_tracks(tracks, truth, cutoff, order).metrics
    assert (ours["ospa"], ours["gospa"]) == pytest.approx((np.mean(ospa), np.mean(gospa)))


@pytest.mark.parametrize(("period", "offset"), [(0.02, 0.0), (0.1, 0.03), (0.5, 0.0)])
def test_truth_at_other_times_is_interpolated(period, offset):
    truth = table_of([(t, 1, 5 * t, 0) for t in np.arange(0, 10, period) + offset])
    tracks = table_of([(t, 7, 5 * t, 0.1) for t in np.arange(100) / 10 if not 4 <= t < 6])
    metrics = score_tracks(tracks, truth).metrics
    assert metrics["mota"] == pytest.approx(0.8, abs=0.02)
    assert metrics["motp"] == pytest.approx(0.1, abs=0.01)


def test_hidden_truth_is_neither_missed_nor_false():
    truth = table_of([(0, 1, 0, 0, 1), (0, 2, 5, 0, 0), (0, 3, 9, 0, 0)])
    metrics = score_tracks(table_of([(0, 1, 0, 0), (0, 2, 5, 0)]), truth).metrics
    assert (metrics["mota"], metrics["objects"]) == (1.0, 1)


def test_tables_of_other_times_are_refused():
    with pytest.raises(InputError, match="share no time"):
        score_tracks(table_of([(1e9, 1, 0, 0)]), table_of([(0, 1, 0, 0)]))


def test_a_file_without_tracks_misses_everything(tmp_path):
    (tmp_path / "tracks.csv").write_text("time,id,x,y,vx,vy\n")
    assert score_tracks(read_tracks(tmp_path), table_of([(0, 1, 0, 0)])).metrics["mota"] == 0.0


@pytest.mark.parametrize(
    ("row", "cause"), [("0.0,1,3,4", "same time and id"), ("0.1,2,nan,4", "finite")]
)
def test_faulty_rows_are_named(tmp_path, row, cause):
    (tmp_path / "truth.csv").write_text(f"time,id,x,y\n0.0,1,1,2\n0.05,,,\n{row}\n")
    with pytest.raises(InputError, match=f"line 4.*{cause}"):
        read_tracks(tmp_path / "truth.csv")
