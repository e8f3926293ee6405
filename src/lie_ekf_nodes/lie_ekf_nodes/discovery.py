"""The environment variables by which a process finds the others, mended before ROS reads them."""

from __future__ import annotations

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

__all__ = ["discovery_environment"]


def discovery_environment() -> dict[str, str]:
    """The variables to replace, for a node of ours or one that a launch file starts."""
    variables = {}
    if os.environ.get("ROS_DISCOVERY_SERVER"):
        # A server tells a plain client only of the topics where it already has an endpoint, but a
        # node must see a sensor's publisher to know with which type to subscribe.
        variables["ROS_SUPER_CLIENT"] = "TRUE"
    if peers := os.environ.get("ROS_STATIC_PEERS"):
        variables["ROS_STATIC_PEERS"] = _known_peers(peers)
    return variables


@cache
def _known_peers(listed: str) -> str:
    """DDS makes no node if one name has no address, as that of a robot that is off may not."""
    peers = [peer.strip() for peer in listed.split(";") if peer.strip()]
    with ThreadPoolExecutor(len(peers) or 1) as pool:  # Each failure may take seconds.
        known = dict(zip(peers, pool.map(_resolves, peers), strict=True))
    if unknown := [peer for peer in known if not known[peer]]:
        print(
            f"warning: ROS_STATIC_PEERS: no address was found for {', '.join(unknown)}; going on "
            "without. A host that starts later is still heard if it lists this one. Otherwise "
            "correct the name, or give its IP address",
            file=sys.stderr,
        )
    return ";".join(peer for peer in known if known[peer])


def _resolves(peer: str) -> bool:
    # Fast DDS takes only IPv4 hosts. Cyclone DDS also takes IPv6, and a port after the host.
    family = socket.AF_INET
    if "cyclonedds" in os.environ.get("RMW_IMPLEMENTATION", ""):
        if ":" in peer:
            return True
        family = socket.AF_UNSPEC
    try:
        return bool(socket.getaddrinfo(peer, None, family))
    except (OSError, UnicodeError):
        return False
