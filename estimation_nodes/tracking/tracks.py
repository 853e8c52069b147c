"""What the tracker reports."""

from dataclasses import dataclass

from estimation_nodes.arrays import FloatArray, IntArray


@dataclass(frozen=True, slots=True)
class Tracks:
    """The confirmed tracks at `stamp`, in `frame`, by rising id. An id is never used twice.

    `positions` and `velocities` are (n, 3), and `covariances` (n, 6, 6) covers both. In a plane, z is
    the height of the last detection and has no variance. `existence` is the chance that a track is
    a target, and `unseen` the seconds since its last detection. `detections` (m, 3) are the frame's.
    """

    stamp: int
    frame: str
    ids: IntArray
    positions: FloatArray
    velocities: FloatArray
    covariances: FloatArray
    existence: FloatArray
    unseen: FloatArray
    detections: FloatArray
