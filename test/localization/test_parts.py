from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt
from scipy.stats import chi2, norm
from support.flat import flat_map, scan_at

from estimation_nodes.lidar.intake import BodyScan, split_scan
from estimation_nodes.localization.clusters import kld_count, summarize
from estimation_nodes.localization.field import FAR, LEVEL, distance_field
from estimation_nodes.localization.sensor import SensorModel
from estimation_nodes.localization.settings import LaserSettings
from estimation_nodes.readings import GridMap

POSE = (3.0, 2.0, 0.3)


def body_scan():
    points, misses = split_scan(scan_at(POSE, 0, (0.0,) * 6, beams=60), np.eye(4))
    return BodyScan("scan", 0, "laser", POSE, (0.0, 0.0), points, misses, 20.0)


def test_the_tiled_field_equals_the_whole_distance_transform():
    cells = np.where(np.random.default_rng(0).random((60, 2300)) < 2e-4, 100, 0).astype(np.int8)
    field = distance_field(GridMap(0, "map", 0.05, (0.0, 0.0, 0.0), cells))
    exact = np.minimum(0.05 * distance_transform_edt(cells == 0), FAR * LEVEL)
    np.testing.assert_allclose(field.levels * LEVEL, exact, atol=LEVEL)


def test_the_heaviest_mode_is_averaged_across_the_seam_of_angles():
    rng = np.random.default_rng(0)
    heavy, light = rng.normal((0, 0, np.pi), 0.1, (3000, 3)), rng.normal((5, 0, 0), 0.1, (7000, 3))
    heavy[:, 2] = (heavy[:, 2] + np.pi) % (2 * np.pi) - np.pi
    belief = summarize(np.vstack([light, heavy]), np.repeat([0.3 / 7000, 0.7 / 3000], [7000, 3000]))
    assert np.abs(belief.mean) == pytest.approx((0, 0, np.pi), abs=0.01)
    assert belief.weight == pytest.approx(0.7, abs=0.001)
    np.testing.assert_allclose(belief.covariance, 0.01 * np.eye(3), atol=0.001)
    assert belief.others[0, 0] == pytest.approx(0.3 * 25, rel=0.01)


def test_the_kld_bound_is_the_chi_square_quantile():
    count = kld_count(np.full(50, 0.02), 100_000, 0.05, norm.ppf(0.99))
    assert count == pytest.approx(chi2.ppf(0.99, 49) / 0.1, rel=0.005)


@pytest.mark.parametrize("model", ["likelihood_field", "beam"])
def test_each_model_peaks_at_the_true_pose(model):
    sensor = SensorModel(distance_field(flat_map(0.4)), LaserSettings(laser_model_type=model))
    poses = POSE + np.vstack([np.zeros(3), 0.2 * np.eye(3), -0.2 * np.eye(3), [1e12, 0, 0]])
    scores = sensor.log_likelihoods(poses, body_scan())
    assert scores[0] > scores[1:].max() + 0.5


def test_beam_skipping_leaves_out_what_no_particle_explains():
    scan, field = body_scan(), distance_field(flat_map())
    blocked = replace(scan, points=np.vstack([scan.points[:50], np.full((10, 2), 0.2)]))
    plain = LaserSettings(laser_model_type="likelihood_field_prob")
    poses = np.array([POSE])
    skipping = SensorModel(field, replace(plain, do_beamskip=True)).log_likelihoods(poses, blocked)
    sensor = SensorModel(field, plain)
    assert skipping == sensor.log_likelihoods(poses, replace(scan, points=scan.points[:50]))
    assert skipping > sensor.log_likelihoods(poses, blocked)
