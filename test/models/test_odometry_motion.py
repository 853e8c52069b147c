import numpy as np
import pytest

from estimation_nodes.geometry.se2 import compose
from estimation_nodes.models.odometry_motion import sample_differential, sample_omnidirectional

MODELS = [sample_differential, sample_omnidirectional]


def sampled(model, step, alphas, start=(0.0, 0.0, 0.0)):
    poses = np.tile(start, (20_000, 1))
    model(poses, step, alphas, np.random.default_rng(0).standard_normal(poses.shape))
    return poses


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "step",
    [(-0.002, 0.0003, 0.2), (-0.5, 0.1, -0.4), (0.0, 0.0, 3.0), (0.0, 0.3, 0.0), (0.0, 0.0, 0.0)],
)
def test_without_noise_any_step_is_reproduced(model, step):
    start = (1.0, -2.0, 2.5)
    np.testing.assert_allclose(
        sampled(model, step, (0.0,) * 5, start)[0], compose(start, step), atol=1e-12
    )


@pytest.mark.parametrize("model", MODELS)
def test_reversing_is_as_certain_as_driving_forward(model):
    forward, backward = (sampled(model, (x, 0.0, 0.1), (0.05,) * 5) for x in (0.3, -0.3))
    np.testing.assert_allclose(backward.std(axis=0), forward.std(axis=0), rtol=0.03)
    assert backward[:, 0].mean() == pytest.approx(-0.3, abs=0.005)


def test_a_millimetre_sideways_is_no_quarter_turn():
    assert sampled(sample_differential, (0.0, 0.001, 0.0), (0.2,) * 5).std(axis=0).max() < 0.002


def test_alphas_are_variances_per_squared_motion():
    straight = sampled(sample_omnidirectional, (2.0, 0.0, 0.0), (0.0, 0.01, 0.04, 0.0, 0.09))
    np.testing.assert_allclose(straight.std(axis=0), [0.4, 0.6, 0.2], rtol=0.03)
    turning = sampled(sample_differential, (0.0, 0.0, 1.0), (0.04, 0.0, 0.0, 0.01, 0.0))
    np.testing.assert_allclose(turning.std(axis=0), [0.1, 0.0, 0.2], rtol=0.03)
