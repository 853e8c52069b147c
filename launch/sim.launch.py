"""The built-in simulator with the nodes of bringup.

    ros2 launch estimation_nodes sim.launch.py scenario:=indoor rviz:=true

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["sim"])
