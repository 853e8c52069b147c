"""What `LidarSlam` asks of a mapping method."""

from dataclasses import dataclass
from typing import Protocol

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.readings import GridMap

# Titles of series that are shares from 0 to 1.
SCAN_FIT, SAMPLE_SIZE = "Scan fit", "Effective sample size"


@dataclass(frozen=True)
class MappedPath:
    """The body at every scan, in the order of arrival and in the map frame.

    `stamps` is (n,), `poses` (n, 3) as x, y, yaw, and `covariances` (n, 3, 3).
    """

    stamps: IntArray
    poses: FloatArray
    covariances: FloatArray


class Mapper(Protocol):
    """Builds a map from scans that are checked and placed in the body frame.

    The map frame is the odometry frame at the first scan. `revision` rises whenever the map
    changes. Calls come from one thread at a time.
    """

    revision: int

    def add(self, stamp: int, odometry: Pose2, outline: Outline) -> tuple[Pose2, FloatArray]:
        """Take a scan and the wheels' pose then. Returns the body's pose and (3, 3) covariance.

        Raises `LimitError`, and stays usable, if the map cannot grow any further.
        """

    def finish(self) -> None:
        """Input has ended: make the path and the map final."""

    def path(self) -> MappedPath:
        """Today's best estimate of the whole path."""

    def grid_map(self) -> GridMap:
        """Today's best map. The caller sets its stamp and frame."""

    def series(self) -> dict[str, tuple[IntArray, FloatArray]]:
        """Stamps and values to plot over time, by title."""
