"""What the launch files and `play` need to know of this installation."""

from __future__ import annotations

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from ament_index_python import get_package_share_directory

from lie_ekf_core.errors import InputError
from lie_ekf_nodes.discovery import discovery_environment

__all__ = ["dds_environment", "play", "require_tools"]

_OWN_TRANSPORTS = (
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTDDS_BUILTIN_TRANSPORTS",
)


def dds_environment() -> dict[str, str]:
    """A robot's variables: discovery's, and config/fastdds.xml unless the user chose transports."""
    if any(map(os.environ.get, _OWN_TRANSPORTS)) or os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        return discovery_environment()
    profile = Path(get_package_share_directory("lie_ekf_nodes"), "config", "fastdds.xml")
    return {**discovery_environment(), "FASTRTPS_DEFAULT_PROFILES_FILE": str(profile)}


def require_tools(user: str) -> None:
    """Raise an `InputError` unless the desk's packages are here: a robot goes without them."""
    for module in ("lie_ekf_tools", "rosbags"):
        if find_spec(module) is None:
            raise InputError(
                f"{user} needs the desk's tools, and {module} is not installed. In the lie_ekf "
                "repository, run: make setup && source scripts/env.sh"
            )


def play() -> int:
    """The `play` executable, whose module can't be imported without the tools."""
    try:
        require_tools("play")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    from lie_ekf_nodes.player import main

    return main()
