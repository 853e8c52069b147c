"""Play a recording into the chosen nodes on simulated time, and end with it.

    ros2 launch estimation_nodes replay.launch.py bag:=my_bag mode:=slam tracking:=false

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["replay"])
