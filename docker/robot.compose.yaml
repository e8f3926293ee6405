# On a LIMO: its driver, the detector and the localizer, started again at each boot.
#
#     export ROBOT=limo1 FLEET_FOLDER=$HOME/site FLEET=$HOME/site/fleet.yaml
#     docker compose -f docker/robot.compose.yaml build
#     docker compose -f docker/robot.compose.yaml --profile camera up -d
#
# The driver's sources must be in docker/drivers/. docs/limo.md lists the variables.

x-common: &common
  image: lie_ekf:${DISTRO:-humble}
  network_mode: host   # DDS finds the other robots by multicast
  ipc: host            # and passes images through shared memory
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  logging:             # A driver that can't start says so for ever, and the disk is small.
    driver: json-file
    options: {max-size: 10m, max-file: "3"}
  environment:
    FASTRTPS_DEFAULT_PROFILES_FILE: /opt/lie_ekf/config/fastdds.xml
    ROS_DOMAIN_ID: ${ROS_DOMAIN_ID:-0}
    # With no value, each is passed in only if it is set.
    ROS_AUTOMATIC_DISCOVERY_RANGE:
    ROS_DISCOVERY_SERVER:
    ROS_STATIC_PEERS:

services:
  robot:
    <<: *common
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: robot
      args:
        # Not ROS_DISTRO: on a LIMO that says melodic or foxy.
        ROS_DISTRO: ${DISTRO:-humble}
        EXTRA_PACKAGES: ${EXTRA_PACKAGES:-}
    devices:
      - ${PORT:-/dev/ttyTHS1}:/dev/ttylimo
    volumes:
      # A file that is mounted alone stays the old one when an editor replaces it.
      - type: bind
        source: ${FLEET_FOLDER:-${FLEET}}
        target: ${FLEET_FOLDER:-${FLEET}}
        read_only: true
      # The saved pose and calibrations outlast the container.
      - saved:/root/.ros/lie_ekf
    command: >-
      python3 -m lie_ekf_nodes.rejoin
      ros2 launch lie_ekf_nodes robot.launch.py driver:=true
      "fleet:=${FLEET:?set FLEET to the absolute path of the fleet file}"
      robot:=${ROBOT:?set ROBOT to the name of this robot in the fleet file} ${LAUNCH_ARGUMENTS:-}

  # With `--profile camera`: the LIMO's Orbbec camera, or any whose driver the image holds.
  camera:
    <<: *common
    profiles: [camera]
    depends_on: [robot]
    volumes:
      - /dev:/dev
    device_cgroup_rules:
      - c 81:* rw    # Video4Linux
      - c 189:* rw   # USB
    command: >-
      python3 -m lie_ekf_nodes.rejoin
      ${CAMERA_COMMAND:-ros2 launch lie_ekf_nodes camera.launch.py robot:=${ROBOT}}

volumes:
  saved:
