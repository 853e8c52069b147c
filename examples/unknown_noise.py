"""Learn a measurement noise that was guessed badly, and ride out outliers."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
motion = filters.constant_velocity(dt=0.1, density=0.1)
time = 0.1 * np.arange(600)
truth, deviation = 5 * np.sin(0.2 * time), np.where(time < 30, 0.3, 1.0)
guess, known = filters.LinearSensor([1, 0], R=0.03**2), filters.LinearSensor([1, 0], R=0.3**2)
learner = filters.VariationalKalmanFilter(motion, guess, [0, 0], 1)
learned = learner.run(rng.normal(truth, deviation)).details["R"][:, 0, 0]
spiky = rng.normal(truth, 0.3) + 20 * (rng.random(600) < 0.03)

_, (above, below) = plt.subplots(2, sharex=True)
above.plot(time, deviation, "k--", label="truth")
above.plot(time, np.sqrt(learned), label="variational Bayes")
above.set(title="Unknown noise, and outliers", ylabel="noise deviation (m)")
above.legend()
for kind in (filters.KalmanFilter, filters.StudentTFilter):
    below.plot(time, kind(motion, known, [0, 0], 1).run(spiky).x[:, 0] - truth, label=kind.__name__)
below.set(xlabel="time (s)", ylabel="position error (m)")
below.legend()
plt.show()
