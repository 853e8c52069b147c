"""Gazebo Harmonic with the nodes of bringup. Needs the ros_gz packages.

    ros2 launch estimation_nodes gazebo.launch.py rviz:=true

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["gazebo"])
