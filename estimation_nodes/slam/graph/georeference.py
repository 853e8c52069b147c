"""GPS fixes as factors, and the turn and shift that make the map east-north-up."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import SettingsError, TransformError
from estimation_nodes.geometry.geodesy import LocalTangentPlane, is_geodetic
from estimation_nodes.geometry.se2 import Pose2, compose
from estimation_nodes.geometry.se3 import matrix_to_planar
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.readings import SECOND, GpsFix
from estimation_nodes.slam.graph.keyframes import KeyframeGraph, appended
from estimation_nodes.slam.settings import SlamSettings

_UNSTATED_VARIANCE, _LEAST_VARIANCE = 3.0**2, 0.02**2
_FARTHEST = 100_000.0
_WAITING_FIXES, _RECENT_SCANS = 1000, 100
_LONGEST_GAP = SECOND
# The map is turned once the fixes give its heading this well, or at the end that well, in radians.
_GOOD_HEADING, _USABLE_HEADING = 0.1, 0.5
_LEAST_FIXES = 5


@dataclass(frozen=True)
class _Scan:
    stamp: int
    anchor: int
    offset: Pose2


class Georeference:
    """Gives each keyframe at most one fix, placed between the scans before and after it."""

    def __init__(self, graph: KeyframeGraph, slam: SlamSettings, health: Health) -> None:
        settings, self._base_frame = slam.graph, slam.base_frame.lstrip("/")
        if graph.datum and settings.datum and not np.allclose(graph.datum, settings.datum, 0, 1e-9):
            raise SettingsError(f"setting 'graph.datum' is not the loaded graph's, {graph.datum}")
        self._graph, self._settings, self._health = graph, settings, health
        datum = graph.datum or settings.datum
        self._plane = LocalTangentPlane(*datum) if datum else None
        self._waiting: deque[tuple[GpsFix, Pose2]] = deque()
        self._scans: deque[_Scan] = deque(maxlen=_RECENT_SCANS)
        self._last_used: int | None = None

    def add_fix(self, fix: GpsFix, transforms: TransformTree) -> None:
        """Queue a fix. This alone may be called from another thread."""
        self._health.input(self._settings.gps_topic).received += 1
        try:
            mount = transforms.lookup(self._base_frame, fix.frame or self._base_frame)
            antenna = matrix_to_planar(mount)
            self._health.clear("gps_frame")
        except TransformError as error:
            antenna = (0.0, 0.0, 0.0)
            self._health.report("gps_frame", f"The antenna is put at the body's origin: {error}.")
        if len(self._waiting) >= _WAITING_FIXES:
            self._drop("no_scan")
        else:
            self._waiting.append((fix, antenna))

    def add_scan(self, stamp: int, anchor: int, offset: Pose2, is_placed: bool) -> None:
        """Use the fixes up to this scan, unless the robot's place in the map is unknown."""
        self._scans.append(_Scan(stamp, anchor, offset))
        while self._waiting:
            fix, antenna = self._waiting[0]
            # A fix from far in the future must not hold up the others.
            if 0 < fix.stamp - stamp < _RECENT_SCANS * _LONGEST_GAP:
                break
            self._waiting.popleft()
            if fault := self._use(fix, antenna) if is_placed else "not_in_map":
                self._drop(fault)

    def align(self, final: bool = False) -> bool:
        """Move the graph onto its fixes once they tell its heading. Returns whether it did."""
        graph = self._graph
        while final and self._waiting:
            self._waiting.popleft()
            self._drop("no_scan")
        moved = False
        if not graph.georeferenced and len(graph.fixes) >= _LEAST_FIXES:
            antennas = graph.poses[graph.fixes["keyframe"], :2] + graph.fix_offsets(graph.fixes)
            weights = 0.5 * np.trace(graph.fixes["information"], axis1=1, axis2=2)
            motion, sigma = _rigid_fit(antennas, graph.fixes["position"], weights)
            if sigma < (_USABLE_HEADING if final else _GOOD_HEADING):
                graph.move(motion)
                graph.georeferenced = moved = True
        if graph.georeferenced and graph.datum:
            names = ("datum_latitude", "datum_longitude", "datum_altitude")
            self._health.values |= dict(zip(names, graph.datum, strict=True))
        elif final and self._settings.gps_topic:
            text = "The map is not georeferenced: the fixes are too few or too close together."
            self._health.report("not_georeferenced", text)
        return moved

    def _use(self, fix: GpsFix, antenna: Pose2) -> str:
        """Add the fix to the graph, or say why not."""
        place = (fix.latitude, fix.longitude, fix.altitude if math.isfinite(fix.altitude) else 0.0)
        if fix.status < 0 or not is_geodetic(*place) or place[:2] == (0.0, 0.0):
            return "no_fix"
        if (seen := self._antenna_at(fix.stamp, antenna)) is None:
            return "no_scan"
        keyframe, lever = seen
        graph = self._graph
        if keyframe in graph.fixes["keyframe"]:
            return "keyframe_has_fix"
        self._plane = self._plane or LocalTangentPlane(*place)
        east, north, up = self._plane.to_local(*place)
        if not math.hypot(east, north, up) < _FARTHEST:
            return "far_from_datum"
        # A receiver's error lasts, so fixes in quick succession share their weight.
        interval = (
            math.inf if self._last_used is None else abs(fix.stamp - self._last_used) / SECOND
        )
        share = min(1.0, (interval + 1e-3) / (self._settings.gps_correlation_time + 1e-3))
        information = share * np.linalg.inv(_covariance(fix))
        graph.fixes = appended(graph.fixes, keyframe, lever, (east, north), information)
        graph.datum, self._last_used = self._plane.datum, fix.stamp
        self._health.input(self._settings.gps_topic).used += 1
        return ""

    def _antenna_at(self, stamp: int, antenna: Pose2) -> tuple[int, FloatArray] | None:
        """A keyframe, and where the antenna was at `stamp` as seen from it."""
        after = self._scans[-1]
        for before in reversed(self._scans):
            if before.stamp <= stamp:
                break
            after = before
        span = after.stamp - before.stamp
        if not before.stamp <= stamp <= after.stamp or span > _LONGEST_GAP:
            return None
        graph = self._graph
        start = np.array(compose(before.offset, antenna)[:2])
        end = compose(graph.between(before.anchor, after.anchor), compose(after.offset, antenna))
        return before.anchor, start + (stamp - before.stamp) / max(span, 1) * (end[:2] - start)

    def _drop(self, reason: str) -> None:
        self._health.input(self._settings.gps_topic).drop(reason)


def _covariance(fix: GpsFix) -> FloatArray:
    """(2, 2) over east and north, with a stand-in where the receiver states none."""
    (xx, xy), (_, yy) = np.reshape(fix.covariance, (3, 3))[:2, :2].tolist()
    if fix.covariance_type == 0 or not (0.0 < xx < 1e12 and 0.0 < yy < 1e12 and xy * xy < xx * yy):
        return _UNSTATED_VARIANCE * np.eye(2)
    return np.array([[xx, xy], [xy, yy]]) + _LEAST_VARIANCE * np.eye(2)


def _rigid_fit(
    sources: FloatArray, targets: FloatArray, weights: FloatArray
) -> tuple[Pose2, float]:
    """The motion that takes `sources` (n, 2) onto most `targets`, and the spread of its turn."""
    source, target = (points[:, 0] + 1j * points[:, 1] for points in (sources, targets))
    offsets = target - np.median(targets, axis=0) @ (1, 1j)
    misses = np.abs(offsets) - np.abs(source - np.median(sources, axis=0) @ (1, 1j))
    for _ in range(10):
        trust = weights / (1.0 + weights * np.abs(misses) ** 2)
        centres = np.average([source, target], axis=1, weights=trust)
        turn = np.angle(np.sum(trust * (target - centres[1]) * np.conj(source - centres[0])))
        shift = centres[1] - np.exp(1j * turn) * centres[0]
        misses = target - np.exp(1j * turn) * source - shift
    information = float(np.sum(trust * np.abs(source - centres[0]) ** 2))
    return (float(shift.real), float(shift.imag), float(turn)), max(information, 1e-12) ** -0.5
