"""Track moving objects.

    ros2 launch estimation_nodes tracking.launch.py params_file:=robot.yaml

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["tracking"])
