"""What a learned motion model sees of a track. Training and live use share this code.

The names and meanings are part of the model file's format.
"""

import numpy as np

from estimation_nodes.arrays import FloatArray

# Speed, and three running means of the velocity minus the velocity, along the course and across it.
INPUTS = (
    "speed",
    *(f"{mean}_{way}" for way in ("along", "across") for mean in ("quick", "middle", "slow")),
)
OUTPUTS = ("along", "across")
HORIZON = 1.2  # s, over which the model's acceleration is the mean


def motion_inputs(velocities: FloatArray, recent: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The `INPUTS` (n, 7) from `velocities` (n, 2) and their running means `recent` (n, 3, 2).

    Also the axes (n, 2, 2) along and across each course, which are zero at rest.
    """
    speeds = np.hypot(velocities[:, 0], velocities[:, 1])
    along = velocities / np.maximum(speeds, 1e-9)[:, None]
    axes = np.stack([along, along[:, ::-1] * (-1.0, 1.0)], axis=1)
    lags = axes @ (recent - velocities[:, None]).transpose(0, 2, 1)
    return np.column_stack([speeds, lags.reshape(len(speeds), len(INPUTS) - 1)]), axes
