"""Whether the robot is lost, and when the map is worth searching for a better pose."""

import math

from estimation_nodes.localization.fit import ScanFit
from estimation_nodes.localization.settings import RecoverySettings

# A fit this much below the usual one is suspect, and a rival this much better beats the pose.
_MARKED_DIFFERENCE = 0.2
_USUAL_SUPPORT_RATE = 0.03
# Agreeing scans from different places after which a found pose counts as confirmed.
_CONFIRMING_UPDATES = 15
# A search costs as much as a hundred updates, so while it finds nothing better it pauses.
_PAUSE_IF_SUSPECT, _PAUSE_IF_UNCONFIRMED = 2, 3
_LONGEST_PAUSE = 16
# Where the map is out of date, some other place often fits a little better for a few scans. So the
# quality that a rival needs starts high, and sinks with each scan for which the robot stays lost.
_FIRST_BAR, _BAR_STEP = 0.9, 0.01


class LostWatch:
    """Raises `lost` after several bad scans in a row, and lowers it after as many good ones.

    A scan is bad if it does not fit at the pose, or fits markedly better somewhere else. The second
    test matters: in a cluttered building, half of any scan lies on some wall. `bar` is the
    quality that a rival place needs to be taken seriously.
    """

    def __init__(self, settings: RecoverySettings, lost: bool = False) -> None:
        self.settings = settings
        self.lost, self.ever_found = lost, not lost
        self._against = self._pause = 0
        self._next_pause = _PAUSE_IF_SUSPECT
        self._unconfirmed = _CONFIRMING_UPDATES if lost else 0
        self._usual_support = 1.0
        self.bar = -math.inf if lost else _FIRST_BAR

    @property
    def confirmed(self) -> bool:
        """False when lost, and for some travel after: a wrong place can look right for a while."""
        return not (self.lost or self._unconfirmed)

    def wants_search(self, fit: ScanFit) -> bool:
        """Whether a scan with this fit should be tried elsewhere in the map."""
        if self.lost:
            return True
        suspect = fit.support < self._usual_support - _MARKED_DIFFERENCE
        if not suspect:
            self._next_pause = _PAUSE_IF_SUSPECT
        if not suspect and self.confirmed:
            self._pause = 0
            return False
        if self._pause and not self._against:
            self._pause -= 1
            return False
        self._pause = self._next_pause if suspect else _PAUSE_IF_UNCONFIRMED
        self._next_pause = min(self._next_pause + 1, _LONGEST_PAUSE)
        return True

    def judge(self, fit: ScanFit, rival: ScanFit | None, ambiguous: bool, moved: bool) -> None:
        """Take one scan's fit at the pose, and at the best other place if a search found one.

        `ambiguous` says that other places have a fair share of the particles' weight.
        """
        beaten = rival is not None and rival.quality > fit.quality + _MARKED_DIFFERENCE
        good = fit.agrees(self.settings) and not beaten and (self.confirmed or not ambiguous)
        self._against = self._against + 1 if good == self.lost else 0
        if self._against >= self.settings.lost_updates:
            self.lost, self.ever_found, self._against = not self.lost, True, 0
        if self.lost:
            self._unconfirmed = _CONFIRMING_UPDATES
            self.bar -= _BAR_STEP
        elif good:
            self._usual_support += _USUAL_SUPPORT_RATE * (fit.support - self._usual_support)
            self._unconfirmed = max(0, self._unconfirmed - moved)
            if self.confirmed:
                self.bar = _FIRST_BAR
