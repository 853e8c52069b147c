"""Find a chirp in colored noise with a matched filter, and estimate its amplitude."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
chirp = np.sin(0.02 * np.arange(60) ** 2)
samples = filters.shaped_noise(600, 1, [1, -0.9], variance=1.0, rng=rng)
samples[300:360] += chirp

matched = filters.MatchedFilter(chirp, noise=0.9 ** np.arange(60) / (1 - 0.9**2))
output = matched.run(samples)
peak = filters.LinearSensor(H=matched.snr, R=matched.snr)
amplitude = filters.ml_estimate(peak, [output.max()], guess=0)[0]

_, (above, below) = plt.subplots(2, sharex=True)
above.plot(samples)
above.set(title="A chirp of amplitude 1 ends at sample 359", ylabel="received")
below.plot(output, label=f"ML amplitude {amplitude:.2f}")
below.axhline(matched.threshold(false_alarm=1e-5), color="red", label="threshold")
below.set(xlabel="sample", ylabel="matched filter")
below.legend()
plt.show()
