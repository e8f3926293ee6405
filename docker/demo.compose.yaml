# Three simulated robots, with no ROS on the host.
#
#     docker compose -f docker/demo.compose.yaml run --rm demo    # errors, and out/demo/report.html
#     docker compose -f docker/demo.compose.yaml run --rm rviz    # in RViz, on an X11 desktop
#
# For RViz, let the container's root use your display first: xhost +si:localuser:root

services:
  demo:
    image: lie_ekf:${DISTRO:-jazzy}-desk
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        ROS_DISTRO: ${DISTRO:-jazzy}
    init: true
    volumes:
      - ../out:/out
    command: python3 scripts/demo.py --out /out/demo

  rviz:
    profiles: [rviz]
    image: lie_ekf:${DISTRO:-jazzy}-rviz
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        ROS_DISTRO: ${DISTRO:-jazzy}
        EXTRA_PACKAGES: ros-${DISTRO:-jazzy}-rviz2
    init: true
    environment:
      DISPLAY: ${DISPLAY:-:0}
      LIBGL_ALWAYS_SOFTWARE: "1"
      QT_X11_NO_MITSHM: "1"
    volumes:
      - /tmp/.X11-unix:/tmp/.X11-unix:ro
    command: ros2 launch lie_ekf_nodes simulation.launch.py loop:=true
