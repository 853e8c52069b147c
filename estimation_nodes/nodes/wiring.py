"""What every node needs between ROS and its estimator."""

import traceback
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration
from rclpy.qos import QoSProfile
from rclpy.qos_overriding_options import QoSOverridingOptions

from estimation_nodes.errors import EstimationError, SettingsError
from estimation_nodes.formats.messages import converter_for
from estimation_nodes.formats.outgoing import message_type_of, to_message
from estimation_nodes.health import Health, Level
from estimation_nodes.nodes.diagnostics import Diagnostics
from estimation_nodes.nodes.ros_types import (
    best_effort,
    latched,
    new_message,
    optional_type,
    reliable,
    ros_type,
)
from estimation_nodes.nodes.tf_owner import TransformOwner
from estimation_nodes.readings import Transform, Transforms, VelocityCommand

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError

Receiver = Callable[[str, Any], object]

DIAGNOSTICS_PERIOD = 1.0
# A smaller step back is jitter of the clock's publisher, not a new start.
TIME_JUMP = 0.5


class Wiring:
    """Subscriptions, publishers, timers and services that no message or fault can bring down.

    It publishes `health` on `/diagnostics` and logs its notices. `before_diagnostics` is called
    first each time, for an estimator that refreshes its health on demand.
    """

    def __init__(
        self, node: Any, health: Health, before_diagnostics: Callable[[], object] | None = None
    ) -> None:
        self.node, self.health = node, health
        self._clock = node.get_clock()
        self._before_diagnostics = before_diagnostics
        self._diagnostics = Diagnostics(node, health)
        self._owner = TransformOwner(health)
        self._broadcasters: dict[bool, Callable[[Transforms], None]] = {}
        self._undo: list[Callable[[], object]] = []
        self.timer(DIAGNOSTICS_PERIOD, self._diagnose, wall=True)

    def now(self) -> int:
        """The node's clock in nanoseconds: simulated time under `use_sim_time`."""
        return int(self._clock.now().nanoseconds)

    def subscribe(
        self,
        topic: str,
        kind: type | str,
        receive: Receiver,
        qos: QoSProfile | None = None,
        is_sensor: bool = True,
    ) -> None:
        """Call `receive(topic, reading)`. `kind` is a class of reading, or a message type's name.

        A sensor is listed in the diagnostics from the start, and its silence is explained there.
        """
        message_type = kind if isinstance(kind, str) else message_type_of(kind)
        reading_kind, convert = converter_for(message_type, topic)  # type: ignore[misc]
        needs_arrival = reading_kind is VelocityCommand

        def on_message(message: Any) -> None:
            try:
                reading = convert(message, self.now() if needs_arrival else 0)
            except Exception as error:
                self._count_lost(topic, "undecodable", 1)
                self.health.report(f"undecodable:{topic}", f"A message on '{topic}': {error}")
                return
            try:
                receive(topic, reading)
            except Exception:
                self.health.input(topic).drop("internal_error")
                self._report_failure(f"a message on '{topic}'")

        subscription = self._create_subscription(
            message_type, topic, on_message, qos or best_effort(100)
        )
        self._undo.append(lambda: self.node.destroy_subscription(subscription))
        if is_sensor:
            self.health.input(topic)
            self._diagnostics.watch(topic, subscription.topic_name, message_type)

    def listen_to_transforms(self, receive: Receiver) -> None:
        """Pass on `/tf` and `/tf_static`, without what this node broadcasts itself."""

        def on_moving(topic: str, reading: Transforms) -> None:
            if not self._owner.is_echo(reading):
                receive(topic, reading)

        self.subscribe("/tf", Transforms, on_moving, best_effort(500), is_sensor=False)
        self.subscribe("/tf_static", Transforms, on_moving, latched(100), is_sensor=False)

    def broadcast(self, transforms: list[Transform], static: bool = False) -> None:
        """Send transforms. Another broadcaster of the same frames is reported from then on."""
        if not transforms:
            return
        if static not in self._broadcasters:
            topic, qos = ("/tf_static", latched()) if static else ("/tf", reliable(100))
            self._broadcasters[static] = self.publisher(topic, Transforms, qos)
        self._owner.note_sent(transforms)
        self._broadcasters[static](Transforms(transforms[0].stamp, transforms, static))

    def publisher(
        self, topic: str, kind: type, qos: QoSProfile | None = None
    ) -> Callable[[Any], None]:
        """A function that publishes a reading of class `kind`."""
        publisher = self.message_publisher(topic, message_type_of(kind), qos)
        message = new_message(message_type_of(kind))
        return lambda reading: publisher.publish(to_message(reading, new_message, message))

    def message_publisher(
        self, topic: str, message_type: str, qos: QoSProfile | None = None
    ) -> Any:
        """An rclpy publisher, for messages that are no readings. Its QoS can be overridden."""
        options = QoSOverridingOptions.with_default_policies()
        publisher = self.node.create_publisher(
            ros_type(message_type), topic, qos or reliable(), qos_overriding_options=options
        )
        self._undo.append(lambda: self.node.destroy_publisher(publisher))
        return publisher

    def timer(self, period: float, callback: Callable[[], object], wall: bool = False) -> None:
        """Call `callback` every `period` seconds of the node's clock, or of the wall's."""
        clock = Clock(clock_type=ClockType.STEADY_TIME) if wall else None
        timer = self.node.create_timer(period, self.guarded(callback, "a timer"), clock=clock)
        self._undo.append(lambda: self.node.destroy_timer(timer))

    def service(self, name: str, service_type: str, handle: Callable[[Any, Any], object]) -> bool:
        """Serve `handle(request, response)`, which fills the response. False if the type is missing."""
        kind = optional_type(service_type)
        if kind is None:
            package = service_type.split("/")[0]
            text = f"The package {package} is not installed, so the services of its types are not offered."
            self.health.report(f"no_package:{package}", text, Level.INFO)
            return False

        def on_request(request: Any, response: Any) -> Any:
            try:
                handle(request, response)
            except EstimationError as error:  # Many replies have no field for a status.
                self.node.get_logger().error(f"The call of '{name}' failed: {error}.")
            except Exception:
                self._report_failure(f"a call of '{name}'")
            return response

        service = self.node.create_service(kind, name, on_request)
        self._undo.append(lambda: self.node.destroy_service(service))
        return True

    def on_time_jump(self, reset: Callable[[], object]) -> None:
        """Call `reset` when the simulated clock runs backwards: a looped bag, or a world's reset."""

        def after_jump(_: Any) -> None:
            self.node.get_logger().info("The clock jumped backwards: starting again.")
            self.guarded(reset, "a reset")()

        back = Duration(nanoseconds=-round(TIME_JUMP * 1e9))
        threshold = JumpThreshold(min_forward=None, min_backward=back, on_clock_change=False)
        handle = self._clock.create_jump_callback(threshold, post_callback=after_jump)
        self._undo.append(handle.unregister)

    def guarded(self, callback: Callable[[], object], what: str) -> Callable[[], None]:
        """`callback`, with any error reported instead of raised."""

        def call() -> None:
            try:
                callback()
            except Exception:
                self._report_failure(what)

        return call

    def close(self) -> None:
        """Remove everything that was made here, as a lifecycle node's clean-up must."""
        while self._undo:
            self._undo.pop()()
        self._diagnostics.close()

    def _create_subscription(
        self, message_type: str, topic: str, callback: Any, qos: QoSProfile
    ) -> Any:
        def on_mismatch(event: Any) -> None:
            policy = event.last_policy_kind.name.removeprefix("RMW_QOS_POLICY_").lower()
            text = f"A publisher on '{topic}' cannot be heard: its QoS policy '{policy}' does not match."
            self.health.report(f"qos:{topic}", text)

        def on_lost(event: Any) -> None:
            self._count_lost(topic, "lost_in_transport", event.total_count_change)

        def create(**events: Any) -> Any:
            callbacks = SubscriptionEventCallbacks(incompatible_qos=on_mismatch, **events)
            return self.node.create_subscription(
                ros_type(message_type), topic, callback, qos, event_callbacks=callbacks
            )

        try:
            return create(message_lost=on_lost)
        except UnsupportedEventTypeError:
            return create()
        except Exception as error:
            if "name" not in type(error).__name__.lower():
                raise
            raise SettingsError(f"'{topic}' is not a valid name for a topic") from None

    def _count_lost(self, topic: str, reason: str, count: int) -> None:
        counts = self.health.input(topic)
        counts.received += count
        counts.drop(reason, count)

    def _diagnose(self) -> None:
        if self._before_diagnostics:
            self.guarded(self._before_diagnostics, "the diagnostics")()
        self._owner.forget_old_rivals()
        self._diagnostics.publish(self.now())

    def _report_failure(self, what: str) -> None:
        text = f"Handling {what} failed, and the node goes on. {traceback.format_exc(limit=-3)}"
        self.health.report(f"failure:{what}", text, Level.ERROR)
