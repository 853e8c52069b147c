"""`fuse` with a filter and navsat_transform in one parameter file."""

import numpy as np
import pytest

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.parameters import write_parameters
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import IDENTITY_POSE
from estimation_nodes.readings import SECOND, GpsFix, Odometry

DATUM = (47.0, 8.0, 400.0)


def northward_from(east, north):
    plane, noise = LocalTangentPlane(*DATUM), 0.01 * np.eye(6).ravel()
    for step in range(101):
        stamp, twist = 100 * SECOND + step * SECOND // 10, (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        place = plane.to_geodetic(east, north + step / 10, 0.0)
        yield (
            "/odom",
            stamp,
            Odometry(stamp, "odom", "base_link", IDENTITY_POSE, noise, twist, noise),
        )
        yield "/gps/fix", stamp, GpsFix(stamp, "base_link", *place, 0.25 * np.eye(3).ravel())


def test_with_a_datum_the_path_is_east_north_up_about_it(run, tmp_path):
    bag, config, out = tmp_path / "bag", tmp_path / "chain.yaml", tmp_path / "out"
    write_bag(bag, list(northward_from(30.0, -20.0)))
    fused = {
        "world_frame": "map",
        "two_d_mode": True,
        "odom0": "odom",
        "odom0_config": [index in (6, 7, 11) for index in range(15)],
        "odom1": "odometry/gps",
        "odom1_config": [index < 2 for index in range(15)],
    }
    navsat = {"use_odometry_yaw": True, "yaw_offset": np.pi / 2}
    write_parameters(config, {"ekf_filter_node": fused, "navsat_transform": navsat})
    status, text = run(
        "fuse", bag, "--config", config, "--out", out, "--datum", *DATUM, "--no-report"
    )
    assert status == 0, text
    path = read_trajectory(out)
    assert path.positions[-1] == pytest.approx((30, -10, 0), abs=0.2)
    assert path.yaws[-1] == pytest.approx(np.pi / 2, abs=0.02)
