"""Discretize a mass on a spring, and watch it through a sensor whose error drifts."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
motion = filters.discretize(A=[[0, 1], [-4, -0.2]], dt=0.05, density=[0, 0.2])
sensor = filters.LinearSensor(H=[1, 0], R=0.05**2)
drift = filters.autoregressive_model([0.995], variance=0.002, R=0)
states = [np.array([1.0, 0.0])]
for _ in range(400):
    states.append(motion.sample([states[-1]], None, rng)[0])
truth, time = np.array(states)[1:, 0], 0.05 * np.arange(1, 401)
zs = truth + rng.normal(0, 0.05, 400) + filters.shaped_noise(400, 1, [1, -0.995], 0.002, rng)

plain = filters.KalmanFilter(motion, sensor, [0, 0], 1).run(zs)
aware = filters.KalmanFilter(*filters.with_colored_noise(motion, sensor, drift), [0, 0, 0], 1).run(
    zs
)

_, axes = plt.subplots()
axes.plot(time, plain.x[:, 0] - truth, label="noise taken as white")
axes.plot(time, aware.x[:, 0] - truth, label="with the shaping filter's state")
axes.set(title="Colored measurement noise", xlabel="time (s)", ylabel="position error (m)")
axes.legend()
plt.show()
