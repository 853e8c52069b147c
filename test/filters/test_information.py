import numpy as np
import pytest
from filterpy import kalman as peer
from support.filter_cases import close, linear_case, same_estimates

from estimation_nodes import filters
from estimation_nodes.errors import ArgumentError


def test_it_equals_filterpy():
    (motion, sensor, x, P), zs, _ = linear_case(0, 3, 2)
    other = peer.InformationFilter(3, 2, compute_log_likelihood=False)
    other.x, other.P_inv, other.F, other.Q = x, np.linalg.inv(P), motion.F, motion.Q
    other.H, other.R_inv = sensor.H, np.linalg.inv(sensor.R)
    ours = filters.InformationFilter(motion, sensor, x, P)
    for z in zs:
        for one in (ours, other):
            one.predict()
            one.update(z)
        close(ours.x, other.x)
        close(ours.information[1], other.P_inv)


def test_from_no_information_it_is_the_limit_of_a_vague_prior():
    (motion, sensor, x, _), zs, us = linear_case(1, 3, 1)
    found = filters.InformationFilter(motion, sensor).run(zs, us)
    assert np.isnan(found.x[:2]).all()
    vague = filters.SquareRootKalmanFilter(motion, sensor, x, 1e9).run(zs, us)
    close(found.x[2:], vague.x[2:], 1e-5)
    smoothed = filters.InformationFilter(motion, sensor).smooth(zs, us)
    same_estimates(smoothed, filters.KalmanFilter(motion, sensor, x, 1e8).smooth(zs, us), 1e-4)


def test_many_sensors_add_up_to_weighted_least_squares():
    rng = np.random.default_rng(2)
    H, variances, zs = rng.normal(size=(9, 3)), rng.uniform(1, 4, 9), rng.normal(size=9)
    sensors = list(map(filters.LinearSensor, H, variances))
    one = filters.InformationFilter(filters.LinearMotion(np.eye(3), 0), sensors[0])
    one.fuse([*zs, None], [*sensors, sensors[0]])
    scales = np.sqrt(variances)
    close(one.x, np.linalg.lstsq(H / scales[:, None], zs / scales, rcond=None)[0])
    before = one.x
    with pytest.raises(ArgumentError, match="R must be positive definite"):
        one.fuse([1, 1], [sensors[0], filters.LinearSensor(H[0], 0)])
    close(one.x, before)
