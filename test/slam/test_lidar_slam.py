"""What every mapping method must do."""

import math
import tracemalloc
from functools import partial

import numpy as np
import pytest
from support import drives
from support.drives import (
    CORRIDOR,
    ROOM,
    TOUR,
    cell_at,
    distances_to,
    occupied_points,
    poses_of,
    records_of,
    scans_in,
    wheels_of,
    worst_errors,
)

from estimation_nodes.errors import SettingsError
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.readings import SECOND, Scan
from estimation_nodes.slam.settings import SlamSettings


@pytest.fixture(params=["fastslam", "graph"])
def mapped(request):
    return partial(drives.mapped, method=request.param)


def assert_true_to_room(slam, truth=TOUR):
    position, heading = worst_errors(slam.mapper.path().poses, truth)
    assert position < 0.05
    assert heading < 0.015
    walls = occupied_points(slam.grid_map())
    assert len(walls) > 300
    assert np.quantile(distances_to(ROOM, walls), 0.99) < 0.075


def test_corrects_drifting_wheels_and_gives_every_scan_a_pose(mapped):
    records = records_of()
    slam = mapped(records)
    assert worst_errors(wheels_of(TOUR), TOUR)[0] > 0.5
    assert_true_to_room(slam)
    assert slam.mapper.path().stamps.tolist() == [scan.stamp for scan in scans_in(records)]
    grid = slam.grid_map()
    assert (cell_at(grid, 3.0, 0.0), cell_at(grid, 2.0, 1.6)) == (0, -1)
    assert not slam.health.notices


@pytest.mark.parametrize(
    "scanner",
    [
        {"mount": (0.1, 0.0, 0.2, math.pi, 0.0, 0.0)},
        {"angles": (2.0, -2.0)},
        {"mount": (0.3, -0.2, 0.2, 0.0, 0.0, -2.0), "angles": (0.0, 4.0)},
    ],
    ids=["upside down", "reversed increment", "off centre"],
)
def test_any_mount_gives_the_same_map(mapped, scanner):
    assert_true_to_room(mapped(records_of(**scanner)))


def test_varying_beam_counts_and_invalid_ranges_lose_no_scan(mapped):
    records = records_of(beams=lambda index: 228 + index * 7 % 25)
    for scan in scans_in(records):
        scan.ranges[::11], scan.ranges[1::17], scan.ranges[2::19] = np.nan, np.inf, 0.0
    slam = mapped(records)
    assert slam.health.input("/scan").used == len(TOUR)
    assert_true_to_room(slam)


def test_scan_with_a_header_of_zeros_is_dropped_and_counted(mapped):
    records = records_of()
    blank = ("/scan", 0, Scan(0, "", 0.0, 0.0, 0.0, 0.0, np.zeros(240, np.float32)))
    slam = mapped([blank, *records[:51], blank, *records[51:]])
    assert slam.health.input("/scan").dropped == {"empty_header": 2}
    assert_true_to_room(slam)


def test_scans_wait_for_late_transforms(mapped):
    records = sorted(
        records_of(), key=lambda record: record[1] + (record[0] == "/tf") * SECOND // 2
    )
    assert_true_to_room(mapped(records))


def test_lasting_offset_from_tf_is_reported_once_with_frames_and_size(mapped):
    records = records_of(TOUR[:30])
    for scan in scans_in(records):
        scan.stamp += 1000 * SECOND
    health = mapped(records).health
    assert health.input("/scan").dropped == {"no_transform": 30}
    (notice,) = health.notices.values()
    assert notice.times_raised == 1
    assert "1000.000 s after the newest transform 'odom' -> 'base_link'" in notice.message


def test_turn_on_the_spot_with_a_narrow_scanner_updates_map_and_pose(mapped):
    turn = poses_of((126, 0.0, 0.05))
    slam = mapped(records_of(turn, angles=(-0.5, 0.5), beams=120))
    position, heading = worst_errors(slam.mapper.path().poses, turn)
    assert position < 0.1
    assert heading < 0.05  # The wheels end 0.3 rad off.
    grid = slam.grid_map()
    assert [cell_at(grid, *at) for at in ((1, 0), (0, 1), (-1, 0), (0, -1))] == [0] * 4


@pytest.mark.parametrize("scanner", [{}, {"beams": 720, "noise": 0.02}, {"range_max": 30.0}])
def test_bare_corridor_follows_the_wheels_along_it_and_says_so(mapped, scanner):
    poses = poses_of((300, 0.05, 0.0))
    wheels = wheels_of(poses, lambda step: (step[0], 0.0, 0.02 * step[0]))
    slam = mapped(records_of(poses, CORRIDOR, wheels, **scanner))
    x, y, yaw = slam.mapper.path().poses[-1]
    assert x == pytest.approx(15.0, abs=0.25)
    assert abs(y) < 0.1
    assert abs(yaw) < 0.01
    assert slam.health.notices["unconstrained"].active


def test_open_space_follows_the_wheels_with_growing_doubt(mapped):
    slam = mapped(records_of(walls=ROOM[:0]))
    path = slam.mapper.path()
    assert max(worst_errors(path.poses, wheels_of(TOUR))) < 1e-6
    assert path.covariances[-1, 0, 0] > 4 * path.covariances[10, 0, 0] > 0
    assert slam.health.notices["unconstrained"].active


def test_dense_scans_work_in_bounded_memory(mapped):
    records = records_of(beams=4000)
    mapped(records[:40])  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        slam = mapped(records, particles=30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50 << 20
    assert_true_to_room(slam)


def test_wild_range_and_wild_odometry_do_not_stretch_the_map(mapped):
    wheels = wheels_of(TOUR)
    wheels[50] = (1e7, -1e7, 1.0)
    records = records_of(wheels=wheels, range_max=math.inf)
    for scan in scans_in(records):
        scan.ranges[100] = 900.0
    slam = mapped(records)
    assert max(slam.grid_map().cells.shape) < 400
    assert_true_to_room(slam)


def test_usable_range_clears_but_marks_nothing_beyond(mapped):
    records = records_of(TOUR[:1], beams=1000, range_max=6.0)
    plain, limited = (mapped(records, **more).grid_map() for more in ({}, {"maxUrange": 3.0}))
    assert (cell_at(plain, 2.5, 0.0), cell_at(limited, 2.5, 0.0)) == (-1, 0)  # No return ahead.
    assert (cell_at(plain, 0.0, 4.0), cell_at(limited, 0.0, 4.0)) == (0, -1)
    assert np.hypot(*occupied_points(limited).T).max() < 3.2


def test_throttled_scans_are_counted(mapped):
    counts = mapped(records_of(TOUR[:30]), throttle_scans=3).health.input("/scan")
    assert (counts.used, counts.dropped) == (10, {"throttled": 20})


def test_second_pass_after_a_reset_repeats_the_first(mapped):
    slam, passes = mapped([]), []
    for _ in range(2):
        slam.reset()
        passes.append(
            [each for topic, _, reading in records_of() for each in slam.add(topic, reading)]
        )
    assert [each.pose for each in passes[0]] == [each.pose for each in passes[1]]
    last = passes[1][-1]
    assert compose(last.correction, wheels_of(TOUR)[-1]) == pytest.approx(TOUR[-1], abs=0.05)


def test_all_of_gmappings_parameters_are_accepted():
    names = (
        "throttle_scans map_update_interval transform_publish_period tf_delay maxRange maxUrange "
        "particles resampleThreshold linearUpdate angularUpdate temporalUpdate srr srt str stt "
        "sigma kernelSize lstep astep iterations lsigma ogain lskip minimumScore llsamplerange "
        "llsamplestep lasamplerange lasamplestep xmin ymin xmax ymax delta occ_thresh"
    )
    frames = {"base_frame": "body", "odom_frame": "wheels", "map_frame": "world"}
    given = dict.fromkeys(names.split(), 1) | frames
    settings = SlamSettings.from_parameters(given)
    assert given.items() <= {entry.name: entry.value for entry in settings.entries()}.items()
    assert "lstep" in settings.without_effect()


@pytest.mark.parametrize(
    "wrong", [{"particles": 10**6}, {"delta": 0.0}, {"map_frame": "odom"}, {"map_file": "a.pgm"}]
)
def test_unusable_settings_are_refused_by_name(wrong):
    with pytest.raises(SettingsError, match=next(iter(wrong))):
        SlamSettings.from_parameters(wrong)
