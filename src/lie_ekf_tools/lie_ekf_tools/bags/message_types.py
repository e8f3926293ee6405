"""The message types that can be decoded, whether or not a bag embeds their definitions."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from lie_ekf_tools.bags.definitions import FOREIGN_MESSAGES

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

__all__ = ["learn_type", "typestore"]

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


def learn_type(name: str, definition: str) -> bool:
    """Add a type from a bag's definition, or else a sourced workspace's; whether it is known."""
    from rosbags.typesys import TypesysError, get_types_from_msg

    store = typestore()
    if name in store.types:
        return True
    prefixes = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    files = [Path(prefix, "share", f"{name}.msg") for prefix in prefixes if prefix]
    if not (text := definition or next((f.read_text() for f in files if f.is_file()), "")):
        return False
    try:
        types = {n: t for n, t in get_types_from_msg(text, name).items() if n not in store.types}
        parts = {
            part for _, fields in types.values() for _, field in fields for part in _names(field)
        }
        if not all(learn_type(part, "") for part in parts - types.keys()):
            return False
        store.register(types)
    except TypesysError:
        return False
    return True


def _names(field: object) -> list[str]:
    """The message types in rosbags' description of a field."""
    if isinstance(field, tuple):
        return [name for part in field for name in _names(part)]
    return [field] if isinstance(field, str) and "/" in field else []
