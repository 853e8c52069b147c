"""Fixes as odometry in a filter's world frame, and that odometry as fixes."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import ArgumentError, TransformError
from estimation_nodes.estimator import store_transforms
from estimation_nodes.fusion.navsat_settings import NavsatSettings
from estimation_nodes.geometry.geodesy import LocalTangentPlane, UtmZone, is_geodetic
from estimation_nodes.geometry.se3 import (
    invert_matrix,
    matrix_to_planar,
    matrix_to_pose,
    planar_to_pose,
    pose_to_matrix,
)
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.readings import SECOND, GpsFix, Imu, Odometry, Reading, Transform, Transforms

FIX_TOPIC, IMU_TOPIC, ODOMETRY_TOPIC = "gps/fix", "imu", "odometry/filtered"
GPS_ODOMETRY_TOPIC, FILTERED_FIX_TOPIC = "odometry/gps", "gps/filtered"

_UTM_LATITUDES = (-80.0, 84.0)
_STATUS_GBAS, _COVARIANCE_KNOWN = 2, 3
# The course is compared with the heading over stretches of this many metres.
_COURSE_STRETCH, _COURSE_STRETCHES, _COURSE_TOLERANCE = 10.0, 5, math.radians(10.0)

Place = tuple[float, float, float]


@dataclass(frozen=True)
class _Anchor:
    """`to_world` (4, 4) takes a projection's metres into the world frame."""

    projection: LocalTangentPlane | UtmZone
    to_world: FloatArray
    enu_to_world: FloatArray


class NavsatTransform:
    """robot_localization's navsat_transform. `add` returns (topic, reading) pairs to publish."""

    def __init__(self, settings: NavsatSettings) -> None:
        self.settings, self.health, self.transforms = settings, Health(), TransformTree()
        self._zone: UtmZone | None = None
        self._datum: tuple[Place, float] | None = None
        if settings.wait_for_datum and settings.datum:
            self._datum = (settings.datum[0], settings.datum[1], 0.0), settings.datum[2]
        self.reset()

    def reset(self) -> None:
        """Forget the anchor and all input. A given datum stays."""
        self._anchor: _Anchor | None = None
        self._odometry: Odometry | None = None
        self._imu_heading: float | None = None
        self._first_stamp: int | None = None
        self._last_filtered: int | None = None
        self._stretch: tuple[complex, complex] | None = None
        self._course_errors: list[complex] = []
        self.transforms.clear_moving()

    @property
    def is_anchored(self) -> bool:
        """Whether places can be converted yet."""
        return self._anchor is not None

    def add(self, topic: str, reading: Reading) -> list[tuple[str, Reading]]:
        """Take a fix, an IMU sample, the filter's odometry, or transforms."""
        if isinstance(reading, Transforms):
            store_transforms(self.transforms, reading, self.health, topic)
            return []
        counts, outputs = self.health.input(topic), list[tuple[str, Reading]]()
        counts.received += 1
        if self._first_stamp is None and reading.stamp > 0:
            self._first_stamp = reading.stamp
        if isinstance(reading, GpsFix):
            fault = self._take_fix(reading, outputs)
        elif isinstance(reading, Odometry):
            fault = self._take_odometry(reading, outputs)
        else:
            fault = self._take_imu(reading) if isinstance(reading, Imu) else "wrong_type"
        if fault:
            counts.drop(fault)
        else:
            counts.used += 1
        return outputs

    def finish(self) -> Sequence[tuple[str, Reading]]:
        """Nothing ever waits."""
        return ()

    def set_datum(self, place: Place, heading: float) -> None:
        """Put the world's origin at latitude, longitude and altitude, its x axis at `heading`."""
        if not (is_geodetic(*place) and math.isfinite(heading)):
            raise ArgumentError(f"the datum {place} with heading {heading} is no pose on Earth")
        self._datum, self._anchor = (place, heading), None

    def set_zone(self, name: str) -> None:
        """Use the UTM zone of this name, such as `31U`, and anchor anew."""
        self._zone, self._anchor = UtmZone.named(name), None

    def to_world(self, place: Place) -> Place:
        """Latitude, longitude and altitude as x, y, z in the world frame."""
        anchor = self._required_anchor()
        if not is_geodetic(*place):
            raise ArgumentError(f"{place} is no latitude, longitude and altitude")
        x, y, z, _ = (anchor.to_world @ (*anchor.projection.to_local(*place), 1.0)).tolist()
        return x, y, 0.0 if self.settings.zero_altitude else z

    def to_geodetic(self, point: Sequence[float]) -> Place:
        """The inverse of `to_world`."""
        anchor = self._required_anchor()
        east, north, up, _ = (invert_matrix(anchor.to_world) @ (*point, 1.0)).tolist()
        return anchor.projection.to_geodetic(east, north, up)

    def anchor_at_datum(self) -> list[tuple[str, Reading]]:
        """Anchor now if a datum and the world's name are known. Returns what to publish."""
        if self._anchor or not (self._datum and self._odometry):
            return []
        return self._set_anchor(*self._datum, np.zeros(3), 0.0, self._odometry)

    def _take_fix(self, fix: GpsFix, outputs: list[tuple[str, Reading]]) -> str:
        place, odometry = (fix.latitude, fix.longitude, fix.altitude), self._odometry
        if fix.status < 0:
            return "no_fix"
        if not (is_geodetic(*place) and np.isfinite(fix.covariance).all()):
            return "not_finite"
        if odometry is None:
            return "no_odometry_yet"
        body = pose_to_matrix(odometry.pose)
        arm = body[:3, :3] @ self._antenna(fix.frame, odometry.child_frame)
        yaw = matrix_to_planar(body)[2]
        if self._anchor is None:
            heading = yaw if self.settings.use_odometry_yaw else self._imu_heading
            if self._datum or self.settings.wait_for_datum:
                return "no_datum_yet"
            if heading is None:
                return "no_heading_yet"
            # The receiver's stamps may be zero, or come from a clock of its own.
            waited = max(fix.stamp, odometry.stamp) - (self._first_stamp or 0)
            if max(waited, 0) < self.settings.delay * SECOND:
                return "start_delay"
            outputs += self._set_anchor(place, heading, body[:3, 3] + arm, yaw, odometry)
        x, y, z = (self.to_world(place) - arm).tolist()
        if not math.isfinite(x + y + z):
            return "outside_zone"
        self._compare_course(complex(x, y), yaw, odometry.twist[0])
        turn, covariance = self._required_anchor().enu_to_world, np.zeros((6, 6))
        covariance[:3, :3] = turn @ np.reshape(fix.covariance, (3, 3)) @ turn.T
        pose = (x, y, 0.0 if self.settings.zero_altitude else z, 0.0, 0.0, 0.0, 1.0)
        converted = Odometry(
            fix.stamp, odometry.frame, "", pose, covariance.ravel(), (0.0,) * 6, np.zeros(36)
        )
        outputs.append((GPS_ODOMETRY_TOPIC, converted))
        return ""

    def _take_odometry(self, odometry: Odometry, outputs: list[tuple[str, Reading]]) -> str:
        if not (math.hypot(*odometry.pose) < 1e9 and np.isfinite(odometry.pose_covariance).all()):
            return "not_finite"
        self._odometry = odometry
        outputs += self.anchor_at_datum()
        # A little under the period, so that jitter does not halve an equal rate.
        period = 0.95 * SECOND / self.settings.frequency
        is_due = self._last_filtered is None or abs(odometry.stamp - self._last_filtered) >= period
        if self._anchor and self.settings.publish_filtered_gps and is_due:
            self._last_filtered = odometry.stamp
            turn = self._anchor.enu_to_world
            covariance = turn.T @ np.reshape(odometry.pose_covariance, (6, 6))[:3, :3] @ turn
            place = self.to_geodetic(odometry.pose[:3])
            fix = GpsFix(
                odometry.stamp,
                odometry.child_frame,
                *place,
                covariance.ravel(),
                _STATUS_GBAS,
                _COVARIANCE_KNOWN,
            )
            outputs.append((FILTERED_FIX_TOPIC, fix))
        return ""

    def _take_imu(self, imu: Imu) -> str:
        if self._anchor:
            return ""
        if imu.orientation_covariance[0] < 0 or not 0.5 < math.hypot(*imu.orientation) < 2.0:
            return "no_orientation"
        if self._odometry is None:
            return "no_odometry_yet"
        body = self._odometry.child_frame
        try:
            body_in_imu = self.transforms.lookup(imu.frame or body, body)
        except TransformError as error:
            self.health.report("imu_mount", f"The IMU's heading cannot be used: {error}.")
            return "no_transform"
        self.health.clear("imu_mount")
        attitude = pose_to_matrix((0.0, 0.0, 0.0, *imu.orientation)) @ body_in_imu
        self._imu_heading = matrix_to_planar(attitude)[2]
        return ""

    def _antenna(self, frame: str, body: str) -> FloatArray:
        try:
            offset = self.transforms.lookup(body, frame or body)[:3, 3]
        except TransformError as error:
            self.health.report(
                "antenna", f"The antenna is taken to be at the body's origin: {error}."
            )
            return np.zeros(3)
        self.health.clear("antenna")
        return offset

    def _set_anchor(
        self, place: Place, heading: float, position: FloatArray, yaw: float, odometry: Odometry
    ) -> list[tuple[str, Reading]]:
        """Tie `place` and its raw compass `heading` to `position` and `yaw` in the world frame."""
        settings = self.settings
        heading += settings.magnetic_declination_radians + settings.yaw_offset
        projection: LocalTangentPlane | UtmZone
        if settings.use_local_cartesian or not _UTM_LATITUDES[0] <= place[0] <= _UTM_LATITUDES[1]:
            projection, frame, convergence = LocalTangentPlane(*place), "local_enu", 0.0
        else:
            projection, frame = self._zone or UtmZone.at(*place[:2]), "utm"
            convergence = projection.convergence(*place[:2])
        to_world = pose_to_matrix(planar_to_pose((0.0, 0.0, yaw - heading - convergence)))
        to_world[:3, 3] = position - to_world[:3, :3] @ projection.to_local(*place)
        if not np.isfinite(to_world).all():
            raise ArgumentError(f"{place} lies too far outside the UTM zone that was set")
        enu_to_world = pose_to_matrix(planar_to_pose((0.0, 0.0, yaw - heading)))[:3, :3]
        self._anchor = _Anchor(projection, to_world, enu_to_world)
        self._stretch, self._course_errors = None, []
        self._imu_heading = None  # It is not followed from here on, so a new anchor must wait.
        self.health.clear("anchor")
        text = f"Anchored '{odometry.frame}' at {place[0]:.7f}, {place[1]:.7f}."
        self.health.report("anchor", text, Level.INFO)
        if not settings.broadcast_cartesian_transform:
            return []
        edge = Transform(odometry.stamp, odometry.frame, frame, matrix_to_pose(to_world))
        if settings.broadcast_cartesian_transform_as_parent_frame:
            edge = Transform(
                odometry.stamp, frame, odometry.frame, matrix_to_pose(invert_matrix(to_world))
            )
        if settings.zero_altitude:
            edge.pose = (*edge.pose[:2], 0.0, *edge.pose[3:])
        return [("/tf_static", Transforms(odometry.stamp, [edge], static=True))]

    def _compare_course(self, position: complex, yaw: float, speed: float) -> None:
        """Reports a heading that the course of the fixes keeps contradicting."""
        start, driven = self._stretch or (position, 0j)
        driven += cmath.rect(speed, yaw) if math.isfinite(speed) else 0j
        if abs(position - start) < _COURSE_STRETCH:
            self._stretch = start, driven
            return
        self._stretch = position, 0j
        if not driven:
            return
        error = cmath.rect(1.0, cmath.phase((position - start) / driven))
        self._course_errors = [*self._course_errors[-50:], error]
        offset = cmath.phase(sum(self._course_errors))
        self.health.values["course_minus_heading_degrees"] = math.degrees(offset)
        if len(self._course_errors) >= _COURSE_STRETCHES and abs(offset) > _COURSE_TOLERANCE:
            self.health.report(
                "course",
                f"The fixes' course is {math.degrees(offset):.0f} degrees off the filter's heading. "
                f"Try yaw_offset: {self.settings.yaw_offset + offset:.3f}, or fuse the fixes as "
                "gps0 with adaptive: true, which learns the heading.",
            )
        else:
            self.health.clear("course")

    def _required_anchor(self) -> _Anchor:
        if self._anchor is None:
            raise TransformError(
                "there is no anchor yet: it takes odometry, and a datum or a fix with a heading"
            )
        return self._anchor
