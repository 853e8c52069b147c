"""What `ekf_node` costs beside bare rclpy, and how soon it answers."""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from benchmarks.harness import Row
from benchmarks.live import probe, start_empty_node, under_load
from estimation_nodes.formats.outgoing import message_type_of
from estimation_nodes.formats.recording import Record
from estimation_nodes.readings import GpsFix, Imu, Odometry, Transforms
from estimation_nodes.sim import Simulator, scenario

INPUTS = {"/odom": Odometry, "/imu/data": Imu, "/gps/fix": GpsFix}
OUTPUTS = {"odometry/filtered": Odometry, "/tf": Transforms}
PARAMETERS = {
    "adaptive": True,
    "frequency": 50.0,
    "odom0": "/odom",
    "imu0": "/imu/data",
    "gps0": "/gps/fix",
}
SECONDS = 10.0


def rows() -> Iterator[Row]:
    simulator = Simulator(scenario("clean", {"step": 0.005, "imu.rate": 200, "lidar.rate": 0}))
    records = [each for each in simulator.run(SECONDS + 2) if each[0] in (*INPUTS, "/tf_static")]
    odometry = next(reading for topic, _, reading in records if topic == "/odom")
    for cache, goal in (("cold", 30.0), ("warm", 3.0)):
        with probe() as ros:
            if cache == "warm":
                _first_output(ros, odometry, None)  # Fills the cache, if it is empty.
            seconds, said = _first_output(ros, odometry, ros.folder if cache == "cold" else None)
        met = seconds <= goal and said == (cache == "cold")
        ours = f"{seconds:.1f} s" + ", says that it compiles" * said
        yield Row(f"start to first output, {cache} cache", ours, "", f"{goal:g} s", met)

    # One after the other, so that neither hears the other's transforms.
    ours_share, empty_share = (_cpu_share(records, is_ours) for is_ours in (True, False))
    yield Row(
        "node CPU at 200 Hz IMU, 50 Hz odometry, 5 Hz GPS, 50 Hz output",
        f"{ours_share:.1%} of a core ({ours_share / empty_share:.2f}x)",
        f"empty rclpy node {empty_share:.1%}",
        "at most 1.5x",
        ours_share <= 1.5 * empty_share,
    )


def _first_output(ros: Any, odometry: Any, cache: object) -> tuple[float, bool]:
    outputs = ros.listen("odometry/filtered", message_type_of(Odometry))
    usual = dict(os.environ)
    os.environ.update({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    start, node = time.monotonic(), ros.start("ekf_node", PARAMETERS)
    os.environ.clear()
    os.environ.update(usual)

    def feed() -> bool:
        ros.publish("/odom", replace(odometry, stamp=time.time_ns()))
        return bool(outputs)

    ros.wait_until(feed, "the first output")
    seconds = time.monotonic() - start
    node.stop()
    ros.spin(0.3)
    return seconds, "Compiling" in node.log


def _cpu_share(records: list[Record], is_ours: bool) -> float:
    with probe() as ros:
        if is_ours:
            node = ros.start("ekf_node", PARAMETERS)
        else:
            inputs, outputs = (
                {topic: message_type_of(kind) for topic, kind in topics.items()}
                for topics in (INPUTS | {"/tf": Transforms}, OUTPUTS)
            )
            node = start_empty_node(ros, inputs, outputs, 50.0)
        ros.connect(INPUTS)
        (usage,) = under_load(ros, [node], records)
        if is_ours:
            ros.wait_for_diagnostic(" used")
            used = int(ros.diagnostics()["ekf_filter_node: input /imu/data"][2]["used"])
            if used < 190 * SECONDS:
                raise RuntimeError(f"the node fused only {used} IMU samples")
        return usage.cpu_share
