# lie_ekf on Humble or Jazzy, for arm64 or amd64: whichever machine builds it. From the root:
#
#     docker build -f docker/Dockerfile -t lie_ekf:jazzy-desk --build-arg ROS_DISTRO=jazzy .
#
# With `--target robot` it leaves out the desk's tools, and so needs nothing from pip.
# It uses nothing of BuildKit, which a Jetson Nano's Docker may lack.
ARG ROS_DISTRO=humble
FROM ros:${ROS_DISTRO}-ros-base AS robot
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /opt/lie_ekf

# Dependencies first, so that a change to the code doesn't fetch them again.
COPY docker/dependencies.sh docker/
COPY src/lie_ekf_core/package.xml src/lie_ekf_core/
COPY src/lie_ekf_msgs/package.xml src/lie_ekf_msgs/
COPY src/lie_ekf_nodes/package.xml src/lie_ekf_nodes/
COPY docker/drivers drivers
RUN source "/opt/ros/$ROS_DISTRO/setup.bash" && docker/dependencies.sh robot src drivers

# For MCAP bags on Humble, and whatever else is wanted, such as RViz.
ARG EXTRA_PACKAGES=""
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        "ros-$ROS_DISTRO-rosbag2-storage-mcap" $EXTRA_PACKAGES \
    && rm -rf /var/lib/apt/lists/*

COPY docker/build.sh docker/
# Two compilers at most: a Nano has 4 GB.
ARG MAKEFLAGS=-j2
RUN docker/build.sh drivers

COPY config config
COPY launch launch
COPY src/lie_ekf_core src/lie_ekf_core
COPY src/lie_ekf_msgs src/lie_ekf_msgs
COPY src/lie_ekf_nodes src/lie_ekf_nodes
# Also the message types of the detectors that are not installed, so that the localizer can hear
# one that runs outside the container.
COPY scripts/interfaces.py scripts/
COPY src/lie_ekf_tools/lie_ekf_tools/bags/definitions.py src/lie_ekf_tools/lie_ekf_tools/bags/
RUN docker/build.sh src \
    && source install/setup.bash \
    && mkdir interfaces && python3 scripts/interfaces.py write interfaces \
    && docker/build.sh interfaces \
    && python3 -c "import lie_ekf_core._kernel, lie_ekf_nodes.detector, lie_ekf_nodes.localizer"

COPY docker/entrypoint.sh docker/
# ros2 launch shuts its nodes down in order only on SIGINT.
STOPSIGNAL SIGINT
ENTRYPOINT ["/opt/lie_ekf/docker/entrypoint.sh"]
CMD ["bash"]

FROM robot AS desk
COPY src/lie_ekf_tools/package.xml src/lie_ekf_tools/
RUN source "/opt/ros/$ROS_DISTRO/setup.bash" && docker/dependencies.sh desk src

COPY scripts scripts
COPY src src
RUN docker/build.sh src/lie_ekf_tools \
    && source install/setup.bash \
    && python3 -c "import lie_ekf_nodes.player, lie_ekf_tools.commands.survey"
