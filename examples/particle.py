"""One compiled model under the UKF and a particle filter, where the sign is ambiguous."""

import matplotlib.pyplot as plt
import numba
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)


@numba.njit
def grow(x: np.ndarray, time: np.ndarray) -> float:
    return x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * np.cos(1.2 * time[0])


@numba.njit
def observe(x: np.ndarray) -> float:
    return x[0] ** 2 / 20


motion, sensor = filters.Motion(grow, Q=1), filters.Sensor(observe, R=1)
times, states = np.arange(1.0, 61.0), [rng.normal(0, 5, 1)]
for time in times:
    states.append(motion.sample([states[-1]], time, rng)[0])
zs = sensor.mean(states[1:]) + rng.normal(size=(60, 1))

particles = filters.ParticleFilter(motion, sensor, rng.normal(0, 5, 1000), seed=0)
unscented = filters.UnscentedKalmanFilter(motion, sensor, x=0, P=25, alpha=1, kappa=2)

_, axes = plt.subplots()
axes.plot(times, states[1:], "k.", label="truth")
axes.plot(times, particles.run(zs, times).x, label="1000 particles")
axes.plot(times, unscented.run(zs, times).x, alpha=0.5, label="UKF")
axes.set(title="The growth model", xlabel="step", ylabel="state")
axes.legend()
plt.show()
