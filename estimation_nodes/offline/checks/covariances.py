"""Faults of stated covariances: zero, negative, or far from the noise that the readings show."""

import math
from collections.abc import Iterator

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion.input_settings import VARIABLES
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.offline.checks.satellites import local_fixes
from estimation_nodes.offline.checks.sensors import (
    FEWEST,
    FORCES,
    ORIENTATIONS,
    TURN_RATES,
    UNMEASURED,
    VELOCITIES,
    Sensor,
)
from estimation_nodes.offline.checks.signals import usual_interval
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Twist

# What a ground robot takes from each kind of message, with a cautious standard deviation.
_PLANAR_POSE, _PLANAR_TWIST = {0: 0.1, 1: 0.1, 5: 0.05}, {6: 0.02, 11: 0.05}
_USUAL: dict[type, dict[int, float]] = {
    Odometry: _PLANAR_POSE | _PLANAR_TWIST,
    Pose: _PLANAR_POSE,
    Twist: _PLANAR_TWIST,
    Imu: dict(
        zip((3, 4, 5, *range(9, 15)), (0.03, 0.03, 0.1, *[0.01] * 3, *[0.2] * 3), strict=True)
    ),
    GpsFix: {0: 2.5, 1: 2.5},
}
_UNITS = ("m", "rad", "m/s", "rad/s", "m/s²")
_TOO_SURE = 8.0  # times the stated deviation
_FINEST = 1e-11  # variance
_BLOCK = 25  # readings


def check_covariances(sensor: Sensor) -> Iterator[Finding]:
    """One finding for each way in which the variances of what is measured are wrong."""
    stated = _stated(sensor)
    if not stated:
        return
    measured = _measured(sensor)
    noise = {index: _white_noise(*measured[index]) for index in measured}
    usual = _USUAL[sensor.stream.kind]
    if sensor.setting("differential", False):
        usual = usual | {index: value**0.5 for index, value in step_variances(sensor).items()}
    better = {index: min(max(usual[index], noise.get(index, 0.0)), 1e3) for index in stated}

    def finding(code: str, indices: list[int], evidence: str, is_fault: bool = True) -> Finding:
        variances = {index: float(f"{better[index] ** 2:.2g}") for index in indices}
        values = ", ".join(f"{VARIABLES[index]} {value:g}" for index, value in variances.items())
        cure = f"State it in the driver, or set {sensor.input}_variances. To start with: {values}."
        return Finding(code, sensor.name, evidence, cure, is_fault, variances=variances)

    if zero := [index for index, each in stated.items() if np.mean(each == 0.0) > 0.1]:
        count = max(int((stated[index] == 0.0).sum()) for index in zero)
        evidence = f"The variance of {_names(zero)} is zero in {count} of "
        evidence += (
            f"{len(stated[zero[0]])} readings, which claims a perfect sensor or says nothing."
        )
        yield finding("zero_covariance", zero, evidence)
    broken = {index: ~((each >= 0.0) & (each < math.inf)) for index, each in stated.items()}
    if negative := [index for index, mask in broken.items() if mask.any()]:
        example = stated[negative[0]][broken[negative[0]]]
        evidence = f"The variance of {_names(negative)} is negative or not finite, such as "
        yield finding("negative_covariance", negative, f"{evidence}{example[0]:g}.")
    elif _is_indefinite(sensor):
        evidence = (
            "A covariance has correlations beyond 1, so some direction has a negative variance."
        )
        yield finding("negative_covariance", list(stated), evidence)

    sigmas = {
        index: math.sqrt(np.median(each[~broken[index]]))
        for index, each in stated.items()
        if index not in zero and not broken[index].all()
    }
    small = [
        index
        for index, sigma in sigmas.items()
        if sigma < max(math.sqrt(_FINEST), noise.get(index, 0.0) / _TOO_SURE)
    ]
    large = [
        index
        for index, sigma in sigmas.items()
        if index in measured and sigma > _useless_beyond(index, measured[index][1])
    ]
    for indices, word in ((small, "small"), (large, "large")):
        if indices:
            index, unit = indices[0], _UNITS[indices[0] // 3]
            evidence = f"The variance of {_names(indices)} is far too {word}: {VARIABLES[index]} "
            evidence += f"claims a deviation of {sigmas[index]:.2g} {unit}"
            if noise.get(index):
                evidence += f", and its readings scatter by {noise[index]:.2g} {unit}"
            # Drivers of skid-steered robots disown their turn rate on purpose.
            is_meant = word == "large" and indices == [11] and sensor.stream.kind is not Imu
            yield finding("implausible_covariance", indices, f"{evidence}.", not is_meant)


def step_variances(sensor: Sensor) -> dict[int, float]:
    """Variances of x, y and yaw for a differential input, which divides them by the time step."""
    step, speed, turn_rate = min(usual_interval(sensor.times), 1.0), *_PLANAR_TWIST.values()
    sigmas = {0: speed, 1: speed, 5: turn_rate}
    return {
        index: float(f"{max((step * sigma) ** 2, 1e-10):.2g}") for index, sigma in sigmas.items()
    }


def _names(indices: list[int]) -> str:
    return ", ".join(VARIABLES[index] for index in indices)


def _stated(sensor: Sensor) -> dict[int, FloatArray]:
    """The variances in use, of each variable that matters and that the user's file leaves alone."""
    stream = sensor.stream
    rows = stream.values[:, 3] >= 0 if stream.kind is GpsFix else slice(None)
    parts = [part for part in sensor.parts() if stream.kind is not Imu or sensor.is_filled(part)]
    given = sensor.setting("variances", ()) or (0.0,) * 15
    stated = {}
    for part in parts:
        variances = stream.variances[rows]
        if stream.kind is Imu and part is ORIENTATIONS:  # It may come and go.
            variances = variances[variances[:, 3] != -1.0]
        for index in part.variables:
            if index in _USUAL[stream.kind] and sensor.fuses((index,)) and not given[index]:
                stated[index] = variances[:, index] * sensor.setting("noise_scale", 1.0)
    return {index: each for index, each in stated.items() if len(each)}


def _measured(sensor: Sensor) -> dict[int, tuple[FloatArray, FloatArray]]:
    """Times and values of the variables whose noise shows from one reading to the next."""
    if sensor.stream.kind is GpsFix:
        times, places, _ = local_fixes(sensor)
        return {0: (times, places[:, 0]), 1: (times, places[:, 1])} if len(times) >= FEWEST else {}
    return {
        index: (found[0], values)
        for part in (VELOCITIES, TURN_RATES, FORCES)
        if (found := sensor.smooth(part))
        for index, values in zip(part.variables, found[1].T, strict=True)
        if values.any() and index in _USUAL[sensor.stream.kind]
    }


def _white_noise(times: FloatArray, values: FloatArray) -> float:
    """The deviation in the quieter stretches, where real motion and vibration add the least."""
    if usual_interval(times) > 1.1 or len(values) < _BLOCK + 3:
        return 0.0
    bends = np.abs(np.diff(values, 3))
    blocks = np.median(bends[: len(bends) // _BLOCK * _BLOCK].reshape(-1, _BLOCK), axis=1)
    blocks = blocks[blocks > 0.0]
    return 1.4826 * float(np.quantile(blocks, 0.25)) / math.sqrt(20.0) if len(blocks) else 0.0


def _useless_beyond(index: int, values: FloatArray) -> float:
    """The deviation that says less than the size of the readings does."""
    if index < 3:
        return math.sqrt(UNMEASURED) / 10.0
    return max(10.0 if index >= 12 else 0.45, float(np.quantile(np.abs(values), 0.95)))


def _is_indefinite(sensor: Sensor) -> bool:
    if sensor.setting("variances", ()):
        return False
    for group in zip(*sensor.stream.matrices, strict=True):
        size = math.isqrt(len(group[0]))
        matrices = np.reshape(group, (-1, size, size))
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        sound = (variances > 0.0).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
        sigmas = np.sqrt(variances[sound])
        correlations = np.clip(matrices[sound] / sigmas[:, None] / sigmas[:, :, None], -9.0, 9.0)
        if (
            sound.any()
            and np.linalg.eigvalsh(correlations + correlations.swapaxes(1, 2)).min() < -0.02
        ):
            return True
    return False
