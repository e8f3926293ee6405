#!/usr/bin/env bash
set -e
# shellcheck disable=SC1091
source /opt/lie_ekf/install/setup.bash --
if [[ $ROS_DISTRO == humble && -n $ROS_STATIC_PEERS ]]; then
    echo "warning: Humble ignores ROS_STATIC_PEERS. Use ROS_DISCOVERY_SERVER, or DISTRO=jazzy." >&2
fi
exec "$@"
