"""Readers and writers: bags, logs, tables, maps, parameter files and ROS messages."""
