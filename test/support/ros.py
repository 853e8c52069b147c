"""Real nodes as processes, and a probe that talks to them over DDS on loopback."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import rclpy
from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from estimation_nodes.formats.outgoing import message_type_of, set_stamp, to_message
from estimation_nodes.formats.parameters import write_parameters
from estimation_nodes.nodes.ros_types import latched, new_message, reliable, ros_type
from estimation_nodes.readings import GridMap, Transforms

BIN = Path(sys.executable).parent
# Long enough for a cold compile on a busy machine. Nothing waits this long when it works.
TIMEOUT = float(os.environ.get("LIVE_TEST_TIMEOUT", 180))


class Process:
    def __init__(self, command, log_path, environment=None):
        self.log_path = log_path
        with log_path.open("w") as log:
            self.popen = subprocess.Popen(
                list(map(str, command)),
                stdout=log,
                stderr=log,
                env=environment,
                cwd=log_path.parent,
            )

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def alive(self):
        return self.popen.poll() is None

    def wait(self):
        return self.popen.wait(TIMEOUT)

    def stop(self):
        """Ctrl-C. Returns the exit status."""
        if self.alive:
            self.popen.send_signal(signal.SIGINT)
        return self.wait()

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Probe:
    """The `ros` fixture. It ends the processes that it started."""

    def __init__(self, folder):
        self.folder = folder
        self.context = Context()
        rclpy.init(
            args=[], context=self.context, signal_handler_options=rclpy.SignalHandlerOptions.NO
        )
        self.node = Node("probe", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.processes, self.publishers = [], {}
        self._diagnostics = None

    def start(self, executable, parameters=None, *ros_arguments, file=None):
        """Start an installed node with a mapping of parameters, a parameter file, or both."""
        command = [BIN / executable, "--ros-args", *ros_arguments]
        if file:
            command += ["--params-file", file]
        if parameters:
            path = self.folder / f"{executable}-{len(self.processes)}.yaml"
            write_parameters(path, {"/**": parameters})
            command += ["--params-file", path]
        return self.run(command)

    def run(self, command, environment=None):
        log = self.folder / f"{Path(command[0]).name}-{len(self.processes)}.log"
        self.processes.append(Process(command, log, environment))
        return self.processes[-1]

    def listen(self, topic, message_type, qos=None):
        """A list that fills with the topic's messages whenever the probe spins."""
        messages = []
        self.node.create_subscription(
            ros_type(message_type), topic, messages.append, qos or reliable(5000)
        )
        return messages

    def publisher(self, topic, kind, qos=None):
        """`kind` is a class of reading or a message type's name."""
        if topic not in self.publishers:
            is_latched = kind is GridMap or topic.endswith("tf_static")
            self.publishers[topic] = self.node.create_publisher(
                ros_type(kind if isinstance(kind, str) else message_type_of(kind)),
                topic,
                qos or (latched(100) if is_latched else reliable(5000)),
            )
        return self.publishers[topic]

    def connect(self, kinds, subscribers=1):
        """Make a publisher for each topic of {topic: kind}, and wait until each is heard."""
        publishers = [self.publisher(topic, kind) for topic, kind in kinds.items()]
        self.wait_until(
            lambda: all(each.get_subscription_count() >= subscribers for each in publishers),
            f"subscribers on {list(kinds)}",
        )
        self.spin(0.3)  # The other side learns of the match a moment later.

    def publish(self, topic, reading):
        self.publisher(topic, type(reading)).publish(to_message(reading, new_message))

    def set_clock(self, stamp):
        message = new_message("rosgraph_msgs/msg/Clock")
        set_stamp(message.clock, stamp)
        self.publisher("/clock", "rosgraph_msgs/msg/Clock").publish(message)

    def play(self, records, rate=10.0, clock=True):
        """Publish (topic, arrival, reading) records at `rate` times real time, after `connect`."""
        previous = None
        for topic, arrival, reading in records:
            # Paced from the last message, so that a stall here sends no burst.
            if previous is None or arrival - previous > 5e6 * rate:
                self.spin(0.0 if previous is None else (arrival - previous) / 1e9 / rate)
                previous = arrival
                if clock:
                    self.set_clock(arrival)
            is_static = isinstance(reading, Transforms) and reading.static
            self.publish("/tf_static" if is_static else topic, reading)

    def call(self, name, service_type, **fields):
        kind = ros_type(service_type)
        client = self.node.create_client(kind, name)
        self.wait_until(client.service_is_ready, f"the service {name}")
        self.spin(0.2)  # The way back is matched a moment after the way there.
        future = client.call_async(kind.Request(**fields))
        self.wait_until(future.done, f"an answer from {name}")
        return future.result()

    def diagnostics(self):
        """The newest status of each name: {name: (level, message, values)}."""
        if self._diagnostics is None:
            self._diagnostics = self.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
        return {
            each.name: (each.level[0], each.message, {pair.key: pair.value for pair in each.values})
            for message in self._diagnostics
            for each in message.status
        }

    def wait_for_diagnostic(self, *words):
        """The first status whose message holds all the words."""

        def find():
            return [
                each
                for each in self.diagnostics().values()
                if all(word in each[1] for word in words)
            ]

        self.wait_until(find, f"a diagnostic with {words}")
        return find()[0]

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while True:
            self.executor.spin_once(timeout_sec=max(0.0, min(0.05, end - time.monotonic())))
            if time.monotonic() >= end:
                return

    def wait_until(self, condition, what="the condition", timeout=TIMEOUT, step=0.02):
        end = time.monotonic() + timeout
        while not condition():
            crashed = any(
                each.popen.poll() not in (None, 0, -signal.SIGKILL) for each in self.processes
            )
            if crashed or time.monotonic() > end:
                logs = "\n".join(
                    f"--- {each.log_path.name}\n{each.log[-3000:]}" for each in self.processes
                )
                raise AssertionError(f"waited in vain for {what}\n{logs}")
            self.spin(step)

    def close(self):
        for process in self.processes:
            if process.alive:
                process.popen.send_signal(signal.SIGINT)
        for process in self.processes:
            try:
                process.popen.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
        self.executor.shutdown()
        self.node.destroy_node()
        self.context.try_shutdown()


def confine_to_loopback():
    """For this process and its children. Domains 1 to 100 keep clear of the ephemeral ports."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
    os.environ.pop("ROS_STATIC_PEERS", None)
