"""An estimator's health on `/diagnostics` and in the log, with what only the live graph can tell."""

import time
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from estimation_nodes.formats.outgoing import set_stamp
from estimation_nodes.health import Health, Level
from estimation_nodes.readings import SECOND

# Seconds of wall time.
PATIENCE = 2.5
REPEAT_LOG_AFTER = 10.0
# Detectors and commands may pause; these do not. Fusion judges its own inputs' silence.
_STEADY_TYPES = ("sensor_msgs/msg/LaserScan", "sensor_msgs/msg/PointCloud2")
_STOPPED_AFTER = 3 * SECOND  # Of the node's clock, so that a paused bag is no fault.


class Diagnostics:
    """One status for the node, one for each input, and one for each active notice."""

    def __init__(self, node: Any, health: Health) -> None:
        self._node, self._health = node, health
        self._name = node.get_fully_qualified_name().lstrip("/")
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._watched: dict[str, tuple[str, str]] = {}
        self._changes: dict[str, tuple[int, float]] = {}
        self._heard_at: dict[str, tuple[int, int]] = {}
        self._logged: dict[str, tuple[int, float]] = {}

    def watch(self, topic: str, full_name: str, message_type: str) -> None:
        """Explain it if this input is silent, or if all that it brings is dropped."""
        self._watched[topic] = full_name, message_type
        self._stands_still(topic, 0)

    def publish(self, now: int) -> None:
        """Look at the graph, log new notices, and publish. `now` is the node's clock."""
        self._check_clock(now)
        for topic in self._watched:
            self._check_input(topic, now)
        self._log_new_notices()
        message = DiagnosticArray(status=self._statuses())
        set_stamp(message.header.stamp, now)
        self._publisher.publish(message)

    def close(self) -> None:
        """Remove the publisher."""
        self._node.destroy_publisher(self._publisher)

    def _stands_still(self, key: str, value: int) -> bool:
        if key not in self._changes or self._changes[key][0] != value:
            self._changes[key] = value, time.monotonic()
        return time.monotonic() - self._changes[key][1] > PATIENCE

    def _check_clock(self, now: int) -> None:
        if not self._stands_still("", now):
            self._health.clear("clock")
        elif now:
            self._health.report("clock", "The simulated clock stands still.", Level.INFO)
        else:
            text = "use_sim_time is set, but nothing arrives on /clock. Play bags with --clock."
            self._health.report("clock", text, Level.ERROR)

    def _has_stopped(self, topic: str, received: int, now: int) -> bool:
        count, since = self._heard_at.get(topic, (0, now))
        if count != received or now < since:
            self._heard_at[topic] = count, since = received, now
        return now - since > _STOPPED_AFTER

    def _check_input(self, topic: str, now: int) -> None:
        counts, key = self._health.input(topic), f"input:{topic}"
        full_name, message_type = self._watched[topic]
        is_silent = self._stands_still(topic, counts.received)
        is_unused = self._stands_still(key, counts.used) and not counts.used and +counts.dropped
        has_stopped = self._has_stopped(topic, counts.received, now) and is_silent
        publishers = self._node.get_publishers_info_by_topic(full_name) if is_silent else []
        cause = "its publisher sends nothing" if publishers else "it has no publisher"
        if others := {each.topic_type for each in publishers} - {message_type}:
            text = f"'{full_name}' is published as {min(others)}, but is read as {message_type}."
            self._health.report(key, text, Level.ERROR)
        elif is_silent and not counts.received:
            self._health.report(key, f"Nothing received on '{full_name}': {cause}.")
        elif has_stopped and message_type in _STEADY_TYPES:
            self._health.report(key, f"'{full_name}' fell silent: {cause}.")
        elif is_unused:
            self._health.report(key, f"Nothing used from '{full_name}': {counts.describe()}.")
        else:
            self._health.clear(key)

    def _log_new_notices(self) -> None:
        logger = self._node.get_logger()
        for key, notice in list(self._health.notices.items()):
            times, when = self._logged.get(key, (0, -REPEAT_LOG_AFTER))
            if notice.times_raised == times or time.monotonic() - when < REPEAT_LOG_AFTER:
                continue
            self._logged[key] = notice.times_raised, time.monotonic()
            # rclpy ties a severity to the line that logs, so each needs its own.
            if notice.level == Level.ERROR:
                logger.error(notice.message)
            elif notice.level == Level.WARNING:
                logger.warning(notice.message)
            else:
                logger.info(notice.message)

    def _statuses(self) -> list[Any]:
        active = {key: each for key, each in list(self._health.notices.items()) if each.active}
        worst = max(active.values(), key=lambda notice: notice.level, default=None)
        level, text = (worst.level, worst.message) if worst and worst.level else (Level.INFO, "OK")
        statuses = [self._status("status", level, text, self._health.values)]
        for topic, counts in list(self._health.inputs.items()):
            values = {
                "received": counts.received,
                "used": counts.used,
                **{f"dropped.{reason}": count for reason, count in list(counts.dropped.items())},
                **counts.values,
            }
            level = Level.WARNING if f"input:{topic}" in active else Level.INFO
            statuses.append(self._status(f"input {topic}", level, counts.describe(), values))
        return statuses + [
            self._status(key, each.level, each.message, {}) for key, each in active.items()
        ]

    def _status(self, name: str, level: Level, text: str, values: Mapping[str, object]) -> Any:
        pairs = [
            KeyValue(key=key, value=f"{value:.9g}" if isinstance(value, float) else str(value))
            for key, value in list(values.items())
        ]
        return DiagnosticStatus(
            level=bytes([level]),
            name=f"{self._name}: {name}",
            message=text,
            hardware_id=self._name,
            values=pairs,
        )
