"""Pack each input's readings into rows, with the transforms that they need."""

import math
from collections.abc import Callable
from typing import Any

from estimation_nodes.errors import TransformError
from estimation_nodes.fusion.assembly import selected_variables
from estimation_nodes.fusion.input_settings import InputSettings
from estimation_nodes.fusion.layout import pack_head, pack_pose
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.geometry.geodesy import LocalTangentPlane, is_geodetic
from estimation_nodes.geometry.se3 import IDENTITY_POSE, euler_to_pose, matrix_to_pose
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.readings import SECOND, GpsFix, Imu, Odometry, Pose, Twist

IDENTITY = pack_pose(*IDENTITY_POSE)
_NO_TWIST = (0.0,) * 6
_ZEROS = {count: bytes(8 * count) for count in (36, 45, 63, 72)}
_KINDS: dict[str, type] = {
    "odom": Odometry,
    "pose": Pose,
    "twist": Twist,
    "imu": Imu,
    "gps": GpsFix,
}


class Refusal(Exception):
    """A reading cannot be used. The argument is the reason under which it is counted."""


class Datum:
    """Where east-north-up begins. The first fix decides, unless a datum is given or awaited."""

    def __init__(self, settings: FusionSettings) -> None:
        self._given = LocalTangentPlane(*settings.datum) if settings.datum else None
        self._waits = settings.wait_for_datum
        self.plane = self._given

    def set(self, plane: LocalTangentPlane) -> None:
        """Use `plane` from now on, also after a reset."""
        self.plane = self._given = plane

    def reset(self) -> None:
        """Forget a datum that was taken from a fix."""
        self.plane = self._given

    def to_local(self, fix: GpsFix) -> tuple[float, float, float]:
        """Up is NaN for a fix without altitude."""
        if fix.status < 0 or (fix.latitude == 0.0 and fix.longitude == 0.0 and fix.altitude == 0.0):
            raise Refusal("no_fix")
        has_altitude = abs(fix.altitude) < 1e6
        altitude = fix.altitude if has_altitude else self.plane.datum[2] if self.plane else 0.0
        if not is_geodetic(fix.latitude, fix.longitude, altitude):
            raise Refusal("not_finite")
        if self.plane is None:
            if self._waits:
                raise Refusal("no_datum")
            self.plane = LocalTangentPlane(fix.latitude, fix.longitude, altitude)
        east, north, up = self.plane.to_local(fix.latitude, fix.longitude, altitude)
        return east, north, up if has_altitude else math.nan


class Intake:
    """One input. `pack(reading, stamp)` raises `Refusal`, or `TransformError` if it should wait.

    Once it has waited for `patience`, `hurried` is set: then the newest transform will do.
    """

    def __init__(
        self,
        index: int,
        name: str,
        settings: FusionSettings,
        tree: TransformTree,
        datum: Datum,
        health: Health,
    ) -> None:
        each: InputSettings = settings.inputs()[name]
        self.index, self.name, self.topic, self.queue_size = (
            index,
            name,
            each.topic,
            each.queue_size,
        )
        self.kind = _KINDS[name.rstrip("0123456789")]
        self.counts = health.input(each.topic)
        self.offset = round(each.time_offset * SECOND)
        self.hurried = not settings.transform_timeout
        self.assume_on_body = False
        self.pack: Callable[[Any, int], bytes] = getattr(
            self, f"_pack_{self.kind.__name__.lower()}"
        )
        self._tree, self._datum, self._base, self._world = (
            tree,
            datum,
            settings.base,
            settings.world,
        )
        self._version, self._health = -1, health
        self._rigid: dict[tuple[str, str], bytes] = {}
        selected = selected_variables(settings, each)
        differential = getattr(each, "differential", False)
        absolute = selected & 63 and not differential and not getattr(each, "relative", False)
        self._needs_frame = bool(absolute)
        self._mount = pack_pose(*euler_to_pose(*each.mount)) if each.mount else None
        uses_child = settings.adaptive or getattr(each, "pose_use_child_frame", False)
        unmounted = self.kind is Odometry and not (selected >> 6 or differential or uses_child)
        if self._mount is None and (unmounted or self.kind is Pose):
            self._mount = IDENTITY

    def might_link(self, reading: Any) -> bool:
        """A quick test of whether a waiting reading is worth another try."""
        return self._tree.linked(
            self._base, getattr(reading, "child_frame", "") or reading.frame
        ) or (self._tree.linked(self._world, reading.frame))

    def give_up(self, reading: Any, stamp: int) -> bool:
        """The transform has not come in time. True if the reading can be packed in a hurry."""
        hurried, self.hurried = self.hurried, True
        try:
            self.pack(reading, stamp)
        except TransformError as error:
            key, label = f"no_transform:{self.name}", f"{self.name} ('{self.topic}')"
            cure = f"Broadcast that transform, or set {self.name}_mount."
            if self.kind is GpsFix:
                self.assume_on_body = True
                text = f"The antenna of {label} is taken to be at the body's origin: {error}."
                self._health.report(key, f"{text} {cure}", Level.INFO)
                return True
            self.counts.drop("no_transform")
            self._health.report(key, f"{label} is dropped: {error}. {cure}", Level.ERROR)
            return False
        except Refusal:
            pass
        finally:
            self.hurried = hurried
        return True

    def _pack_odometry(self, reading: Odometry, stamp: int) -> bytes:
        return b"".join(
            (
                pack_head(stamp, self.index, *reading.pose, *reading.twist),
                self._mount or self._link(self._base, reading.child_frame, stamp),
                self._link(self._world, reading.frame, stamp) if self._needs_frame else IDENTITY,
                reading.pose_covariance.tobytes(),
                reading.twist_covariance.tobytes(),
            )
        )

    def _pack_imu(self, reading: Imu, stamp: int) -> bytes:
        values = reading.orientation + reading.acceleration + reading.angular_velocity
        return b"".join(
            (
                pack_head(stamp, self.index, 0.0, 0.0, 0.0, *values),
                self._mount or self._link(self._base, reading.frame, stamp),
                IDENTITY,
                reading.orientation_covariance.tobytes(),
                reading.angular_velocity_covariance.tobytes(),
                reading.acceleration_covariance.tobytes(),
                _ZEROS[45],
            )
        )

    def _pack_pose(self, reading: Pose, stamp: int) -> bytes:
        return b"".join(
            (
                pack_head(stamp, self.index, *reading.pose, *_NO_TWIST),
                self._mount or IDENTITY,
                self._link(self._world, reading.frame, stamp) if self._needs_frame else IDENTITY,
                reading.covariance.tobytes(),
                _ZEROS[36],
            )
        )

    def _pack_twist(self, reading: Twist, stamp: int) -> bytes:
        return b"".join(
            (
                pack_head(stamp, self.index, *IDENTITY_POSE, *reading.twist),
                self._mount or self._link(self._base, reading.frame, stamp),
                IDENTITY,
                _ZEROS[36],
                reading.covariance.tobytes(),
            )
        )

    def _pack_gpsfix(self, reading: GpsFix, stamp: int) -> bytes:
        place = self._datum.to_local(reading)
        on_body = self.assume_on_body and not self._tree.linked(self._base, reading.frame)
        return b"".join(
            (
                pack_head(stamp, self.index, *place, 0.0, 0.0, 0.0, 1.0, *_NO_TWIST),
                self._mount or self._link(self._base, "" if on_body else reading.frame, stamp),
                IDENTITY,
                reading.covariance.tobytes(),
                _ZEROS[63],
            )
        )

    def _link(self, target: str, source: str, stamp: int) -> bytes:
        if source == target or not source:
            return IDENTITY
        tree = self._tree
        if self._version != tree.version:
            self._version, self._rigid = tree.version, {}
        if packed := self._rigid.get((target, source)):
            return packed
        try:
            matrix = tree.lookup(target, source, stamp)
        except TransformError:
            if not self.hurried:
                raise
            matrix = tree.lookup(target, source)
        self._health.clear(f"no_transform:{self.name}")
        packed = pack_pose(*matrix_to_pose(matrix))
        if tree.newest_stamp(target, source) is None:
            self._rigid[target, source] = packed
        return packed
