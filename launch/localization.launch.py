"""Localise in a map with a lidar.

    ros2 launch estimation_nodes localization.launch.py map:=map.yaml initial_pose:="0 0 0"

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["localization"])
