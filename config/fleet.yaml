# A fleet of LIMOs. Copy this file, list your own markers and robots in it, survey them, and give
# the same copy to every robot. Metres, radians, seconds.
# docs/limo.md explains the steps, and docs/fleet-file.md every key.

world_frame: map      # z is up
gravity: 9.80665      # `lie-ekf calibrate imu --latitude` gives your site's

# Robots that see each other form teams of at most this many, and exchange their measurements.
# With 1 they exchange only their poses, which costs less and is less accurate.
# team_size: 8

# How far the site may be from this file, as standard deviations. Left out, they are a tape
# measure's: 1 cm and 1 degree. A marker or a sensor may have `tolerances` of its own.
# tolerances:
#   markers: {position: 0.002, angle: 0.005}    # surveyed
#   odometry: {scale: 0.05}                     # soft tyres

# size is the side of the black square, and xyz its centre. For `lie-ekf survey`, leave out xyz
# and rpy, as in `10: {size: 0.15}`: it finds them.
# A marker's axes, as you face it: x to the right, y up, z toward you.
markers:
  # In the world, whose z = 0 is the floor in this example.
  10: {size: 0.15, xyz: [3.0, 0.0, 0.25], rpy: [1.570796, 0, -1.570796]}   # on a wall, facing -x
  11: {size: 0.15, xyz: [1.5, 2.0, 0.25], rpy: [1.570796, 0, 0]}           # on a wall, facing -y
  25: {size: 0.36, xyz: [1.5, 0.0, 2.6], rpy: [3.141593, 0, 0]}            # on the ceiling, its top toward -y
  # On each robot's tail, facing backward. These are measured from base_link, which lies above
  # the middle of the four wheels, 0.15 m from the floor: x forward, y left, z up.
  101: {size: 0.085, robot: limo1, xyz: [-0.16, 0, 0.11], rpy: [1.570796, 0, -1.570796]}
  102: {size: 0.085, robot: limo2, xyz: [-0.16, 0, 0.11], rpy: [1.570796, 0, -1.570796]}

# For every robot. A topic with no leading slash lies under /<robot>/.
defaults:
  imu:
    topic: imu
    mount: {xyz: [0, 0, -0.10], rpy: [0, 0, 0]}   # with a mount, a sensor needs no TF
  odometry:
    topic: odom
    model: body_velocity    # differential, tracked or mecanum; limo_ackermann when it steers
  cameras:
    - topic: markers        # where the detections come; with an image_topic, from our detector
      image_topic: color/image_raw
      info_topic: color/camera_info
      dictionary: DICT_ARUCO_ORIGINAL
      mount: {xyz: [0.084, 0, 0.03], rpy: [-1.570796, 0, -1.570796]}   # the optical frame, looking ahead

    # A second camera that looks up, with the bottom of its picture toward the robot's nose, and
    # another detector (ros2_aruco, aruco_ros or aruco_opencv):
    # - topic: up/aruco_markers
    #   detector_marker_size: 0.36    # the one size that this detector was told
    #   info_topic: up/camera_info
    #   mount: {xyz: [0, 0, 0.12], rpy: [0, 0, -1.570796]}

robots:
  limo1: {}
  limo2:
    odometry: {model: body_velocity}    # a robot's own keys win over the defaults
