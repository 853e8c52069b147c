"""Ready models, and models from differential equations, transfer functions and noise spectra."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.checks import (
    as_array,
    as_count,
    as_covariance,
    as_number,
    as_rows,
)
from estimation_nodes.filters.kernels import kinematics, ready_models
from estimation_nodes.filters.models import (
    LinearMotion,
    LinearSensor,
    Motion,
    Sensor,
    as_square,
    check_models,
    root,
)


def constant_velocity(dt: float, density: float, axes: int = 1) -> LinearMotion:
    """States (positions, velocities), driven by white acceleration of `density` in m^2/s^3.

    Per axis, F = [[1, dt], [0, 1]] and Q = density [[dt^3/3, dt^2/2], [dt^2/2, dt]] (Bar-Shalom, Li
    and Kirubarajan 2001, chapter 6). An input is an acceleration (axes,).
    """
    F, Q = _chain(2, dt, density, axes)
    return LinearMotion(F, Q, np.kron([[0.5 * dt * dt], [dt]], np.eye(axes)))


def constant_acceleration(dt: float, density: float, axes: int = 1) -> LinearMotion:
    """States (positions, velocities, accelerations), with white jerk of `density` in m^2/s^5."""
    return LinearMotion(*_chain(3, dt, density, axes))


def constant_turn(dt: float, density: float, turn_density: float) -> Motion:
    """States (x, y, vx, vy, turn rate) on a circle (Bar-Shalom, Li and Kirubarajan 2001, 11.7).

    `density` is that of the acceleration in m^2/s^3; `turn_density` that of the turn rate's change
    in rad^2/s^3.
    """
    dt = as_number("dt", dt, least=0.0)
    densities = (
        as_number("density", density, least=0),
        as_number("turn_density", turn_density, least=0),
    )
    Q = kinematics.turn_noise(dt, *densities)
    return Motion._compiled(ready_models.turn, ready_models.turn_jacobian, [dt], Q, ())


def range_bearing(R: ArrayLike, pose: ArrayLike = (0.0, 0.0, 0.0)) -> Sensor:
    """(range, bearing) of the first two states (x, y), from a sensor at `pose` (x, y, yaw).

    The bearing is atan2(dy, dx) - yaw, in radians. `R` is (2, 2) or its diagonal.
    """
    functions = ready_models.range_bearing, ready_models.range_bearing_jacobian
    return Sensor._compiled(*functions, as_array("pose", pose, (3,)), as_covariance("R", R, 2), [1])


def discretize(
    A: ArrayLike, dt: float, density: ArrayLike = 0.0, B: ArrayLike | None = None
) -> LinearMotion:
    """The exact steps of dx/dt = A x + B u + w, for an input that is held during a step.

    F = exp(A dt), the input matrix is the integral of exp(A t) B, and Q that of
    exp(A t) density exp(A t)' (Van Loan 1978). `density` (n, n) is the spectral density of w.
    """
    A, dt = as_square("A", A), as_number("dt", dt, least=0.0)
    size = len(A)
    inputs = np.empty((size, 0)) if B is None else as_rows("B", B, None, real=False)
    if len(inputs) != size:
        raise ArgumentError(f"B must have {size} rows as A has, but has {len(inputs)}")
    # Van Loan's block holds exp(-A t), which overflows for a stiff A: start short, then double.
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * dt, 1.0))))
    noise = as_covariance("density", density, size, real=False)
    block = np.block([[-A, noise], [np.zeros_like(A), A.conj().T]])
    block = scipy.linalg.expm(block * dt / 2.0**doublings)
    F = block[size:, size:].conj().T
    Q = F @ block[:size, size:]
    for _ in range(doublings):
        F, Q = F @ F, F @ Q @ F.conj().T + Q
    held = np.vstack([np.hstack([A, inputs]), np.zeros((inputs.shape[1], size + inputs.shape[1]))])
    return LinearMotion(F, 0.5 * (Q + Q.conj().T), scipy.linalg.expm(held * dt)[:size, size:])


def transfer_function_model(
    b: ArrayLike, a: ArrayLike, variance: float, R: float, *, dt: float | None = None
) -> tuple[LinearMotion, LinearSensor]:
    """Models of b / a, driven by u plus white noise of `variance`, and seen through noise `R`.

    `b` and `a` hold the coefficients of 1, 1/z, 1/z^2, as in `scipy.signal.lfilter`. The first
    state is the output (Harvey 1989, section 3.4). With `dt`, they are instead polynomials in s,
    highest power first, b of lower degree than a, and `variance` is a spectral density.
    """
    b, a = as_array("b", b, (None,), real=False), as_array("a", a, (None,), real=False)
    variance = as_number("variance", variance, least=0.0)
    if a[0] == 0.0:
        raise ArgumentError("a must not start with zero")
    if dt is not None and len(b := np.trim_zeros(b, "f")) >= len(a):
        raise ArgumentError("b must be of lower degree than a")
    size = max(len(a) - 1, len(b))
    F = np.eye(size, k=1, dtype=a.dtype)
    F[: len(a) - 1, 0] = -a[1:] / a[0]
    padding = (0, size - len(b)) if dt is None else (size - len(b), 0)
    B = np.pad(b / a[0], padding)[:, np.newaxis]
    Q = variance * B @ B.conj().T
    motion = LinearMotion(F, Q, B) if dt is None else discretize(F, dt, Q, B)
    return motion, LinearSensor(np.eye(1, size), R)


def autoregressive_model(
    coefficients: ArrayLike, variance: float, R: float
) -> tuple[LinearMotion, LinearSensor]:
    """Models of s[k] = c[0] s[k-1] + ... + c[p-1] s[k-p] + N(0, variance), seen through noise `R`.

    The states are s[k] to s[k-p+1].
    """
    c = as_array("coefficients", coefficients, (None,), real=False)
    first = np.eye(1, len(c))
    F = np.vstack([c, np.eye(len(c) - 1, len(c))])
    Q = as_number("variance", variance, least=0.0) * first.T @ first
    return LinearMotion(F, Q), LinearSensor(first, R)


def stationary_covariance(motion: LinearMotion) -> AnyArray:
    """The P (n, n) with P = F P F' + Q: the prior of a process that has run for long."""
    if (
        not isinstance(motion, LinearMotion)
        or np.abs(np.linalg.eigvals(motion.F)).max() >= 1 - 1e-12
    ):
        raise ArgumentError("motion must be linear and stable, with every pole inside the circle")
    P = scipy.linalg.solve_discrete_lyapunov(motion.F, motion.Q)
    return 0.5 * (P + P.conj().T)


def shaped_noise(
    count: int,
    b: ArrayLike = 1.0,
    a: ArrayLike = 1.0,
    variance: float = 1.0,
    rng: np.random.Generator | int | None = None,
) -> FloatArray:
    """`count` samples of white Gaussian noise after the shaping filter b / a; white without one.

    The spectrum is variance |b / a|^2, and the samples are stationary from the first.
    """
    from scipy.signal import lfilter  # Slow to import, and only this function needs it.

    count, generator = as_count("count", count), np.random.default_rng(rng)
    b, a = as_array("b", b, (None,)), as_array("a", a, (None,))
    motion = transfer_function_model(b, a, variance, 0.0)[0]
    if np.abs(np.roots(a)).max(initial=0.0) >= 1.0 - 1e-12:
        raise ArgumentError("a is unstable: it has a root on or outside the unit circle")
    state = root(stationary_covariance(motion)) @ generator.standard_normal(motion.size)
    memory = (motion.F @ state)[: max(len(a), len(b)) - 1]
    return lfilter(b, a, np.sqrt(variance) * generator.standard_normal(count), zi=memory)[0]


def with_colored_noise(
    motion: LinearMotion,
    sensor: LinearSensor,
    shaping: tuple[LinearMotion, LinearSensor],
    *,
    into_states: ArrayLike | None = None,
) -> tuple[LinearMotion, LinearSensor]:
    """Models with the states of a shaping filter appended (Bryson and Henrikson 1968).

    `shaping` is a pair of models, as from `transfer_function_model`, whose output c is the colored
    noise. It is added to z; or, given `into_states` G (n, outputs), G c drives the next step.
    """
    noise_motion, output = shaping
    check_models(motion, sensor, getattr(motion, "size", 0), linear=True)
    check_models(noise_motion, output, getattr(noise_motion, "size", 0), linear=True)
    F, R = scipy.linalg.block_diag(motion.F, noise_motion.F), sensor.R
    Q = scipy.linalg.block_diag(motion.Q, noise_motion.Q)
    H = np.pad(sensor.H, ((0, 0), (0, noise_motion.size)))
    if into_states is not None:
        G = as_rows("into_states", into_states, output.size)
        G = as_array("into_states", G, (motion.size, output.size))
        F[: motion.size, motion.size :] = G @ output.H
        Q[: motion.size, : motion.size] += G @ output.R @ G.T
    elif output.size == sensor.size:
        H[:, motion.size :], R = output.H, R + output.R
    else:
        raise ArgumentError(f"shaping must have {sensor.size} outputs, as the sensor has")
    B = np.pad(motion.B, ((0, noise_motion.size), (0, 0)))
    return LinearMotion(F, Q, B, angles=motion.angles), LinearSensor(H, R, angles=sensor.angles)


def _chain(order: int, dt: float, density: float, axes: int) -> tuple[FloatArray, FloatArray]:
    dt, density = as_number("dt", dt, least=0.0), as_number("density", density, least=0.0)
    return kinematics.integrator_chain(order, as_count("axes", axes), dt, density)
