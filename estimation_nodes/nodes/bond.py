"""The heartbeat by which Nav2's lifecycle manager knows that an active node is alive."""

import threading
import uuid
from typing import Any

from estimation_nodes.formats.outgoing import set_stamp
from estimation_nodes.nodes.ros_types import optional_type, reliable

STATUS_TYPE = "bond/msg/Status"
_TIMEOUT = 4.0


class Bond:
    """Our end of the bond that bears the node's name. Without the package `bond` it does nothing.

    The manager only listens for the heartbeat, so that is all there is here. `bondpy` is not used:
    its constructor differs between releases, and some ROS distributions lack it.
    """

    def __init__(self, node: Any, period: float) -> None:
        self._node, self._period = node, period
        self._kind = optional_type(STATUS_TYPE)
        self._publisher = None
        if self._kind is not None and period > 0.0:
            self._publisher = node.create_publisher(self._kind, "bond", reliable())
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        """Beat from a thread, so that preparing a large map does not pass for a crash."""
        if self._publisher is not None and self._thread is None:
            self._stopped.clear()
            self._thread = threading.Thread(target=self._beat, args=(self._publisher,), daemon=True)
            self._thread.start()

    def stop(self) -> None:
        """Tell the manager that the bond ends."""
        if self._thread is not None:
            self._stopped.set()
            self._thread.join()
            self._thread = None

    def _beat(self, publisher: Any) -> None:
        status = self._kind(
            id=self._node.get_name(),
            instance_id=str(uuid.uuid4()),
            active=True,
            heartbeat_timeout=_TIMEOUT,
            heartbeat_period=self._period,
        )
        while True:
            set_stamp(status.header.stamp, self._node.get_clock().now().nanoseconds)
            publisher.publish(status)
            if not status.active:
                return
            status.active = not self._stopped.wait(self._period)
