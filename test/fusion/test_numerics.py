"""The filter is a Kalman filter, is as sure as it should be, and stays finite."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import chdtri
from support.fusion_drive import (
    ROVER,
    WHEELS,
    Drive,
    at,
    config,
    diagonal,
    feed,
    imu,
    in_order,
    make,
    notices,
    planar,
    pose,
    replayed,
    twist,
)

from estimation_nodes.readings import Pose, Twist

both_filters = pytest.mark.parametrize("kind", ["ekf", "ukf"])
POSES = {"pose0": "pose", "pose0_config": config("x y z roll pitch yaw")}
TWISTS = {"twist0": "twist", "twist0_config": config("vx vy vz vroll vpitch vyaw")}


def assert_sound(estimate):
    assert np.isfinite([*estimate.pose, *estimate.twist]).all()
    for flat in (estimate.pose_covariance, estimate.twist_covariance):
        matrix = flat.reshape(6, 6)
        assert np.array_equal(matrix, matrix.T)
        scale = np.sqrt(np.diag(matrix))
        assert np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > 0.0


@pytest.fixture(scope="module")
def model_runs():
    """50 runs of 100 steps whose motion and noise follow the plain model."""
    random, runs, dt = np.random.default_rng(3), 50, 0.05
    densities = np.repeat([0.01, 0.002, 0.02, 0.01, 0.02], 3)
    place, turn = np.zeros((runs, 3)), Rotation.identity(runs)
    velocity, rate, acceleration = np.zeros((3, runs, 3))
    velocity[:, 0], rate[:, 2] = 1.0, 0.4
    steps = []
    for _ in range(100):
        noise = 0.1 * random.normal(size=(4, runs, 3))
        seen_pose = np.hstack(
            [place + noise[0], (Rotation.from_rotvec(noise[1] / 2) * turn).as_quat()]
        )
        twists = np.hstack([velocity, rate])
        steps.append((place, turn, twists, seen_pose, twists + np.hstack(noise[2:])))
        kicks = np.split(np.sqrt(densities * dt) * random.normal(size=(runs, 15)), 5, axis=1)
        half = Rotation.from_rotvec(0.5 * dt * rate)
        place = place + (turn * half).apply(dt * (velocity + 0.5 * dt * acceleration)) + kicks[0]
        turn = Rotation.from_rotvec(kicks[1]) * turn * half * half
        velocity = velocity + dt * acceleration + kicks[2]
        rate, acceleration = rate + kicks[3], acceleration + kicks[4]
    return densities, dt, steps


@both_filters
def test_nees_lies_inside_its_chi_square_bounds(kind, model_runs):
    densities, dt, steps = model_runs
    noise = {"process_noise_covariance": densities.tolist()}
    start = {"initial_estimate_covariance": [1.0] * 12 + [1e-9] * 3}
    pose_noise = np.diag([0.01] * 3 + [0.0025] * 3).ravel()
    filters = [make(POSES | TWISTS | noise | start, filter_type=kind) for _ in range(50)]
    means = []
    for step, (place, turn, twists, seen_pose, seen_twist) in enumerate(steps):
        estimates = []
        for fusion, one_pose, one_twist in zip(filters, seen_pose, seen_twist, strict=True):
            fusion.add("pose", Pose(at(step * dt), "odom", tuple(one_pose), pose_noise))
            fusion.add("twist", Twist(at(step * dt), "", tuple(one_twist), diagonal(0.01)))
            estimates.append(fusion.estimate())
        poses = np.array([each.pose for each in estimates])
        angles = (turn * Rotation.from_quat(poses[:, 3:]).inv()).as_rotvec()
        errors = np.hstack([place - poses[:, :3], angles, twists - [e.twist for e in estimates]])
        covariances = np.array([fusion.covariance[:12, :12] for fusion in filters])
        means.append(
            np.mean(np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], 1))
        )
    low, high = chdtri(50 * 12, [0.975, 0.025]) / 50
    assert np.mean((low < np.array(means)) & (np.array(means) < high)) >= 0.9


@both_filters
def test_a_linear_problem_gives_the_kalman_filter_with_full_process_noise(kind):
    random, line = np.random.default_rng(0), np.ix_([0, 6, 12], [0, 6, 12])
    root, Q, start = random.normal(size=(3, 3)), np.zeros((15, 15)), np.zeros(15)
    Q[line], start[[0, 6, 12]] = root @ root.T, 1.0
    fusion = make(
        {"pose0": "pose", "pose0_config": config("x"), "filter_type": kind},
        process_noise_covariance=Q.ravel().tolist(),
        initial_estimate_covariance=start.tolist(),
    )
    fusion.add("pose", pose(0.0, variance=0.04))
    x, P = np.zeros(3), np.diag([0.04, 1.0, 1.0])
    F = np.array([[1.0, 0.1, 0.005], [0.0, 1.0, 0.1], [0.0, 0.0, 1.0]])
    for step, z in enumerate(np.cumsum(random.normal(size=40)).tolist(), start=1):
        fusion.add("pose", pose(0.1 * step, z, variance=0.04))
        x, P = F @ x, F @ P @ F.T + 0.1 * Q[line]
        gain = P[:, 0] / (P[0, 0] + 0.04)
        x, P = x + gain * (z - x[0]), P - np.outer(gain, P[0])
    assert (fusion.estimate().pose[0], fusion.estimate().twist[0]) == pytest.approx(x[:2], abs=1e-6)
    assert fusion.covariance[line] == pytest.approx(P, abs=1e-6)


@both_filters
def test_a_loop_through_ninety_degrees_of_pitch(kind):
    fusion = make(
        {"imu0": "imu", "imu0_config": config("roll pitch yaw vroll vpitch vyaw")}, filter_type=kind
    )
    for step in range(301):
        turn = Rotation.from_euler("yz", (step * math.pi / 150, 0.5))
        fusion.add("imu", imu(step * 0.02, turn.as_quat(), (0.0, math.pi / 3, 0.0)))
        assert (Rotation.from_quat(fusion.estimate().pose[3:]) * turn.inv()).magnitude() < 1e-3
        assert_sound(fusion.estimate())


@both_filters
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_pause_zero_steps_and_an_hour_without_heading(kind, adaptive):
    speeds = {"twist0": "twist", "twist0_config": config("vx vy"), "two_d_mode": True}
    fusion = make(
        speeds, twist1="twist", twist1_config=config("vx"), filter_type=kind, adaptive=adaptive
    )
    times = [*np.arange(0.0, 10.0, 0.1), *range(70, 3670)]
    feed(fusion, (("twist", twist(time, 1.0, variance=1e-8)) for time in times))
    assert_sound(fusion.estimate())
    assert fusion.health.inputs["twist"].used == 2 * len(times)
    assert planar(fusion)[0] == pytest.approx(3610.0, rel=0.02)


@both_filters
@pytest.mark.parametrize("adaptive", [False, True])
def test_fuzzed_readings_never_reach_the_state(kind, adaptive):
    random, drive = np.random.default_rng(5), Drive(30.0, rate=0.1)
    poison = [math.nan, math.inf, -math.inf, 1e300, -1e300, 1e-300, 0.0, -1.0, 1e7, -3e3]
    everything = {"odom0_config": [True] * 15, "imu0_config": [True] * 15} if not adaptive else {}
    fusion = make(ROVER | everything, two_d_mode=False, filter_type=kind, adaptive=adaptive)
    readings = in_order(drive.wheels(), drive.imu(compass=0.0, force_bias=0.0), drive.fixes(5))
    for topic, reading in readings:
        for name in reading.__slots__:
            value = getattr(reading, name)
            if isinstance(value, int | str) or random.random() > 0.1:
                continue
            spoiled = np.array(value, dtype=float).reshape(-1)
            spoiled[random.integers(len(spoiled), size=2)] = random.choice(poison)
            kinds = {tuple: tuple(spoiled.tolist()), float: float(spoiled[0])}
            setattr(reading, name, kinds.get(type(value), spoiled))
        fusion.add(topic, reading)
        estimate = fusion.estimate()
        assert estimate is None or np.isfinite([*estimate.pose, *estimate.pose_covariance]).all()
    fusion.finish()
    for counts in fusion.health.inputs.values():
        assert counts.used + counts.dropped.total() == counts.received
    assert "imu0" in notices(fusion)["partly_finite:imu0"]


def test_a_reading_of_nans_is_counted_and_changes_nothing():
    fusion = feed(make(TWISTS), [("twist", twist(0.0, 1.0))])
    spoiled = Twist(at(0.1), "", (math.nan,) * 6, diagonal(0.01))
    expected = fusion.estimate(at(0.1)).pose
    assert feed(fusion, [("twist", spoiled)]).estimate().pose == expected
    assert fusion.health.inputs["twist"].dropped["not_finite"] == 1
    assert "'twist'" in notices(fusion)["not_finite:twist"]


def test_zero_covariance_is_unknown_and_can_be_overridden():
    readings = [("pose", pose(0.0, variance=0.0))]
    fusion = feed(make(POSES), readings)
    assert fusion.estimate().pose_covariance[0] == pytest.approx(0.1**2)
    assert fusion.health.notices["zero_covariance:pose0"].times_raised == 1
    fusion = feed(make(POSES, pose0_variances=[4.0] * 15), readings)
    assert fusion.estimate().pose_covariance[0] == pytest.approx(4.0, rel=1e-4)
    assert "zero_covariance:pose0" not in notices(fusion)


@pytest.mark.parametrize("hertz", [5, 20, 100])
def test_a_differential_velocity_has_its_true_variance(hertz):
    """With a huge process noise the filter's velocity and variance are those of the reading."""
    random = np.random.default_rng(hertz)
    base = {"pose0": "pose", "pose0_config": config("x"), "pose0_differential": True}
    base |= {"process_noise_covariance": [0.0] * 6 + [1e7] + [0.0] * 8}
    fusion, legacy, squares = make(base, legacy_differential_covariance=False), make(base), []
    for step in range(600):
        reading = pose(step / hertz, step / hertz + 0.01 * random.normal(), variance=1e-4)
        for each in (fusion, legacy):
            each.add("pose", reading)
        if estimate := fusion.estimate():
            squares.append((estimate.twist[0] - 1.0) ** 2 / estimate.twist_covariance[0])
    assert 0.8 < np.mean(squares) < 1.2
    assert legacy.estimate().twist_covariance[0] == pytest.approx(2e-4 / hertz, rel=1e-3)


@pytest.mark.parametrize("density, key", [(1e-7, "inconsistent"), (1e3, "cautious")])
def test_lasting_inconsistency_is_flagged_in_either_direction(density, key):
    drive = Drive(30.0, rate=lambda time: np.sin(time))
    wheels = {"odom0": "odom", "odom0_config": config("vx vy vyaw"), "two_d_mode": True}
    fusion, _ = replayed(wheels, drive.wheels(), process_noise_covariance=[density] * 15)
    assert f"{key}:odom0:velocity" in notices(fusion)
    assert (fusion.health.inputs["odom"].values["nis"] > 1.0) == (key == "inconsistent")


def test_understated_noise_is_learned():
    drive = Drive(60.0, rate=0.1)
    fusion, _ = replayed(WHEELS, drive.wheels(50, noise=0.2, stated=1e-4))
    values = fusion.health.inputs["odom"].values
    assert 200 < values["noise_factor_velocity"] < 800  # Truly 400.
    assert "understated:odom0:velocity" in notices(fusion)
