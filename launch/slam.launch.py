"""Build a map with a lidar.

    ros2 launch estimation_nodes slam.launch.py slam_method:=graph save_map:=map.yaml

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["slam"])
