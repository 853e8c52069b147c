"""The fusion estimator: readings in any order in, the in-order estimate out."""

import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import TransformError
from estimation_nodes.estimator import store_transforms
from estimation_nodes.fusion import layout
from estimation_nodes.fusion.assembly import assemble, first_memory, selected_variables
from estimation_nodes.fusion.diagnosis import Diagnosis
from estimation_nodes.fusion.history import KEY_SHIFT, Core, History, bare_row
from estimation_nodes.fusion.intake import Datum, Intake, Refusal
from estimation_nodes.fusion.output import Outlet, Output
from estimation_nodes.fusion.placing import move_datum, place
from estimation_nodes.fusion.recorder import Recorder
from estimation_nodes.fusion.review import review_settings
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.fusion.timeline import Timeline
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import matrix_to_pose, pose_to_matrix
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.readings import (
    SECOND,
    Odometry,
    Pose,
    Reading,
    Transforms,
    VelocityCommand,
)

COMMAND_TOPIC = "cmd_vel"
_BATCH = 1024  # readings, after which the oldest are fused for good
_MOST_WAITING = 5000
_ROW_SIZE = layout.ROW.itemsize
_DIAGNOSIS_INTERVAL = SECOND // 2


class Fusion:
    """Pose, velocity and acceleration of a body, from any number of inputs.

    `add` only queues. The filter runs when an estimate is asked for, and goes back for late
    readings, so the result does not depend on when that is. A `recorder` gets the whole path.
    `amend`, if set, gets each input's topic and reading, and returns the reading to fuse.
    """

    def __init__(self, settings: FusionSettings, recorder: Recorder | None = None) -> None:
        self.settings, self.health, self.transforms = settings, Health(), TransformTree()
        self.amend: Callable[[str, Any], Any] | None = None
        self._recorder, self._datum = recorder, Datum(settings)
        self._assembly = assemble(settings)
        self._core = Core(self._assembly)
        memory = first_memory(settings, self._assembly)
        self._history = History(self._core, memory, recorder.take if recorder else None)
        history = round(abs(settings.history_length) * SECOND)
        self._timeline = Timeline(history, self._accept, self._drop, self._start_again)
        self._intakes = [
            Intake(index, name, settings, self.transforms, self._datum, self.health)
            for index, name in enumerate(settings.inputs())
        ]
        self._by_topic: dict[str, list[Intake]] = {}
        for intake, each in zip(self._intakes, settings.inputs().values(), strict=True):
            if selected_variables(settings, each):
                self._by_topic.setdefault(intake.topic, []).append(intake)
        self._outlet = Outlet(settings, self.transforms, self.health)
        self._diagnosis = Diagnosis(settings, self._assembly, self.health)
        self._waiting: deque[tuple[int, Intake, Any]] = deque()
        self._patience = max(SECOND, round(settings.transform_timeout * SECOND))
        timeout = settings.sensor_timeout
        self._timeout = round(SECOND * (1.0 / settings.frequency if timeout is None else timeout))
        self._idle = "disabled" if settings.disabled_at_startup else ""
        self._not_before = self._queued = 0
        self._published = self._diagnosed = self._heard_at = 0
        self._last_output: AnyArray | None = None
        if recorder is not None:
            recorder.attach(self._assembly.sensors["kind"])
        review_settings(settings, self.health)

    @property
    def subscriptions(self) -> list[tuple[str, type, int]]:
        """Topic, class of reading and queue depth of everything that `add` wants."""
        inputs = [(topic, one.kind, one.queue_size) for topic, (one, *_) in self._by_topic.items()]
        return inputs + [(COMMAND_TOPIC, VelocityCommand, 1)] * self.settings.use_control

    @property
    def owned_edges(self) -> list[tuple[str, str]]:
        """(parent, child) of each transform that `cycle` returns."""
        return self._outlet.edges

    @property
    def plane(self) -> LocalTangentPlane | None:
        """East-north-up about the datum, once there is one."""
        return self._datum.plane

    @property
    def covariance(self) -> FloatArray:
        """(15, 15) of the present estimate, in the order of `_config`. Angles are about fixed axes."""
        self._current()
        return self._history.memory.P[:15, :15].copy()

    def warm_up(self) -> None:
        """Load or compile the kernels now, and not at the first reading."""
        self._history.predict(0)

    def add(self, topic: str, reading: Reading) -> Sequence[Odometry]:
        """Queue a reading. Estimates come from `estimate`, `cycle` or the recorder."""
        intakes = self._by_topic.get(topic)
        if intakes is None:
            self._add_other(topic, reading)
            return ()
        if self.amend is not None:
            reading = self.amend(topic, reading)
        for intake in intakes:
            intake.counts.received += 1
            if self._idle or reading.stamp <= 0:
                intake.counts.drop(self._idle or "zero_stamp")
            else:
                self._take(intake, reading, reading.stamp + intake.offset)
        if self._waiting:
            self._expire(reading.stamp + intakes[0].offset)
        return ()

    def tick(self, now: int) -> None:
        """Tell the driver's clock. Later stamps wait for it, and inputs can be seen to be silent."""
        self._timeline.tick(now)
        if abs(now - self._diagnosed) >= _DIAGNOSIS_INTERVAL:
            self._diagnosed = now
            self.diagnose()

    def estimate(self, at: int | None = None) -> Odometry | None:
        """The estimate at the newest reading, or predicted to a later stamp. None before any."""
        estimate = self._current()
        if estimate is None:
            return None
        stamp = int(estimate["stamp"][0])
        if at is not None and at > stamp:
            estimate, stamp = self._history.predict(at), at
        return self._outlet.odometry(estimate, stamp)

    def cycle(self, now: int) -> Output | None:
        """What to publish at `now`, if anything. Stamps rise, unless corrections are permitted."""
        self.tick(now)
        estimate = self._current()
        if estimate is None:
            return None
        stamp, is_new = int(estimate["stamp"][0]), estimate is not self._last_output
        self._last_output = estimate
        if is_new:
            self._heard_at = now
        # Stamps of another epoch than the clock's move on by the time since they were heard.
        present = now if self._heard_at - stamp < 10 * SECOND else stamp + now - self._heard_at
        corrects = is_new and self.settings.permit_corrected_publication
        if self._idle:
            stamp = present
        elif present > stamp and (
            self.settings.predict_to_current_time
            or (not is_new and present - stamp >= self._timeout)
            or (is_new and stamp < self._published and not corrects)
        ):
            estimate, stamp = self._history.predict(present), present
        if stamp <= self._published and not corrects:
            return None
        self._published = stamp
        return self._outlet.output(estimate, stamp)

    def diagnose(self) -> None:
        """Bring `health` up to date."""
        self._current()
        self._diagnose()

    def finish(self) -> Sequence[Odometry]:
        """Input has ended: fuse or count whatever still waits."""
        self._expire(None)
        self._timeline.flush()
        self._history.let_go((self._timeline.newest or 0) + 1)
        self._diagnose()
        return ()

    def reset(self) -> None:
        """Start again, as after a backward jump of the clock. Static transforms and counts stay."""
        self.finish()
        self._timeline.clear()
        self._timeline.clock = None
        self.transforms.clear_moving()
        self._datum.reset()
        self._start_again()

    def set_pose(self, pose: Pose) -> bool:
        """Put the body at rest at `pose`. False, with a notice, if it cannot be used."""
        try:
            frame = self.transforms.lookup(self.settings.world, pose.frame or self.settings.world)
            if not (math.hypot(*pose.pose) < 1e8 and np.abs(pose.covariance).max() < 1e18):
                raise TransformError("it is not finite")
        except TransformError as error:
            self.health.report("set_pose", f"A pose to set was refused: {error}.")
            return False
        self.health.clear("set_pose")
        self.finish()
        known = self._timeline.clock or self._timeline.newest
        stamp = pose.stamp if 0 < pose.stamp <= (known or pose.stamp) else known or 1
        in_world = matrix_to_pose(frame @ pose_to_matrix(pose.pose))
        turn = np.kron(np.eye(2), frame[:3, :3])
        covariance = turn @ np.reshape(pose.covariance, (6, 6)) @ turn.T
        place(self._history.memory, self.settings.two_d_mode, stamp, in_world, covariance)
        self._history.restart(self._history.predict(stamp))
        self._timeline.clear(stamp)
        self._not_before = stamp
        return True

    def set_datum(self, latitude: float, longitude: float, altitude: float) -> None:
        """Put the origin of east-north-up here. Raises `ArgumentError` for no place on Earth."""
        plane, earlier = LocalTangentPlane(latitude, longitude, altitude), self.plane
        self._datum.set(plane)
        if earlier is not None and earlier.datum != plane.datum:
            self.finish()
            move_datum(self._history.memory, earlier, plane)
            self._history.restart(self._history.predict(self._timeline.newest or 0))

    def toggle(self, on: bool) -> bool:
        """While off, readings are dropped and the estimate stands. False if nothing changed."""
        if self._idle == "disabled" or on == (not self._idle):
            return False
        self._idle = "" if on else "switched_off"
        self.finish()
        self._history.memory.status["resumed"] = on
        self._history.restart(self._current())
        return True

    def enable(self) -> None:
        """Start a filter that was `disabled_at_startup`."""
        self._idle = "" if self._idle == "disabled" else self._idle

    def _take(self, intake: Intake, reading: Any, stamp: int) -> None:
        try:
            row = intake.pack(reading, stamp)
        except Refusal as refusal:
            intake.counts.drop(refusal.args[0])
        except TransformError:
            self._waiting.append((stamp, intake, reading))
        except (struct.error, TypeError, AttributeError):
            intake.counts.drop("malformed")
        else:
            if len(row) == _ROW_SIZE:
                self._timeline.add(stamp, intake.index, row)
            else:
                intake.counts.drop("malformed")

    def _add_other(self, topic: str, reading: Reading) -> None:
        if isinstance(reading, Transforms):
            store_transforms(self.transforms, reading, self.health, topic)
            waiting, self._waiting = self._waiting, deque()
            for stamp, intake, each in waiting:
                if intake.might_link(each):
                    self._take(intake, each, stamp)
                else:
                    self._waiting.append((stamp, intake, each))
            return
        counts, newest = self.health.input(topic), self._timeline.newest
        counts.received += 1
        if not (isinstance(reading, VelocityCommand) and self.settings.use_control):
            counts.drop("not_an_input")
        elif not math.hypot(*reading.twist) < 1e6:
            counts.drop("not_finite")
        elif self._idle or newest is None:
            counts.drop(self._idle or "before_start")
        else:
            # A command's stamp is often just its arrival: it must not move the filter's time far.
            stamp = reading.stamp if abs(reading.stamp - newest) < SECOND else newest
            stamp = max(stamp, (self._history.floor >> KEY_SHIFT) + 1)
            row = bare_row(stamp, layout.COMMAND, reading.twist)
            if self._history.insert(stamp << KEY_SHIFT | layout.COMMAND, row):
                counts.used += 1
            else:
                counts.drop("duplicate_stamp")

    def _expire(self, now: int | None) -> None:
        """Give up on transforms that have not come in time."""
        waiting = self._waiting
        while waiting and (
            now is None or abs(now - waiting[0][0]) > self._patience or len(waiting) > _MOST_WAITING
        ):
            stamp, intake, reading = waiting.popleft()
            if intake.give_up(reading, stamp):
                hurried, intake.hurried = intake.hurried, True
                self._take(intake, reading, stamp)
                intake.hurried = hurried

    def _accept(self, stamp: int, index: int, row: bytes) -> None:
        history, timeline = self._history, self._timeline
        horizon = (timeline.newest or stamp) - timeline.history
        if stamp <= self._not_before:
            self._drop(index, "before_set_pose")
        elif stamp < horizon or stamp << KEY_SHIFT | index <= history.floor:
            self._accept_late(max(horizon, (history.floor >> KEY_SHIFT) + 1), index, row)
        elif not history.insert(stamp << KEY_SHIFT | index, row):
            self._drop(index, "duplicate_stamp")
        self._queued += 1
        if not self._queued % _BATCH:
            history.let_go(horizon)
            if timeline.clock is None and not self._queued % (4 * _BATCH):
                self._diagnose()

    def _accept_late(self, horizon: int, index: int, row: bytes) -> None:
        """robot_localization fuses a reading from before its history as the oldest in it."""
        if self.settings.adaptive:
            self._drop(index, "too_late")
            return
        while not self._history.insert(
            horizon << KEY_SHIFT | index, struct.pack("=q", horizon) + row[8:]
        ):
            horizon += 1
        values = self._intakes[index].counts.values
        values["fused_late"] = int(values.get("fused_late", 0)) + 1

    def _drop(self, index: int, reason: str) -> None:
        self._intakes[index].counts.drop(reason)

    def _current(self) -> AnyArray | None:
        estimate = self._history.catch_up(self._timeline.clock)
        return estimate if estimate is not None and estimate["started"][0] else None

    def _diagnose(self) -> None:
        self._diagnosis.update(self._history.memory, self._timeline.clock)
        if self.plane is not None:
            self.health.values["datum"] = " ".join(f"{part:.9f}" for part in self.plane.datum)

    def _start_again(self) -> None:
        history = self._history
        if history.keys:
            history.let_go((history.keys[-1] >> KEY_SHIFT) + 1)
        if history.memory.status["started"][0]:
            self._diagnosis.note_restart()
        outcomes = history.memory.tracks["outcomes"].copy()
        history.memory.block[:] = first_memory(self.settings, self._assembly).block
        history.memory.tracks["outcomes"] = outcomes
        history.restart()
        self._not_before = self._queued = self._published = 0
        if self._recorder is not None:
            self._recorder.start_again()
