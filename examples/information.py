"""Start from no knowledge at all, and add the information of more and more sensors."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
motion = filters.constant_velocity(dt=1.0, density=0.01)
sensor = filters.LinearSensor(H=[1, 0], R=4.0)

_, axes = plt.subplots()
for count in (1, 4, 16):
    fusion, deviations = filters.InformationFilter(motion, sensor), []
    for step in range(30):
        fusion.predict()
        fusion.fuse(list(rng.normal(step, 2.0, count)), [sensor] * count)
        deviations.append(np.sqrt(fusion.P[0, 0]))  # NaN until the velocity is known too
    axes.plot(deviations, label=f"sensors: {count}")
axes.set(title="Information filter", xlabel="step", ylabel="deviation of the position (m)")
axes.legend()
plt.show()
