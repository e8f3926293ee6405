#!/usr/bin/env bash
# In an official ROS image: builds the packages under the given folders into install/.
set -eo pipefail

# shellcheck disable=SC1090
source "/opt/ros/$ROS_DISTRO/setup.bash"
if [[ -f install/local_setup.bash ]]; then
    # shellcheck disable=SC1091
    source install/local_setup.bash
fi
colcon build --merge-install --executor sequential --base-paths "$@" \
    --cmake-args -DCMAKE_BUILD_TYPE=Release -DBUILD_TESTING=OFF
rm -rf build log
