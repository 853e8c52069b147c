"""An empty rclpy node that answers each message of its first input at once, with the same stamp."""

import ast
import sys
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.task import Future

from estimation_nodes.nodes.main import make_executor
from estimation_nodes.nodes.ros_types import best_effort, new_message, ros_type


def main() -> None:
    inputs, output, output_type = ast.literal_eval(sys.argv[1])
    rclpy.init(args=[])
    node = Node("empty", parameter_overrides=[Parameter("use_sim_time", value=True)])
    publisher = node.create_publisher(ros_type(output_type), output, 10)
    answer = new_message(output_type)

    def echo(message: Any) -> None:
        answer.header.stamp = message.header.stamp
        publisher.publish(answer)

    for index, (topic, kind) in enumerate(inputs.items()):
        callback = (lambda _: None) if index else echo
        node.create_subscription(ros_type(kind), topic, callback, best_effort(200))
    executor = make_executor()
    executor.add_node(node)
    executor.spin_until_future_complete(Future(), 600.0)


if __name__ == "__main__":
    main()
