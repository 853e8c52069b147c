"""Fusion, then localisation or mapping, then tracking, with one owner for each transform.

    ros2 launch estimation_nodes bringup.launch.py params_file:=robot.yaml map:=map.yaml

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["bringup"])
