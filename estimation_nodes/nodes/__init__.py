"""The ROS 2 nodes. They convert and forward, and are the only importers of rclpy."""
