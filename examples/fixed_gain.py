"""Alpha-beta gains trade noise against lag when a target starts to move."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
time = np.arange(100.0)
truth = 2.0 * np.maximum(time - 40, 0)
zs = truth + rng.normal(size=100)
choices = {
    "Kalata, index 0.02": filters.kalata_gains(0.02),
    "Kalata, index 1": filters.kalata_gains(1.0),
    "Benedict-Bordner, alpha 0.4": filters.benedict_bordner_gains(0.4),
}

_, axes = plt.subplots()
for name, (alpha, beta) in choices.items():
    axes.plot(
        time, filters.AlphaBetaFilter(alpha, beta, dt=1.0).run(zs).x[:, 0] - truth, label=name
    )
axes.set(title="Alpha-beta filters", xlabel="time (s)", ylabel="position error (m)")
axes.legend()
plt.show()
