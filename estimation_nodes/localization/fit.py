"""Whether scans agree with the map at a pose, and from that, whether the robot is lost."""

import math
from typing import NamedTuple

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.lidar.intake import BodyScan
from estimation_nodes.localization.field import LEVEL, Field, cast_ray, level_at, to_cells
from estimation_nodes.localization.sensor import spread_evenly
from estimation_nodes.localization.settings import RecoverySettings

# Fewer returns than this say nothing for or against a pose.
FEWEST_RETURNS = 10
_JUDGED_BEAMS = 120
# A beam conflicts with the map if it goes on this far, in metres, beyond an obstacle.
_BEYOND = 0.5
# Agreeing scans from different places after which the search for a better pose ends.
_CONFIRMING_UPDATES = 15


class ScanFit(NamedTuple):
    """Shares of a scan's returns.

    `fit` lie on an obstacle. `conflict` lie on none and passed through one. The rest ended early,
    which people and moved furniture explain.
    """

    fit: float
    conflict: float


def scan_fit(field: Field, pose: Pose2, scan: BodyScan, fit_distance: float) -> ScanFit:
    """How `scan` lies on the map from the body's `pose`."""
    points = spread_evenly(scan.points, _JUDGED_BEAMS)
    limit = max(fit_distance, field.resolution) / LEVEL
    return ScanFit(*_shares(field, pose, scan.origin, points, limit))


def agrees(fit: ScanFit, settings: RecoverySettings) -> bool:
    """Whether a scan with this fit speaks for its pose."""
    return fit.fit >= settings.lost_fit and fit.conflict <= settings.lost_conflict


class LostWatch:
    """Raises `lost` after several disagreeing scans in a row, and lowers it after agreeing ones.

    `searching` stays up for some travel longer, because a wrong place can look right for a while.
    """

    def __init__(self, settings: RecoverySettings, lost: bool = False) -> None:
        self.settings = settings
        self.lost, self.ever_found = lost, not lost
        self._against = 0
        self._unconfirmed = _CONFIRMING_UPDATES if lost else 0

    @property
    def searching(self) -> bool:
        """Whether other places should still be tried."""
        return self.lost or self._unconfirmed > 0

    def judge(self, fit: ScanFit, ambiguous: bool, moved: bool) -> None:
        """Take one scan's fit. `ambiguous` says that other places have a fair share of belief."""
        good = agrees(fit, self.settings) and not (ambiguous and self.searching)
        self._against = self._against + 1 if good == self.lost else 0
        if self._against >= self.settings.lost_updates:
            self.lost, self.ever_found, self._against = not self.lost, True, 0
        if self.lost:
            self._unconfirmed = _CONFIRMING_UPDATES
        elif good and moved and self._unconfirmed:
            self._unconfirmed -= 1


@kernel
def _shares(
    field: Field, pose: Pose2, origin: tuple[float, float], points: FloatArray, limit: float
) -> tuple[float, float]:
    column, row, cos, sin = to_cells(field, pose[0], pose[1], pose[2])
    column += cos * origin[0] - sin * origin[1]
    row += sin * origin[0] + cos * origin[1]
    fitting = conflicting = 0
    for beam in range(len(points)):
        x, y = points[beam, 0] - origin[0], points[beam, 1] - origin[1]
        dx, dy, length = cos * x - sin * y, sin * x + cos * y, math.sqrt(x * x + y * y)
        if level_at(field.levels, column + dx, row + dy) <= limit:
            fitting += 1
        elif length > _BEYOND:
            clear = length - _BEYOND
            conflicting += cast_ray(field, column, row, dx / length, dy / length, clear) < clear
    return fitting / max(1, len(points)), conflicting / max(1, len(points))
