import math

import numpy as np
import pyproj
import pytest

from estimation_nodes.errors import ArgumentError, TransformError
from estimation_nodes.fusion.navsat import NavsatTransform
from estimation_nodes.fusion.navsat_settings import NavsatSettings
from estimation_nodes.geometry.geodesy import LocalTangentPlane, UtmZone
from estimation_nodes.geometry.se3 import euler_to_pose, planar_to_pose, pose_to_matrix
from estimation_nodes.readings import SECOND, GpsFix, Imu, Odometry

HOME = (55.9, -5.5, 80.0)  # Far from its zone's middle, so that grid north is 2 degrees off.
PROJECTIONS = pytest.mark.parametrize("use_local_cartesian", [False, True])


def odometry(planar=(0, 0, 0), second=1, speed=0.0):
    twist = (speed, 0, 0, 0, 0, 0)
    return Odometry(
        second * SECOND,
        "map",
        "base",
        planar_to_pose(planar),
        np.eye(6).ravel(),
        twist,
        np.zeros(36),
    )


def fix(place, second=1, frame="base", status=0):
    return GpsFix(second * SECOND, frame, *place, np.diag([1.0, 4.0, 9.0]).ravel(), status)


def imu(yaw, frame="base", roll=0.0):
    zeros = np.zeros(9)
    return Imu(
        SECOND,
        frame,
        euler_to_pose(0, 0, 0, roll, 0, yaw)[3:],
        zeros,
        (0, 0, 0),
        zeros,
        (0, 0, 0),
        zeros,
    )


def anchored(place=HOME, heading=0.0, **settings):
    navsat = NavsatTransform(NavsatSettings(**settings))
    for reading in (odometry(), imu(heading), fix(place)):
        outputs = navsat.add("in", reading)
    return navsat, outputs


def away(east, north, place=HOME):
    return LocalTangentPlane(*place).to_geodetic(east, north, 0.0)


@PROJECTIONS
def test_heading_offsets_and_convergence_turn_the_fixes(use_local_cartesian):
    navsat, _ = anchored(
        heading=0.2,
        magnetic_declination_radians=0.3,
        yaw_offset=math.pi / 2 - 0.5,
        use_local_cartesian=use_local_cartesian,
    )
    ((topic, converted),) = navsat.add("gps/fix", fix(away(0, 100), 2))
    assert (topic, converted.frame, converted.child_frame, converted.stamp) == (
        "odometry/gps",
        "map",
        "",
        2 * SECOND,
    )
    assert converted.pose[:3] == pytest.approx((100, 0, 0), abs=0.02)
    assert converted.pose_covariance[[0, 7, 14]] == pytest.approx([4, 1, 9])


def test_mounts_of_imu_and_antenna_are_removed():
    navsat = NavsatTransform(NavsatSettings(use_local_cartesian=True))
    navsat.transforms.add("base", "gps", planar_to_pose((1, 0, 0)))
    navsat.transforms.add("base", "imu", euler_to_pose(0, 0, 0, math.pi, 0, 1.0))
    for reading in (odometry((5, 5, 0)), imu(1.0, "imu", math.pi), fix(HOME, frame="gps")):
        navsat.add("in", reading)
    navsat.add("in", odometry((5, 5, math.pi / 2), 2))
    ((_, converted),) = navsat.add("in", fix(away(-1, 1), 2, "gps"))
    assert converted.pose[:2] == pytest.approx((5, 5), abs=1e-6)


@PROJECTIONS
@pytest.mark.parametrize(
    "place", [(47.0, 5.9999, 0.0), (-0.0001, 20.0, 0.0), (10.0, 179.9999, 0.0)]
)
def test_no_jump_at_a_zone_edge_the_equator_or_the_date_line(place, use_local_cartesian):
    navsat, _ = anchored(place, use_local_cartesian=use_local_cartesian)
    track = np.array([navsat.to_world(away(step, step, place)) for step in np.arange(0, 30, 0.1)])
    assert np.abs(np.diff(track, axis=0) - (0.1, 0.1, 0)).max() < 1e-3


@PROJECTIONS
def test_the_conversions_invert_each_other(use_local_cartesian):
    navsat, _ = anchored(heading=1.0, use_local_cartesian=use_local_cartesian)
    for point in np.random.default_rng(0).uniform(-1, 1, (20, 3)) * (7000, 7000, 100):
        assert navsat.to_world(navsat.to_geodetic(point)) == pytest.approx(point, abs=1e-4)


def test_nothing_is_converted_before_the_datum():
    navsat, outputs = anchored(wait_for_datum=True)
    assert outputs == [] and navsat.health.input("in").dropped == {"no_datum_yet": 1}
    with pytest.raises(TransformError, match="no anchor yet"):
        navsat.to_world(HOME)
    navsat.set_datum(HOME, math.pi / 2)
    ((topic, filtered),) = navsat.add("in", odometry((10, 0, 0), 2))
    assert (topic, filtered.frame, filtered.status, filtered.covariance_type) == (
        "gps/filtered",
        "base",
        2,
        3,
    )
    assert (filtered.latitude, filtered.longitude) == pytest.approx(away(0, 10)[:2], abs=1e-7)


@pytest.mark.parametrize("as_parent", [False, True])
def test_the_utm_transform_is_that_of_the_standard_grid(as_parent):
    parameters = {
        "broadcast_utm_transform": True,
        "broadcast_utm_transform_as_parent_frame_": as_parent,
    }
    _, ((topic, static), _) = anchored(**NavsatSettings.from_parameters(parameters).to_parameters())
    (edge,) = static.transforms
    assert (topic, (edge.frame, edge.child_frame)[:: -1 if as_parent else 1]) == (
        "/tf_static",
        ("map", "utm"),
    )
    matrix = pose_to_matrix(edge.pose) if as_parent else np.linalg.inv(pose_to_matrix(edge.pose))
    grid = pyproj.Transformer.from_crs(4326, 32630).transform(*HOME[:2])
    assert matrix[:3, 3] == pytest.approx((*grid, 80), abs=1e-3)


def test_bad_and_early_fixes_are_counted_and_a_reset_anchors_anew():
    navsat, _ = anchored(delay=3.0, zero_altitude=True)
    for bad in (fix(HOME, 5, status=-1), fix((math.nan, 0, 0), 5), fix((1, 1, math.nan), 5)):
        assert navsat.add("in", bad) == []
    assert navsat.health.input("in").dropped == {"start_delay": 1, "no_fix": 1, "not_finite": 2}
    assert navsat.add("in", fix(HOME, 5))
    assert navsat.to_world((*HOME[:2], 500.0))[2] == 0
    navsat.reset()
    assert not navsat.is_anchored


def test_a_receiver_with_a_clock_of_its_own_still_anchors():
    navsat = NavsatTransform(NavsatSettings(delay=3.0, use_odometry_yaw=True))
    for second, is_anchored in ((1000, False), (1004, True)):
        navsat.add("in", odometry(second=second))
        navsat.add("in", fix(HOME, second=0))
        assert navsat.is_anchored == is_anchored


def test_a_new_zone_does_not_take_the_heading_of_the_first_anchor():
    navsat, _ = anchored()
    navsat.set_zone("29U")
    for reading in (odometry((0, 0, 1.0), 2), fix(HOME, 2), imu(1.0), fix(HOME, 3)):
        navsat.add("in", reading)
    assert navsat.to_world(away(100, 0))[:2] == pytest.approx((100, 0), abs=0.1)


def test_a_wrong_heading_is_reported_with_its_cure():
    navsat, _ = anchored(yaw_offset=0.1, heading=-0.1)
    for second in range(2, 80):
        navsat.add("in", odometry(second=second, speed=1.0))
        navsat.add("in", fix(away(second * math.cos(0.5), second * math.sin(0.5)), second))
    assert "yaw_offset: 0.600" in navsat.health.notices["course"].message


def test_zones():
    assert [UtmZone.at(*place).number for place in ((60, 4), (78, 10), (0, 180), (-33, 151))] == [
        32,
        33,
        1,
        56,
    ]
    assert not UtmZone.named("56H").is_north
    with pytest.raises(ArgumentError, match="no UTM zone"):
        UtmZone.named("61U")
