"""Find a robot in a corridor from its distance to the nearest door."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
doors, cells = np.array([2.0, 5.0, 11.0, 19.0]), np.arange(0.0, 25.0, 0.05)
motion = filters.LinearMotion(F=1, Q=0.05**2, B=1)


def to_nearest_door(x: np.ndarray) -> np.ndarray:
    return np.abs(x - doors).min(axis=1)


sensor = filters.UniformSensor(to_nearest_door, half_width=0.8, vectorized=True)
truth = 3.0 + 0.25 * np.arange(1, 41)
zs = to_nearest_door(truth[:, np.newaxis]) + rng.uniform(-0.8, 0.8, 40)
beliefs = (
    filters.HistogramFilter(motion, sensor, [cells]).run(zs, np.full(40, 0.25)).details["belief"]
)

_, axes = plt.subplots()
axes.pcolormesh(np.arange(40), cells, beliefs.T, cmap="Blues", vmax=0.03)
axes.plot(truth, "r--", label="truth")
axes.set(title="Belief of a histogram filter", xlabel="step", ylabel="position (m)")
axes.legend()
plt.show()
