"""Each node's CPU, memory and latency beside an empty rclpy node with the same topics.

The load is the simulator's: a 100 Hz IMU, 50 Hz odometry, 10 Hz scans of 720 beams, a 200 Hz
`/clock`, and 150 messages a second on `/tf`. Latency runs from just before an input is published
to the moment at which the node sends the output with that stamp, so it includes one hop over DDS.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import Row
from benchmarks.live import cpu_seconds, probe
from estimation_nodes.formats.maps import write_map
from estimation_nodes.formats.outgoing import message_type_of
from estimation_nodes.formats.recording import Record
from estimation_nodes.geometry.se3 import IDENTITY_POSE
from estimation_nodes.readings import SECOND, Odometry, PointCloud, Pose, Transform, Transforms
from estimation_nodes.sim import Simulator, scenario

STEP = 0.005
WARM_UP, MEASURED = 1.0, 5.0
FILTER = {"adaptive": True, "publish_on_input": True, "publish_tf": False}
FILTER |= {"odom0": "odom", "imu0": "imu/data", "gps0": "gps/fix"}


@dataclass(frozen=True)
class Case:
    """The first of `inputs` calls for the output."""

    executable: str
    inputs: tuple[str, ...]
    output: str
    kind: type
    parameters: dict[str, Any] = field(default_factory=dict)


CASES = (
    Case("ekf_node", ("/imu/data", "/odom", "/gps/fix"), "odometry/filtered", Odometry, FILTER),
    Case("ukf_node", ("/imu/data", "/odom", "/gps/fix"), "odometry/filtered", Odometry, FILTER),
    Case(
        "navsat_transform_node",
        ("/gps/fix", "/odom"),
        "odometry/gps",
        Odometry,
        {"use_odometry_yaw": True},
    ),
    Case(
        "mcl_node",
        ("/scan",),
        "amcl_pose",
        Pose,
        {
            "base_frame_id": "base_link",
            "yaml_filename": "true.yaml",
            "set_initial_pose": True,
            "autostart": True,
            "update_min_d": 0.0,  # So that every scan is an update.
        },
    ),
    Case("slam_node", ("/scan",), "pose", Pose, {"save_on_shutdown": False}),
    Case("tracker_node", ("/scan",), "tracks", PointCloud),
    Case(
        "landmark_slam_node",
        ("/odom", "/landmark_detections"),
        "pose",
        Pose,
        {"sightings_topic": "landmark_detections"},
    ),
)


@dataclass(frozen=True)
class Cost:
    cpu_share: float
    mebibytes: float
    milliseconds: tuple[float, float]

    def __str__(self) -> str:
        median, worst = self.milliseconds
        return f"{self.cpu_share:.1%}, {self.mebibytes:.0f} MiB, {median:.2f} / {worst:.2f} ms"


def rows() -> Iterator[Row]:
    empty: dict[tuple[str, ...], Cost] = {}
    for case in CASES:
        ours = _measure(case, is_ours=True)
        if case.inputs not in empty:
            empty[case.inputs] = _measure(case, is_ours=False)
        what = f"{case.executable}: CPU, memory, latency (median / 99th percentile)"
        yield Row(what, str(ours), f"empty rclpy node {empty[case.inputs]}")
        if case.executable == "ekf_node":
            worst, bare = ours.milliseconds[1], empty[case.inputs].milliseconds[1]
            yield Row(
                "fusion from input to output, publishing on input, 99th percentile",
                f"{worst:.2f} ms",
                f"empty rclpy node {bare:.2f} ms",
                "under 2 ms",
                worst < 2.0,
            )
    yield _simulator_row()


@cache
def _load() -> tuple[Simulator, list[list[Record]]]:
    """The records of each step, with a robot's turning wheels on `/tf` beside the odometry."""
    simulator = Simulator(scenario("clean", {"step": STEP, "robot.rest": 0.5}))
    steps = [list(simulator.run(STEP)) for _ in range(round((WARM_UP + MEASURED) / STEP))]
    for index in range(0, len(steps), 2):
        stamp = simulator.start + round((index + 1) * STEP * SECOND)
        wheels = [Transform(stamp, "base_link", f"wheel{each}", IDENTITY_POSE) for each in range(4)]
        steps[index].append(("/tf", stamp, Transforms(stamp, wheels)))
    return simulator, steps


def _measure(case: Case, is_ours: bool) -> Cost:
    simulator, steps = _load()
    kinds = {topic: simulator.topics()[topic] for topic in (*case.inputs, "/tf")}
    with probe() as ros:
        from estimation_nodes.nodes.ros_types import reliable, ros_type

        if is_ours:
            write_map(ros.folder / "true.yaml", simulator.true_map())
            rules = ("-r", "odometry/filtered:=odom") if "navsat" in case.executable else ()
            node = ros.start(case.executable, {**case.parameters, "use_sim_time": True}, *rules)
        else:
            types = {topic: message_type_of(kind) for topic, kind in kinds.items()}
            wiring = repr((types, case.output, message_type_of(case.kind)))
            node = ros.run([sys.executable, Path(__file__).with_name("echo_node.py"), wiring])
        answered: dict[int, int] = {}

        def note(message: Any, info: Any) -> None:
            stamp = message.header.stamp.sec * SECOND + message.header.stamp.nanosec
            answered.setdefault(stamp, info["source_timestamp"])

        ros.node.create_subscription(
            ros_type(message_type_of(case.kind)), case.output, note, reliable(5000)
        )
        ros.publish("/tf_static", simulator.mounts())
        ros.connect(kinds | {"/clock": "rosgraph_msgs/msg/Clock"})
        process, first = psutil.Process(node.popen.pid), round(WARM_UP / STEP)
        _play(ros, steps[:first], 0, kinds, case.inputs[0])
        before = cpu_seconds(process)
        sent = _play(ros, steps[first:], first, kinds, case.inputs[0])
        share, memory = (cpu_seconds(process) - before) / MEASURED, process.memory_info().rss
        ros.spin(0.7)
        node.kill()
    delays = [(answered[stamp] - at) / 1e6 for stamp, at in sent.items() if stamp in answered]
    if len(delays) < 0.8 * len(sent):
        raise RuntimeError(f"{case.executable} answered {len(delays)} of {len(sent)} inputs")
    return Cost(share, memory / 2**20, tuple(np.percentile(delays, [50, 99])))


def _play(
    ros: Any, steps: list[list[Record]], done: int, topics: Any, trigger: str
) -> dict[int, int]:
    """Publish in real time. Returns when the first input of each of the trigger's stamps was sent."""
    start, first_stamp = time.monotonic(), _load()[0].start
    sent: dict[int, int] = {}
    for index, records in enumerate(steps, start=1):
        time.sleep(max(0.0, start + index * STEP - time.monotonic()))
        ros.set_clock(first_stamp + round((done + index) * STEP * SECOND))
        # tf goes first, as on a robot, where a scan is sent well after its stamp.
        for topic, _, reading in sorted(
            records, key=lambda each: (each[0] != "/tf", each[0] != trigger)
        ):
            if topic == trigger:
                sent[reading.stamp] = time.time_ns()
            if topic in topics:
                ros.publish(topic, reading)
    return sent


def _simulator_row() -> Row:
    with probe() as ros:
        topics = _load()[0].topics()
        heard = [ros.listen(topic, message_type_of(kind)) for topic, kind in topics.items()]
        process = psutil.Process(ros.start("sim_node").popen.pid)
        ros.wait_until(lambda: all(heard), "the simulator's topics")
        before = cpu_seconds(process)
        time.sleep(3.0)
        share, memory = (cpu_seconds(process) - before) / 3.0, process.memory_info().rss
    return Row("sim_node: CPU, memory", f"{share:.1%}, {memory / 2**20:.0f} MiB")
