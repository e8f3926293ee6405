"""The message types that can be decoded, whether or not a bag embeds their definitions."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

from lie_ekf_tools.bags.definitions import FOREIGN_MESSAGES

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

__all__ = ["typestore"]

_MARKERS = ("std_msgs/Header header", "int64[] marker_ids", "geometry_msgs/Pose[] poses")


@cache
def typestore() -> Typestore:
    """ROS 2's standard messages, the detectors' and lie_ekf_msgs/Markers."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # Slow to load.

    store = get_typestore(Stores.ROS2_HUMBLE)
    types = {}
    for name, fields in {**FOREIGN_MESSAGES, "lie_ekf_msgs/msg/Markers": _MARKERS}.items():
        types.update(get_types_from_msg("\n".join(fields), name))
    store.register(types)
    return store
