"""Follow a target through a turn by range and bearing, with EKF, UKF and IMM."""

import matplotlib.pyplot as plt
import numpy as np

from estimation_nodes import filters

rng = np.random.default_rng(0)
straight = filters.constant_turn(dt=1.0, density=0.001, turn_density=1e-7)
turning = filters.constant_turn(dt=1.0, density=0.01, turn_density=1e-3)
sensor = filters.range_bearing(R=[1.0, 0.02**2])
start, P = np.array([-60.0, 30.0, 2.0, 0.0, 0.0]), [4, 4, 1, 1, 1e-3]
truth = [start]
for step in range(90):
    truth.append(turning.mean([[*truth[-1][:4], 0.15 * (40 <= step < 60)]])[0])
states = np.array(truth[1:])
zs = sensor.mean(states) + rng.normal(size=(90, 2)) * [1.0, 0.02]

modes = [filters.ExtendedKalmanFilter(motion, sensor, start, P) for motion in (straight, turning)]
candidates = {
    "EKF": filters.ExtendedKalmanFilter(turning, sensor, start, P),
    "UKF": filters.UnscentedKalmanFilter(turning, sensor, start, P),
    "IMM": filters.InteractingMultipleModels(modes, switching=[[0.97, 0.03], [0.1, 0.9]]),
}

_, axes = plt.subplots()
axes.plot(states[:, 0], states[:, 1], "k--", label="truth")
for name, candidate in candidates.items():
    path = candidate.run(zs).x[:, :2]
    error = np.linalg.norm(path - states[:, :2], axis=1).mean()
    axes.plot(*path.T, label=f"{name}, {error:.2f} m off")
axes.set(title="A turn seen by range and bearing", xlabel="x (m)", ylabel="y (m)", aspect="equal")
axes.legend()
plt.show()
