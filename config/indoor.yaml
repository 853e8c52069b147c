# A starting point for an indoor robot with a differential drive, an IMU and a 2D lidar. Copy it,
# and change the topics and frames to yours. docs/settings.md lists every setting, and
# `estimation-nodes check BAG --write-config FILE` writes a filter's section from a recording.

ekf_filter_node:
  ros__parameters:
    # Learn gyro bias and wheel scale, use standstill, and refuse outliers.
    adaptive: true
    two_d_mode: true
    frequency: 30.0
    # The filter broadcasts odom -> base_link. Switch that off in your drive's controller
    # (diff_drive_controller: enable_odom_tf), or set publish_tf to false here.
    publish_tf: true
    odom_frame: odom
    # The root of your URDF. If that is base_footprint, name it here and in the sections below.
    base_link_frame: base_link

    odom0: odom
    imu0: imu/data
    # Only the turn rate: steel and motors mislead a compass indoors.
    imu0_config: [false, false, false,   # x, y, z
                  false, false, false,   # roll, pitch, yaw
                  false, false, false,   # vx, vy, vz
                  false, false, true,    # vroll, vpitch, vyaw
                  false, false, false]   # ax, ay, az

amcl:
  ros__parameters:
    base_frame_id: base_link
    scan_topic: scan
    # Search the whole map until a start pose is given, by initial_pose:= or in RViz.
    global_start: true
    # For mecanum wheels: nav2_amcl::OmniMotionModel.
    robot_model_type: nav2_amcl::DifferentialMotionModel

slam_gmapping:
  ros__parameters:
    # fastslam, or graph for large loops.
    method: fastslam
    base_frame: base_link
    scan_topic: scan
    # Size of a cell, in metres.
    delta: 0.05

landmark_slam:
  ros__parameters:
    odom_topic: odom
    # Poles and trunks in the scan. With a detector, name its topic, and pose_array or detection_3d.
    sightings_topic: scan
    sightings_type: scan

tracker:
  ros__parameters:
    scan_topics: [scan]
    # This frame never jumps, so velocities stay clean when the localiser corrects itself.
    fixed_frame: odom
