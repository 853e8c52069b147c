"""The tracker as an estimator: readings of any sensors in, tracks out."""

import math

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.errors import InputError
from estimation_nodes.estimator import store_transforms
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.map_checks import check_map
from estimation_nodes.readings import Detections, GridMap, Odometry, Reading, Sightings, Transforms
from estimation_nodes.tracking.detector.background import MapBackground
from estimation_nodes.tracking.detector.detector import Detector, MapJudge
from estimation_nodes.tracking.frames import (
    Frame,
    frame_of_detections,
    frame_of_objects,
    frame_of_sightings,
)
from estimation_nodes.tracking.intake import FixedFrameQueue, Placed, Sensed, StampGuard, fault_of
from estimation_nodes.tracking.motion import MotionCorrection
from estimation_nodes.tracking.scene import Scene
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.tracks import Tracks


class Tracker:
    """Returns one `Tracks` for each frame that is newer than all before it.

    `correction` refines the motion model's prediction of each track.
    """

    def __init__(
        self, settings: TrackerSettings | None = None, correction: MotionCorrection | None = None
    ) -> None:
        self.settings = settings = settings or TrackerSettings()
        self.health, self.transforms = Health(), TransformTree()
        self._frame = settings.fixed_frame.lstrip("/")
        self._queue = FixedFrameQueue(
            self.transforms, self.health, self._frame, settings.transform_timeout
        )
        self._guard = StampGuard(self.health, settings.max_lateness)
        self._scene = Scene(settings, correction)
        self._sensors = {topic: index for index, topic in enumerate(settings.sensor_topics)}
        self._map: MapBackground | None = None
        self._start_anew()

    def add(self, topic: str, reading: Reading) -> list[Tracks]:
        """Take one reading, and return the tracks of the frames that it completes."""
        if isinstance(reading, Transforms):
            store_transforms(self.transforms, reading, self.health, topic)
            return self._track_all(self._queue.release())
        counts = self.health.input(topic)
        counts.received += 1
        if isinstance(reading, GridMap | Odometry):
            if self._store(reading):
                counts.used += 1
            else:
                counts.drop("invalid")
            return self._track_all(self._queue.release())
        if not isinstance(reading, Sensed):
            counts.drop("wrong_type")
        elif fault := (fault_of(reading) if topic in self._sensors else "unknown_topic"):
            counts.drop(fault)
            text = f"Readings on '{topic}' were dropped: {fault.replace('_', ' ')}."
            self.health.report(f"{fault}:{topic}", text)
        else:
            return self._track_all(self._queue.add(topic, reading))
        return []

    def finish(self) -> list[Tracks]:
        """Input has ended: use or count whatever still waits."""
        results = self._track_all(self._queue.release(final=True))
        for placed in self._guard.flush():
            results += self._track(*placed)
        return results

    def reset(self) -> None:
        """End all tracks, as after a backward jump of the clock. Later ones get new ids."""
        self._queue.reset()
        self._guard.reset()
        self.transforms.clear_moving()
        self._start_anew()

    def set_map(self, grid: GridMap) -> None:
        """Take the obstacles of `grid` as background. Raises `InputError` for a faulty map."""
        check_map(grid, "the map")
        self._map = MapBackground(grid, self.settings.detector.map_margin)

    def _start_anew(self) -> None:
        self._scene.clear()
        self._detectors = {topic: Detector(self.settings.detector) for topic in self._sensors}
        self._frame, self._restarts = self._queue.target, self._guard.restarts
        self._reported = -math.inf

    def _store(self, reading: GridMap | Odometry) -> bool:
        if isinstance(reading, Odometry):
            child = reading.child_frame
            return self.transforms.add(reading.frame, child, reading.pose, reading.stamp)
        try:
            self.set_map(reading)
        except InputError as error:
            self.health.report("bad_map", f"A map was not used: {error}.")
            return False
        return True

    def _track_all(self, ready: list[Placed]) -> list[Tracks]:
        return [
            tracks
            for placed in ready
            for admitted in self._guard.admit(placed)
            for tracks in self._track(*admitted)
        ]

    def _track(self, topic: str, reading: Sensed, pose: FloatArray) -> list[Tracks]:
        if (self._frame, self._restarts) != (self._queue.target, self._guard.restarts):
            self._start_anew()
        frame = self._usable(topic, self._detect(topic, reading, pose))
        if frame is None:
            return []
        self._scene.update(self._sensors[topic], reading.stamp, frame)
        self.health.input(topic).used += 1
        self._tell(topic)
        if reading.stamp <= self._reported:
            self._count(topic, "late_frames" if reading.stamp < self._reported else "shared_stamps")
            return []
        self._reported = reading.stamp
        tracks = self._scene.tracks(reading.stamp, self._frame, frame.positions)
        self.health.values["tracks"] = len(tracks.ids)
        return [tracks]

    def _detect(self, topic: str, reading: Sensed, pose: FloatArray) -> Frame:
        # Values that are not finite pass through here, to be counted and left out afterwards.
        with np.errstate(invalid="ignore", over="ignore"):
            if isinstance(reading, Detections):
                return frame_of_detections(reading, pose, self.settings)
            if isinstance(reading, Sightings):
                return frame_of_sightings(reading, pose, self.settings)
            objects = self._detectors[topic].detect(reading, pose, self._map_judge(reading.stamp))
        return frame_of_objects(objects, self.settings)

    def _map_judge(self, stamp: int) -> MapJudge | None:
        known = self._map
        if known is None:
            return None
        if not self.transforms.linked(known.frame, self._frame):
            text = f"The map is not used: no transform links '{known.frame}' to '{self._frame}'."
            self.health.report("map_unplaced", text)
            return None
        self.health.clear("map_unplaced")
        to_map = self.transforms.lookup(known.frame, self._frame, stamp, math.inf)

        def judge(points: FloatArray) -> tuple[BoolArray, BoolArray]:
            return known.judge(points @ to_map[:3, :3].T + to_map[:3, 3])

        return judge

    def _usable(self, topic: str, frame: Frame) -> Frame | None:
        """The frame without its faulty and its weak detections, or None if it has too many."""
        kept = frame.sound()
        if not kept.all():
            self._count(topic, "invalid_detections", np.count_nonzero(~kept))
        if self.settings.min_score is not None:
            weak = kept & (frame.scores < self.settings.min_score)
            self._count(topic, "weak_detections", np.count_nonzero(weak))
            kept &= ~weak
        limit = min(self.settings.max_detections, self._scene.method.max_detections)
        if (count := np.count_nonzero(kept)) > limit:
            self.health.input(topic).drop("too_many_detections")
            whose = "'max_detections'" if limit == self.settings.max_detections else "this method"
            text = f"A frame on '{topic}' has {count} detections; the limit of {whose} is {limit}."
            self.health.report(f"too_many_detections:{topic}", text, Level.ERROR)
            return None
        self.health.clear(f"too_many_detections:{topic}")
        self._count(topic, "detections" if count else "empty_frames", count or 1)
        return frame if kept.all() else frame[kept]

    def _count(self, topic: str, name: str, amount: int | np.integer = 1) -> None:
        values = self.health.input(topic).values
        values[name] = int(values.get(name, 0)) + int(amount)

    def _tell(self, topic: str) -> None:
        scene, sensor = self._scene, self._scene.sensors[self._sensors[topic]]
        self.health.input(topic).values.update(
            position_noise=sensor.noise.error,
            detection_probability=sensor.visibility.detection_probability,
            clutter_per_frame=float(sensor.clutter_rate()),
        )
        self.health.values.update(
            confirmed_tracks=scene.confirmed_count,
            hypotheses=len(scene.method.beliefs),
            expected_targets=float(scene.method.masses().sum()),
            acceleration_noise=math.sqrt(scene.motion.noise),
            lifetime=scene.population.lifetime(),
            log_likelihood=float(scene.log_likelihood.value),
        )
