"""Updates for noise that is heavy-tailed or unknown, by variational Bayes."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import copy_into, invert_positive
from estimation_nodes.filters.kernels.kalman import UPDATED, innovation_covariance, update

_MOST_ITERATIONS = 50
_SETTLED = 1e-4


@kernel
def student_t_weight(
    P: FloatArray, innovation: FloatArray, H: FloatArray, R: FloatArray, dof: float
) -> float:
    """The weight w that makes a Kalman update with R / w one for Student-t noise; NaN on failure.

    Iterates w = (dof + m) / (dof + tr(R^-1 E[v v'])) from 1, for the measurement noise v
    (Piche, Sarkka and Hartikainen 2012). An inlier gets about 1, an outlier nearly 0.
    """
    count = len(R)
    precision, scaled, moment = np.empty_like(R), np.empty_like(R), np.empty_like(R)
    if not invert_positive(R, precision):
        return math.nan
    projected, identity = _projected(P, H), _identity(count)
    weight = 1.0
    for _ in range(_MOST_ITERATIONS):
        _blend(R, 1.0 / weight, R, 0.0, scaled)
        if not _second_moment(scaled, innovation, identity, projected, moment):
            return math.nan
        trace = 0.0
        for row in range(count):
            for column in range(count):
                trace += precision[row, column] * moment[row, column]
        previous, weight = weight, (dof + count) / (dof + trace)
        if abs(weight - previous) <= _SETTLED * weight:
            break
    return weight


@kernel
def learn_measurement_noise(
    P: FloatArray, innovation: FloatArray, H: FloatArray, R: FloatArray, evidence: float
) -> bool:
    """Refine R in place by one innovation; call it before `update`, with the predicted P.

    R is inverse-Wishart, worth `evidence` measurements. Iterates
    R = (evidence R + E[v v']) / (evidence + 1) (Sarkka and Hartikainen 2013). Afterwards the caller
    sets evidence = forgetting * (evidence + 1). False, with R unchanged, on failure.
    """
    return _learn(R, innovation, _identity(len(R)), _projected(P, H), evidence)


@kernel
def learn_process_noise(
    carried: FloatArray,
    innovation: FloatArray,
    H: FloatArray,
    R: FloatArray,
    Q: FloatArray,
    evidence: float,
) -> bool:
    """As `learn_measurement_noise`, for Q. `carried` is F P F', the prediction without Q."""
    others = np.empty_like(R)
    innovation_covariance(carried, H, R, others)
    return _learn(Q, innovation, H, others, evidence)


@kernel
def _learn(
    noise: FloatArray, innovation: FloatArray, H: FloatArray, others: FloatArray, evidence: float
) -> bool:
    estimate, moment = noise.copy(), np.empty_like(noise)
    for _ in range(_MOST_ITERATIONS):
        if not _second_moment(estimate, innovation, H, others, moment):
            return False
        _blend(noise, evidence / (evidence + 1.0), moment, 1.0 / (evidence + 1.0), moment)
        settled = True
        for row in range(len(noise)):
            settled &= abs(moment[row, row] - estimate[row, row]) <= _SETTLED * moment[row, row]
        copy_into(moment, estimate)
        if settled:
            break
    copy_into(estimate, noise)
    return True


@kernel
def _second_moment(
    noise: FloatArray, innovation: FloatArray, H: FloatArray, others: FloatArray, moment: FloatArray
) -> bool:
    """E[w w'] of w ~ N(0, noise), given innovation = H w + N(0, others): a Kalman update of w."""
    mean = np.zeros(len(noise))
    copy_into(noise, moment)
    if update(mean, moment, innovation, H, others, math.inf)[0] != UPDATED:
        return False
    for row in range(len(noise)):
        for column in range(len(noise)):
            moment[row, column] += mean[row] * mean[column]
    return True


@kernel
def _projected(P: FloatArray, H: FloatArray) -> FloatArray:
    projected = np.zeros((len(H), len(H)))
    innovation_covariance(P, H, projected, projected)
    return projected


@kernel
def _identity(size: int) -> FloatArray:
    identity = np.zeros((size, size))
    for index in range(size):
        identity[index, index] = 1.0
    return identity


@kernel
def _blend(first: FloatArray, a: float, second: FloatArray, b: float, total: FloatArray) -> None:
    for row in range(len(total)):
        for column in range(len(total)):
            total[row, column] = a * first[row, column] + b * second[row, column]
