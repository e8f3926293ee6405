#!/usr/bin/env bash
# As root in an official ROS image: installs what the packages under the given folders need.
#
#     dependencies.sh [robot|desk] FOLDER...
#
# `robot` is what they need to build and run, from apt alone. `desk`, the default, adds what their
# tests need, and rosbags from pip. Further arguments go to `rosdep install`.
set -euo pipefail

use=desk
if [[ $1 == robot || $1 == desk ]]; then
    use=$1
    shift
fi
options=(--default-yes --ignore-src --rosdistro "$ROS_DISTRO")
export DEBIAN_FRONTEND=noninteractive
apt-get update
rosdep update --rosdistro "$ROS_DISTRO"

if [[ $use == robot ]]; then
    options+=(--dependency-types={buildtool,buildtool_export,build,build_export,exec})
else
    # With Ubuntu's numpy there first, pip brings no numpy 2, which ROS and OpenCV are not built for.
    apt-get install --yes --no-install-recommends python3-numpy python3-pip python3-ruamel.yaml
    # Ubuntu 24.04 otherwise refuses pip outside a virtual environment.
    export PIP_BREAK_SYSTEM_PACKAGES=1
    python3 -m pip install --no-cache-dir "rosbags>=0.11" backports.zstd lz4
fi
rosdep install "${options[@]}" --from-paths "$@"
rm -rf /var/lib/apt/lists/*
