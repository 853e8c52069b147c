"""Map landmarks, and find the robot among them.

    ros2 launch estimation_nodes landmarks.launch.py landmarks_method:=fastslam

`--show-args` lists the arguments.
"""

from estimation_nodes.launching.description import describe
from estimation_nodes.launching.stacks import STACKS
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe(STACKS["landmarks"])
