"""Learn an unknown echo with each adaptive filter."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
echo, sent = rng.normal(size=16) * 0.8 ** np.arange(16), rng.normal(size=1500)
heard = np.convolve(sent, echo)[:1500] + rng.normal(0, 0.03, 1500)
candidates = {
    "LMS": filters.LMSFilter(16, step=0.005),
    "NLMS": filters.NLMSFilter(16, step=0.5),
    "optimal step": filters.OptimalStepLMSFilter(16, noise=0.03**2),
    "RLS": filters.RLSFilter(16, forgetting=0.999),
}

_, axes = plt.subplots()
for name, candidate in candidates.items():
    error = candidate.run(sent, heard).error
    axes.semilogy(np.convolve(error**2, np.ones(40) / 40, "valid"), label=name)
axes.set(title="Echo cancellation", xlabel="sample", ylabel="mean squared error")
axes.legend()
plt.show()
