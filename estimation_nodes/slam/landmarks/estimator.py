"""Landmark SLAM from readings: it pairs sightings with odometry, and runs the chosen method."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import ArgumentError, MissingDependencyError
from estimation_nodes.estimator import store_transforms
from estimation_nodes.geometry.se2 import Pose2, compose, invert
from estimation_nodes.geometry.se3 import (
    planar_to_pose,
    planar_to_pose_covariance,
    pose_to_planar,
    pose_to_planar_covariance,
)
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.intake import scan_fault
from estimation_nodes.readings import (
    SECOND,
    Detections,
    Odometry,
    Pose,
    Reading,
    Scan,
    Sightings,
    Transforms,
)
from estimation_nodes.slam.landmarks.calibration import Calibration
from estimation_nodes.slam.landmarks.ekf import InvariantEkf
from estimation_nodes.slam.landmarks.fastslam import FastSlam
from estimation_nodes.slam.landmarks.intake import OdometryIntake, ViewIntake
from estimation_nodes.slam.landmarks.jacobians import rotation, swing
from estimation_nodes.slam.landmarks.landmark_map import LandmarkMap
from estimation_nodes.slam.landmarks.method import Method, View
from estimation_nodes.slam.landmarks.poles import find_poles
from estimation_nodes.slam.landmarks.records import MATCHED, OUTCOMES
from estimation_nodes.slam.landmarks.relocation import Relocator
from estimation_nodes.slam.landmarks.settings import LandmarkSettings
from estimation_nodes.slam.landmarks.smoothing import Chain, fill_path, smooth_path

MAX_WAITING = 200
# Seconds between steps while the sensor is silent.
_BLIND_STEP = 0.5


class PlanarPath(NamedTuple):
    """`stamps` (n,), `poses` (n, 3) as x, y, yaw, and their `covariances` (n, 3, 3)."""

    stamps: IntArray
    poses: FloatArray
    covariances: FloatArray


@dataclass
class _History:
    """Each odometry reading's stamp and time, and each step's view and estimate."""

    stamps: list[int] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    views: list[View] = field(default_factory=list)
    poses: list[Pose2] = field(default_factory=list)
    covariances: list[FloatArray] = field(default_factory=list)
    matched: list[int] = field(default_factory=list)


class LandmarkSlam:
    """Maps landmarks, or localises in `known`. Each odometry reading returns the pose at its stamp.

    A `Pose` reading in the map frame puts the robot there. With `keep_history`, `add` returns
    nothing, memory grows with time, and `path` gives all poses at the end.
    """

    def __init__(
        self,
        settings: LandmarkSettings,
        known: LandmarkMap | None = None,
        *,
        keep_history: bool = False,
    ) -> None:
        if known is not None:
            known.check()
            if settings.method == "graph":
                raise ArgumentError("method 'graph' takes no known map: use ekf or fastslam")
        self.settings, self._known, self._keep_history = settings, known, keep_history
        self.health, self.transforms = Health(), TransformTree()
        self._map_frame = settings.map_frame.lstrip("/")
        self._views = ViewIntake(settings, self.transforms, self.health)
        self._waiting: list[tuple[str, Sightings | Detections]] = []
        self._outcomes: Counter[int] = Counter()
        self._relocations = 0
        self.reset()

    def add(self, topic: str, reading: Reading) -> list[Pose]:
        """Take one reading."""
        if isinstance(reading, Transforms):
            store_transforms(self.transforms, reading, self.health, topic)
            return []
        counts = self.health.input(topic)
        counts.received += 1
        if isinstance(reading, Odometry):
            fault = self._odometry.add(reading)
            if not fault:
                counts.used += 1
                return self._advance(reading.stamp)
        elif isinstance(reading, Pose):
            fault = self._set_pose(reading)
            counts.used += not fault
        elif isinstance(reading, Scan):
            fault = scan_fault(reading) or self._queue(
                topic, find_poles(reading, self.settings.poles)
            )
        elif isinstance(reading, Sightings | Detections):
            fault = self._queue(topic, reading)
        else:
            fault = "wrong_type"
        if fault:
            counts.drop(fault)
        return []

    def finish(self) -> list[Pose]:
        """Input has ended: use or count whatever still waits."""
        self._release(final=True)
        if self._odometry.time > self._time or (
            self._odometry.time == 0.0 and not self._history.views
        ):
            self._step(View.blind(self._odometry.time))
        self.refresh_health()
        return []

    def reset(self) -> None:
        """Start again with an empty map. Static transforms and counts stay."""
        for topic, _ in self._waiting:
            self.health.input(topic).drop("reset")
        self._waiting, self._history = [], _History()
        self.transforms.clear_moving()
        base_frame = self.settings.base_frame.lstrip("/")
        self._odometry = OdometryIntake(base_frame, self.transforms, self.health)
        self._time, self._doubts_mount = 0.0, False
        self.correction: Pose2 = (0.0, 0.0, 0.0)
        self.calibration = Calibration(self.settings)
        self._relocator = Relocator(self.calibration, mapping=self._known is None)
        self._method = self._make_method()
        if self._known is not None:
            self._method.place(
                self._method.pose, np.diag(np.square(self.settings.initial_pose_noise))
            )

    def landmarks(self) -> LandmarkMap:
        """The confirmed landmarks. For `graph`, this is when the graph is solved."""
        return self._method.landmarks().numbered()

    def final_estimate(self) -> tuple[PlanarPath, LandmarkMap]:
        """After `finish`: the map, and a pose for each odometry stamp, fitted to that map.

        The covariances are those of the filter at the time, which later sightings can only shrink.
        """
        times, landmarks = self._step_times(), self._method.landmarks()
        chain = Chain.of(self._odometry.track, times, self.calibration)
        poses = smooth_path(
            self._method.path(), self._history.views, chain, landmarks, self.calibration
        )
        wanted, rows = np.array(self._history.times), self._odometry.track.rows
        return self._path(
            fill_path(wanted, times, poses, rows, self.calibration)
        ), landmarks.numbered()

    def online_estimate(self) -> PlanarPath:
        """After `finish`: the pose of each step, as it was estimated at the time."""
        history = self._history
        stamps = self._odometry.origin + np.round(self._step_times() * SECOND).astype(np.int64)
        return PlanarPath(stamps, np.array(history.poses), np.array(history.covariances))

    def sighting_counts(self) -> tuple[IntArray, IntArray]:
        """After `finish`: for each step, how many sightings it had, and how many were matched."""
        return np.array([len(view.ids) for view in self._history.views]), np.array(
            self._history.matched
        )

    def refresh_health(self) -> None:
        """Bring `health.values` up to date."""
        values = self.health.values
        values |= {f"sightings_{name}": self._outcomes[code] for code, name in enumerate(OUTCOMES)}
        values |= {"sightings_refused": self._views.refused, "relocations": self._relocations}
        values |= {
            f"learnt_{name}": round(value, 5) for name, value in self.calibration.summary().items()
        }

    def _make_method(self) -> Method:
        settings, calibration, keep = self.settings, self.calibration, self._keep_history
        if settings.method == "ekf":
            return InvariantEkf(
                settings, calibration, self._known, on_forget=self._say_full, keep_history=keep
            )
        if settings.method == "fastslam":
            return FastSlam(settings, calibration, self._known, keep_history=keep)
        try:
            from estimation_nodes.slam.landmarks.graph import LandmarkGraph
        except ImportError as error:
            raise MissingDependencyError(
                f"method 'graph' needs GTSAM: pip install gtsam ({error})"
            ) from None
        return LandmarkGraph(settings, calibration, self._odometry.track, keep_history=keep)

    def _say_full(self, _: LandmarkMap) -> None:
        text = (
            f"The map has max_landmarks ({self.settings.max_landmarks}) landmarks, so the stalest "
            "are forgotten. The methods fastslam and graph keep larger maps."
        )
        self.health.report("map_full", text)

    def _queue(self, topic: str, reading: Sightings | Detections) -> str:
        if len(self._waiting) >= MAX_WAITING:
            self._drop(
                self._waiting.pop(0)[0], "no_odometry", "odometry does not reach their stamps"
            )
        self._waiting.append((topic, reading))
        self._release()
        return ""

    def _release(self, final: bool = False) -> None:
        """Step through the waiting readings that odometry has caught up with, oldest first."""
        odometry, patience = self._odometry, self.settings.max_delay
        self._waiting.sort(key=lambda each: each[1].stamp)
        while self._waiting:
            topic, reading = self._waiting[0]
            time = (reading.stamp - odometry.origin) / SECOND
            needed = time if self._views.can_place(reading.frame) else time + patience
            if odometry.time < needed and not final:
                return
            del self._waiting[0]
            if time > odometry.time + patience:
                self._drop(topic, "no_odometry", "odometry does not reach their stamps")
            elif time < self._time and (self._time > 0.0 or time < -patience):
                lag = f"they are {odometry.time - time:.2f} s older than odometry; see max_delay"
                self._drop(topic, "too_late", lag)
            else:
                self.health.input(topic).used += 1
                self.health.clear(f"dropped:{topic}")
                self._look(reading, max(time, 0.0))

    def _drop(self, topic: str, reason: str, cause: str) -> None:
        counts = self.health.input(topic)
        counts.drop(reason)
        # Only at 4, 8, 16 ...: a few are lost at any start, and the log must not flood.
        if counts.dropped[reason] >= 4 and counts.dropped[reason].bit_count() == 1:
            self.health.report(f"dropped:{topic}", f"Sightings on '{topic}' are dropped: {cause}.")

    def _advance(self, stamp: int) -> list[Pose]:
        now = self._odometry.time
        if self._waiting:
            self._release()
        if now - self._time > self.settings.max_delay + _BLIND_STEP:
            self._step(View.blind(now - self.settings.max_delay))
        if self._keep_history:
            self._history.stamps.append(stamp)
            self._history.times.append(now)
            return []
        motion = self._odometry.track.motion(self._time, now, self.calibration)
        before, covariance = self._method.pose, self._method.covariance
        pose, turn = compose(before, motion.step), rotation(before[2])
        swing(covariance, pose[0] - before[0], pose[1] - before[1])
        covariance += turn @ motion.noises.sum(axis=0) @ turn.T
        self.correction = compose(pose, invert(self._odometry.pose))
        return [
            Pose(
                stamp, self._map_frame, planar_to_pose(pose), planar_to_pose_covariance(covariance)
            )
        ]

    def _look(self, reading: Sightings | Detections, time: float) -> None:
        moved = self._odometry.track.has_moved(self._time, time)
        view = self._views.view(reading, time, moved)
        if self._views.assumed and not self._doubts_mount:
            self._doubts_mount = True
            self.calibration.doubt_mount()
        outcomes = self._step(view)
        self._outcomes.update(outcomes.tolist())
        # A graph's filter does its matching, so it is the one that gets lost.
        matcher: Method = getattr(self._method, "front", self._method)
        if found := self._relocator.check(view, outcomes, matcher.pose, matcher.landmarks):
            self._place(matcher, *found)
        if self._relocator.is_lost:
            text = "Sightings do not fit the map. Check the sensor's mount, or give the pose."
            self.health.report("lost", text, Level.ERROR)
        else:
            self.health.clear("lost")

    def _step(self, view: View) -> IntArray:
        track, method = self._odometry.track, self._method
        outcomes = method.step(track.motion(self._time, view.time, self.calibration), view)
        self._time = view.time
        if self._keep_history:
            self._history.views.append(view)
            self._history.poses.append(method.pose)
            self._history.covariances.append(method.covariance)
            self._history.matched.append(outcomes.tolist().count(MATCHED))
        else:
            track.forget_before(min(view.time, getattr(method, "oldest_time", math.inf)))
        return outcomes

    def _set_pose(self, reading: Pose) -> str:
        if reading.frame != self._map_frame:
            self.health.report(
                "pose_frame", f"A pose must be in '{self._map_frame}', not '{reading.frame}'."
            )
            return "wrong_frame"
        variances = np.diag(pose_to_planar_covariance(reading.covariance))
        if not (
            sum(map(abs, reading.pose)) < 1e8 and any(reading.pose[3:]) and (variances < 1e6).all()
        ):
            return "invalid_pose"
        if self._odometry.time > self._time:
            self._step(View.blind(self._odometry.time))
        variances = np.where(
            variances > 0.0, variances, np.square(self.settings.initial_pose_noise)
        )
        self._place(self._method, pose_to_planar(reading.pose), np.diag(variances))
        return ""

    def _place(self, method: Method, pose: Pose2, covariance: FloatArray) -> None:
        method.place(pose, covariance)
        self._odometry.track.jumps.append(self._time)
        self._relocations += 1

    def _step_times(self) -> FloatArray:
        if not self._history.views:
            raise ArgumentError("there is no path: it needs keep_history, odometry, and `finish`")
        return np.array([view.time for view in self._history.views])

    def _path(self, poses: FloatArray) -> PlanarPath:
        history, times = self._history, self._step_times()
        entries = np.array(history.covariances).reshape(-1, 9).T
        covariances = np.column_stack([np.interp(history.times, times, each) for each in entries])
        return PlanarPath(np.array(history.stamps), poses, covariances.reshape(-1, 3, 3))
