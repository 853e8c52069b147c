"""The least that rclpy costs: subscribe, and publish fresh messages, on the fastest executor."""

import ast
import contextlib
import sys

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.task import Future

from estimation_nodes.nodes.main import make_executor
from estimation_nodes.nodes.ros_types import best_effort, new_message, ros_type


def main() -> None:
    inputs, outputs, rate = ast.literal_eval(sys.argv[1])
    rclpy.init(args=[])
    node = rclpy.create_node("empty")
    publishers = [
        node.create_publisher(ros_type(kind), topic, 10) for topic, kind in outputs.items()
    ]

    def publish() -> None:
        for publisher in publishers:
            message = publisher.msg_type()
            if hasattr(message, "transforms"):
                message.transforms.append(new_message("geometry_msgs/msg/TransformStamped"))
            publisher.publish(message)

    node.create_timer(1.0 / rate, publish)
    for topic, kind in inputs.items():
        node.create_subscription(ros_type(kind), topic, lambda _: None, best_effort(200))
    executor = make_executor()
    executor.add_node(node)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        # Without a timeout, the events executor of some builds loops idly and runs no timer.
        executor.spin_until_future_complete(Future(), 3600.0)


if __name__ == "__main__":
    main()
