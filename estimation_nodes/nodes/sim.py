"""`sim_node`: the built-in simulator, live."""

from collections.abc import Iterable
from typing import Any

from rclpy.node import Node

from estimation_nodes.formats.outgoing import message_type_of, to_message
from estimation_nodes.formats.recording import Record
from estimation_nodes.health import Health
from estimation_nodes.nodes.parameters import NODE_OPTIONS, load_settings
from estimation_nodes.nodes.ros_types import latched, new_message, reliable
from estimation_nodes.nodes.timekeeper import SETTLE, Timekeeper
from estimation_nodes.nodes.wiring import Wiring
from estimation_nodes.readings import (
    SECOND,
    Detections,
    GridMap,
    Odometry,
    Transforms,
    VelocityCommand,
)
from estimation_nodes.sim import SimSettings, Simulator
from estimation_nodes.sim.simulator import TRUE_PEOPLE, TRUE_POSE


class SimNode(Node):  # type: ignore[misc]
    """Publishes the sensors, `/clock` and the truth. `~/reset` starts the run again."""

    def __init__(self) -> None:
        super().__init__("sim", **NODE_OPTIONS)
        self.finished = False
        self._settings = settings = load_settings(self, SimSettings)
        self._wiring = wiring = Wiring(self, Health())
        self._simulator = simulator = Simulator(settings)
        # Compiling comes first, so that the clock does not stall once it runs.
        for _ in Simulator(settings).run(1.0):
            pass
        self._outlets = {
            topic: self._outlet(topic, kind) for topic, kind in simulator.topics().items()
        }
        sensors = [outlet[0] for topic, outlet in self._outlets.items() if topic != "/tf"]
        self._outlets[TRUE_POSE] = self._outlet(TRUE_POSE, Odometry)
        self._outlets[TRUE_PEOPLE] = self._outlet(TRUE_PEOPLE, Detections)
        self._timekeeper = Timekeeper(
            self, settings.real_time_factor, settings.wait_for, sensors, self._advance
        )
        self._now: int | None = None

        wiring.publisher("/tf_static", Transforms, latched())(simulator.mounts())
        wiring.publisher("ground_truth/map", GridMap, latched())(simulator.true_map())
        landmarks = Detections(simulator.start, settings.map_frame, simulator.world.landmarks)
        wiring.publisher("ground_truth/landmarks", Detections, latched())(landmarks)
        wiring.service("~/reset", "std_srvs/srv/Empty", lambda *_: self._reset())
        if settings.robot.drive == "cmd_vel":
            kind = "TwistStamped" if settings.robot.stamped_commands else "Twist"
            wiring.subscribe("cmd_vel", f"geometry_msgs/msg/{kind}", self._on_command)

    def _outlet(self, topic: str, kind: type) -> tuple[Any, Any]:
        name = topic if topic == "/tf" else topic.lstrip("/")
        message_type = message_type_of(kind)
        return self._wiring.message_publisher(name, message_type, reliable(100)), new_message(
            message_type
        )

    def _on_command(self, topic: str, command: VelocityCommand) -> None:
        counts = self._wiring.health.input(topic)
        counts.received += 1
        if self._simulator.command(command.twist[0], command.twist[5]):
            counts.used += 1
        else:
            counts.drop("not_finite")

    def _reset(self) -> None:
        self._simulator, self._now = Simulator(self._settings), None
        self._timekeeper.hold(SETTLE)

    def _advance(self, nanoseconds: int) -> None:
        simulator, duration = self._simulator, self._settings.duration
        if self._now is None:
            # The clock goes first, so that nodes have started again before any data reaches them.
            self._now = simulator.start
            self._timekeeper.set_clock(self._now)
            self._timekeeper.hold(SETTLE)
            return
        end = simulator.start + round(duration * SECOND) if duration else None
        self._now += nanoseconds
        records: list[Record] = []
        while simulator.stamp < min(self._now, end or self._now):
            records += simulator.step(truth=True)
        self._timekeeper.set_clock(simulator.stamp)
        self._publish(records)
        self.finished = end is not None and self._now >= end + SECOND

    def _publish(self, records: Iterable[Record]) -> None:
        for topic, _, reading in records:
            publisher, message = self._outlets[topic]
            if publisher.get_subscription_count():
                publisher.publish(to_message(reading, new_message, message))
