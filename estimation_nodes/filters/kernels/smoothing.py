"""The Rauch-Tung-Striebel pass over a whole sequence."""

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray
from estimation_nodes.compiled import kernel
from estimation_nodes.filters.kernels.algebra import copy_into
from estimation_nodes.filters.kernels.kalman import kalman_gain, smooth_step
from estimation_nodes.filters.kernels.sequences import wrap

# A settled covariance still flickers in its last few bits.
_ROUNDING = 4e-15


@kernel
def smooth_sequence(
    xs: AnyArray, Ps: AnyArray, predicted: AnyArray, Fs: AnyArray, Qs: AnyArray, angles: BoolArray
) -> int:
    """Smooth filtered states in place. Entry k of the others is the prediction that led to k.

    Under a constant model the covariances settle, and a step that would repeat the last one reuses
    its gain and covariance. Returns the step that failed, or -1.
    """
    difference = np.empty(xs.shape[1], xs.dtype)
    last_filtered, gain = np.empty_like(Ps[0]), np.empty_like(Ps[0])
    last, has_gain = -1, False
    for step in range(len(xs) - 1, 0, -1):
        for row in range(len(difference)):
            difference[row] = xs[step, row] - predicted[step, row]
        wrap(difference, angles)
        at, x, P = min(step, len(Fs) - 1), xs[step - 1], Ps[step - 1]
        if len(Fs) == 1 and last > 0 and _same(P, last_filtered) and _same(Ps[step], Ps[last]):
            if not has_gain:
                gain, has_gain = kalman_gain(last_filtered, Fs[0], Qs[0])[1], True
            for row in range(len(x)):
                for column in range(len(x)):
                    x[column] += gain[row, column].conjugate() * difference[row]
            copy_into(Ps[step], P)
        else:
            copy_into(P, last_filtered)
            last, has_gain = step, False
            if not smooth_step(x, P, Fs[at], Qs[at], difference, Ps[step]):
                return step - 1
        wrap(x, angles)
    return -1


@kernel
def _same(first: AnyArray, second: AnyArray) -> bool:
    for row in range(len(first)):
        for column in range(row + 1):
            change = abs(first[row, column] - second[row, column]) / _ROUNDING
            if not change * change <= first[row, row].real * first[column, column].real:
                return False
    return True
