"""Three Wiener filters for one signal: a few taps, the whole past, the whole record."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
signal = filters.Spectrum.of_filter(1, [1, -0.95], variance=1 - 0.95**2)
truth = filters.shaped_noise(5000, 1, [1, -0.95], 1 - 0.95**2, rng)
samples = truth + rng.normal(size=5000)
estimates = {
    "FIR, 3 taps": filters.fir_wiener(0.95 ** np.arange(3), noise=1, taps=3).run(samples),
    "causal": filters.causal_wiener(signal + filters.Spectrum(1), signal).run(samples),
    "non-causal": filters.noncausal_wiener(samples, signal, noise=1),
}

_, axes = plt.subplots()
axes.plot(truth[:150], "k--", label="truth")
for name, estimate in estimates.items():
    axes.plot(estimate[:150], label=f"{name}, error {np.mean((estimate - truth) ** 2):.2f}")
axes.set(title="Wiener filters", xlabel="sample", ylabel="signal")
axes.legend()
plt.show()
