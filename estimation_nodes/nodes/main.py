"""The nodes' executables: start-up, the executor, and a clean stop."""

import importlib
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from estimation_nodes.errors import EstimationError, MissingDependencyError


def run_node(make: Callable[[], Any], arguments: Sequence[str] | None = None) -> int:
    """Spin the node that `make` returns until Ctrl-C, and return the exit status.

    The node's `destroy_node` is called while ROS still runs, so it can save and publish.
    """
    try:
        rclpy = import_rclpy()
        from estimation_nodes.nodes.parameters import with_readable_files

        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with tempfile.TemporaryDirectory() as folder:
            rclpy.init(
                args=with_readable_files(
                    sys.argv if arguments is None else arguments, Path(folder)
                ),
                signal_handler_options=rclpy.signals.SignalHandlerOptions.NO,
            )
        try:
            _spin(make())
        finally:
            rclpy.try_shutdown()
    except KeyboardInterrupt:
        pass
    except Exception as error:
        is_ros_usage = type(error).__name__ in (
            "RCLError",
            "RCLInvalidROSArgsError",
            "UnknownROSArgsError",
        )
        if not (isinstance(error, EstimationError) or is_ros_usage):
            raise
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


def import_rclpy() -> Any:
    """rclpy, or an error that says how to get it."""
    try:
        import rclpy
        import rclpy.signals
    except ImportError as error:
        raise MissingDependencyError(
            f"this needs ROS 2 ({error}): source /opt/ros/<distro>/setup.bash first"
        ) from None
    return rclpy


def make_executor() -> Any:
    """The fastest executor that this ROS has. Humble lacks the one driven by events."""
    try:
        from rclpy.experimental import EventsExecutor as Executor
    except ImportError:
        from rclpy.executors import SingleThreadedExecutor as Executor
    return Executor()


def _spin(node: Any) -> None:
    import gc

    from rclpy.clock import Clock, ClockType
    from rclpy.task import Future

    executor, stop = make_executor(), Future()
    # A signal only sets a flag, so that no callback is cut short. Python sees signals only while it
    # runs, which the timer ensures even when the simulated clock stands still.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    # A dropped ssh session must not cost the map. Under nohup the signal stays ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))

    def stop_if_asked() -> None:
        if (signals or getattr(node, "finished", False)) and not stop.done():
            stop.set_result(None)

    node.create_timer(0.25, stop_if_asked, clock=Clock(clock_type=ClockType.STEADY_TIME))
    executor.add_node(node)
    gc.freeze()  # A full collection over numba's objects would stall the node for 50 ms.
    try:
        while not stop.done():  # Without a time-out, Kilted's EventsExecutor hangs when it is idle.
            executor.spin_until_future_complete(stop, 3600.0)
    finally:
        executor.remove_node(node)
        node.destroy_node()


def _executable(module: str, node_class: str, *arguments: str) -> Callable[[], int]:
    def make() -> Any:
        return getattr(importlib.import_module(f"{__package__}.{module}"), node_class)(*arguments)

    return lambda: run_node(make)


ekf_node = _executable("fusion", "FusionNode", "ekf")
ukf_node = _executable("fusion", "FusionNode", "ukf")
navsat_transform_node = _executable("navsat", "NavsatNode")
mcl_node = _executable("mcl", "MclNode")
slam_node = _executable("slam", "SlamNode")
landmark_slam_node = _executable("landmarks", "LandmarkSlamNode")
tracker_node = _executable("tracker", "TrackerNode")
sim_node = _executable("sim", "SimNode")
