# A starting point for a car with its speed from the vehicle bus, an IMU, GPS and a 3D lidar. Copy it,
# and change the topics and frames to yours. docs/settings.md lists every setting.

ekf_filter_node:
  ros__parameters:
    adaptive: true
    two_d_mode: false
    frequency: 50.0
    # Put this frame at the middle of the rear axle, the one point that does not move sideways.
    base_link_frame: base_link
    nonholonomic: true

    # geometry_msgs/TwistWithCovarianceStamped, of which only the forward speed is real.
    twist0: vehicle/twist
    twist0_config: [false, false, false,   # x, y, z
                    false, false, false,   # roll, pitch, yaw
                    true,  false, false,   # vx, vy, vz
                    false, false, false,   # vroll, vpitch, vyaw
                    false, false, false]   # ax, ay, az
    imu0: imu/data
    gps0: gps/fix
    # A receiver that stamps its fixes 0.1 s late is 3 m off on a motorway. Small delays are learned.
    # gps0_time_offset: -0.1

    # A car brakes harder than a robot, and its tyres slip a little in bends.
    model.speed_change: 1.5
    model.side_slip: 0.15

tracker:
  ros__parameters:
    cloud_topics: [points]
    fixed_frame: odom
    # Traffic, not people: metres a second.
    initial_speed: 10.0
    acceleration_noise: 2.0
    position_noise: 0.5
