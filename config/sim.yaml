# For sim.launch.py and gazebo.launch.py, whose robots have the same topics and frames.

ekf_filter_node:
  ros__parameters:
    adaptive: true
    two_d_mode: true
    odom0: odom
    imu0: imu/data
    # Used with mode:=none. Otherwise the localiser or mapper places the robot.
    gps0: gps/fix
    # The worlds' own, so that the estimate can be compared with ground_truth/odometry.
    datum: [47.0, 8.0, 400.0]

amcl:
  ros__parameters:
    base_frame_id: base_link
    # The robot starts at the origin of each built-in world.
    set_initial_pose: true

slam_gmapping:
  ros__parameters:
    map_update_interval: 2.0
    # Give save_map:=FILE to keep the map.
    save_on_shutdown: false

landmark_slam:
  ros__parameters:
    # The poles in the scan, which Gazebo's robot sees too. The built-in one also has a detector:
    # landmark_detections, of type pose_array.
    sightings_topic: scan
    sightings_type: scan
    save_on_shutdown: false

tracker:
  ros__parameters:
    scan_topics: [scan]
