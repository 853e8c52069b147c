"""Filter, smooth and forecast a position that is measured with noise and a gap."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
motion = filters.constant_velocity(dt=0.1, density=0.5)
sensor = filters.LinearSensor(H=[1, 0], R=0.5**2)
time = 0.1 * np.arange(1, 221)
truth = 3 * np.sin(0.5 * time)
zs = truth[:200] + rng.normal(0, 0.5, 200)
zs[85:105] = np.nan

kalman = filters.KalmanFilter(motion, sensor, x=[0, 0], P=4)
filtered, ahead = kalman.run(zs), kalman.forecast(20)
smoothed = filters.KalmanFilter(motion, sensor, x=[0, 0], P=4).smooth(zs)

_, axes = plt.subplots()
axes.plot(time, truth, "k--", label="truth")
axes.plot(time[:200], zs, ".", color="silver", label="measured")
for name, times, estimates in (
    ("filtered", time[:200], filtered),
    ("smoothed", time[:200], smoothed),
    ("forecast", time[200:], ahead),
):
    mean, band = estimates.x[:, 0], 2 * estimates.std[:, 0]
    axes.plot(times, mean, label=name)
    axes.fill_between(times, mean - band, mean + band, alpha=0.2)
axes.set(
    title="Kalman filter, with two standard deviations", xlabel="time (s)", ylabel="position (m)"
)
axes.legend()
plt.show()
