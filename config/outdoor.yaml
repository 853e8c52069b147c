# A starting point for an outdoor rover with wheels, an IMU, GPS and a 2D lidar. Copy it, and change
# the topics and frames to yours. docs/settings.md lists every setting.
#
# GPS places the robot, so there is no localiser or mapper here. The one filter broadcasts both a
# smooth odom -> base_link and the corrections map -> odom.

ekf_filter_node:
  ros__parameters:
    # Learn sensor bias, wheel scale, the heading and the lasting error of GPS; refuse outliers.
    adaptive: true
    # The ground slopes.
    two_d_mode: false
    frequency: 30.0
    map_frame: map
    odom_frame: odom
    base_link_frame: base_link

    odom0: odom
    imu0: imu/data
    # For an IMU whose orientation is north-east-down:
    # imu0_ned: true
    # The antenna's place comes from tf, through the frame of the fixes.
    gps0: gps/fix

    # The map frame is east-north-up about the first fix. Give latitude, longitude and altitude here
    # to have the same frame on every run, as stored waypoints need.
    # datum: [47.0, 8.0, 400.0]

    # Metres of error after one metre on grass or gravel. Asphalt: 0.03.
    model.wheel_slip: 0.06

tracker:
  ros__parameters:
    scan_topics: [scan]
    fixed_frame: odom
