"""Fuse odometry, IMU and GPS. A file with two filters and navsat_transform starts all three.

    ros2 launch estimation_nodes fusion.launch.py params_file:=outdoor

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["fusion"])
