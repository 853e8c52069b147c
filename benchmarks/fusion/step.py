"""One filter step, called from Python: predict 15 states, then update by a pose (6 rows)."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.harness import Row, best_seconds, duration, speed_row
from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.fusion import Fusion, FusionSettings
from estimation_nodes.fusion.assembly import assemble, first_memory
from estimation_nodes.fusion.compiling import whole
from estimation_nodes.fusion.correction import correct, linear_model
from estimation_nodes.fusion.prediction import predict
from estimation_nodes.models.body_sensors import OBSERVATION
from estimation_nodes.readings import Pose

DT, STEPS = 0.02, 200
POSE = (0.1, 0.2, 0.0, 0.0, 0.0, math.sin(0.1), math.cos(0.1))


@whole
def _step(model: AnyArray, status: AnyArray, seen: AnyArray, x: FloatArray, P: FloatArray) -> int:
    """The estimator's own prediction and correction, without its queue, counts and output."""
    linear = np.zeros((2, 15, 15))
    predict(model[0], status[0], x, P, DT, linear[0], linear[1])
    observed = linear_model(model[0], status[0], seen[0], 63, x, P)
    return correct(status[0], x, P, observed, math.inf, False)[0]


def _settings(kind: str) -> FusionSettings:
    config = [True] * 6 + [False] * 9
    return FusionSettings.from_parameters(
        {"filter_type": kind, "pose0": "pose", "pose0_config": config}
    )


def _our_steps(kind: str) -> Callable[[], None]:
    assembly = assemble(_settings(kind))
    memory, seen = first_memory(_settings(kind), assembly), np.zeros(1, OBSERVATION)
    seen["value"], seen["noise"] = POSE, 0.01 * np.eye(6)
    seen["axes"], seen["level"], memory.status["informed"] = (0, 0, 0, 1), (1, 0), math.inf
    model, status, x, P = assembly.model, memory.status, memory.x, memory.P

    def steps() -> None:
        for _ in range(STEPS):
            failed = _step(model, status, seen, x, P)
        assert not failed

    steps()
    assert abs(x[1] - POSE[1]) < 1e-3
    return steps


def _whole_estimator(kind: str) -> Callable[[], None]:
    fusion, noise = Fusion(_settings(kind)), 0.01 * np.eye(6).ravel()
    stamps = iter(range(10**9, 10**15, round(DT * 1e9)))
    fusion.warm_up()

    def steps() -> None:
        for _ in range(STEPS):
            fusion.add("pose", Pose(next(stamps), "odom", POSE, noise))
        fusion.estimate()

    return steps


def _peer_steps(kind: str) -> Callable[[], None]:
    F = np.eye(15) + DT * np.eye(15, k=6)
    if kind == "ekf":
        peer = KalmanFilter(15, 6)
        peer.F, peer.H = F, np.eye(6, 15)
    else:
        points = MerweScaledSigmaPoints(15, alpha=0.001, beta=2.0, kappa=0.0)
        peer = UnscentedKalmanFilter(15, 6, DT, lambda x: x[:6], lambda x, _: F @ x, points)
    peer.Q, peer.R, z = 0.05 * DT * np.eye(15), 0.01 * np.eye(6), np.full(6, 0.1)

    def steps() -> None:
        for _ in range(STEPS):
            peer.predict()
            peer.update(z)

    return steps


def rows() -> Iterator[Row]:
    for kind, factor in (("ekf", 10), ("ukf", 40)):
        calls = _our_steps(kind), _peer_steps(kind), _whole_estimator(kind)
        ours, peer, whole_step = (each / STEPS for each in best_seconds(*calls, repeats=9))
        name = kind.upper()
        yield speed_row(f"{name} step (15 states, update 6)", ours, peer, "FilterPy", factor)
        yield Row(
            f"{name}: a reading through `Fusion`, with queue and counts", duration(whole_step)
        )
