"""Which scans weigh the particles, and which are judged for signs of being lost."""

import math

from estimation_nodes.geometry.se2 import Pose2
from estimation_nodes.localization.settings import MotionSettings
from estimation_nodes.readings import SECOND

_MAX_SCANNERS = 64


class UpdatePolicy:
    """After enough motion, each scanner's next scan is an update. So are a few without motion."""

    def __init__(self, still_updates: int) -> None:
        self._still_updates = still_updates
        self._served: set[str] = set()
        self._checked_stamp = 0

    def note_motion(self, step: Pose2, settings: MotionSettings) -> bool:
        """Whether `step`, the motion since the last update, calls for a new round of updates."""
        far = math.hypot(step[0], step[1]) > settings.update_min_d
        moved = far or abs(step[2]) > settings.update_min_a
        if moved:
            self._served.clear()
        return moved

    def allow_still_updates(self, count: int) -> None:
        """Let at least the next `count` scans be updates, with or without motion."""
        self._still_updates = max(self._still_updates, count)

    def take_update(self, scanner: str) -> bool:
        """Whether this scan of the frame `scanner` is an update."""
        due = scanner not in self._served and len(self._served) < _MAX_SCANNERS
        if due:
            self._served.add(scanner)
        elif self._still_updates:
            self._still_updates -= 1
            return True
        return due

    def take_check(self, stamp: int, updated: bool) -> bool:
        """Updates are judged, and a scan each second: a robot can be carried off at rest."""
        due = updated or abs(stamp - self._checked_stamp) >= SECOND
        if due:
            self._checked_stamp = stamp
        return due
