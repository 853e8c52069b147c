"""What the simulator and the player share: they own `/clock`, and pace it by the wall's."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.clock import Clock, ClockType

from estimation_nodes.formats.outgoing import set_stamp
from estimation_nodes.nodes.ros_types import new_message, reliable, ros_type
from estimation_nodes.readings import SECOND

# All in seconds of wall time.
TICK = 0.01
# After a stall the run falls behind the wall clock, instead of sending a burst that overflows queues.
_LONGEST_TICK = 0.1
# DDS tells the two ends of a connection about it at different moments.
SETTLE = 0.5
_REMIND_EVERY = 5.0
_SENSOR_TYPES = (
    "sensor_msgs/",
    "vision_msgs/",
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseArray",
)


class Timekeeper:
    """Calls `advance(nanoseconds)` with the simulated time that has passed since its last call.

    The first call only sets the clock. The others begin when each node in `wait_for` subscribes to
    one of `publishers`. It offers the service `~/pause`.
    """

    def __init__(
        self,
        node: Any,
        rate: float,
        wait_for: Sequence[str],
        publishers: Sequence[Any],
        advance: Callable[[int], object],
    ) -> None:
        self._node, self._rate, self._advance = node, rate, advance
        self._awaited = {name.rsplit("/", 1)[-1] for name in wait_for}
        self._publishers = publishers
        self._listened_elsewhere: set[str] = set()
        self._clock = node.create_publisher(
            ros_type("rosgraph_msgs/msg/Clock"), "/clock", reliable()
        )
        self._tick_message = new_message("rosgraph_msgs/msg/Clock")
        self._paused = self._has_time = False
        self._last = self._reminded = self._held_until = time.monotonic()
        self.hold(2 * SETTLE)
        node.create_service(ros_type("std_srvs/srv/SetBool"), "~/pause", self._on_pause)
        node.create_timer(TICK, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def set_clock(self, stamp: int) -> None:
        """Publish the simulated time, in nanoseconds."""
        self._has_time = True
        set_stamp(self._tick_message.clock, max(0, stamp))
        self._clock.publish(self._tick_message)

    def hold(self, seconds: float) -> None:
        """Let no simulated time pass for this long."""
        self._held_until = time.monotonic() + seconds

    def _tick(self) -> None:
        now = time.monotonic()
        passed, self._last = min(now - self._last, _LONGEST_TICK), now
        if self._paused or now < self._held_until:
            return
        if self._awaited and self._has_time:
            self._clock.publish(self._tick_message)  # Or the first nodes would report a lost clock.
            self._look_for_listeners(now)
        else:
            self._advance(round(passed * self._rate * SECOND))

    def _look_for_listeners(self, now: float) -> None:
        self._awaited -= {
            subscriber.node_name
            for publisher in self._publishers
            if publisher.get_subscription_count()
            for subscriber in self._node.get_subscriptions_info_by_topic(publisher.topic_name)
        }
        if self._awaited and now - self._reminded > _REMIND_EVERY:
            self._reminded = now
            self._remind()
        self.hold(0.1 if self._awaited else SETTLE)

    def _remind(self) -> None:
        """Say who is awaited. Give up on a node that listened for other sensors the last time too."""
        ours = [publisher.topic_name for publisher in self._publishers]
        elsewhere = {
            subscriber.node_name: topic
            for topic, kinds in self._node.get_topic_names_and_types()
            if topic not in ours and kinds[0].startswith(_SENSOR_TYPES)
            for subscriber in self._node.get_subscriptions_info_by_topic(topic)
        }
        logger = self._node.get_logger()
        for name in sorted(self._awaited & elsewhere.keys() & self._listened_elsewhere):
            self._awaited.remove(name)
            logger.warning(f"{name} listens on {elsewhere[name]}, not on {', '.join(ours)}.")
        self._listened_elsewhere = set(elsewhere)
        if self._awaited:
            logger.info(f"Waiting for {', '.join(sorted(self._awaited))} to subscribe.")

    def _on_pause(self, request: Any, response: Any) -> Any:
        self._paused, response.success = request.data, True
        return response
