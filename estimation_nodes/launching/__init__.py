"""What the launch files start. Only `description` needs ROS's `launch`; the rest is plain data.

`ros2 launch` runs on the system's Python, so nothing here imports an estimator at its top.
"""
