"""Which of a bag's topics belong to which robot, guessed from their names and types."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from lie_ekf_core.messages import MESSAGE_TYPES
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.inspection import topics_of
from lie_ekf_tools.replay.topics import IMAGE_TYPES, radio_topics

__all__ = ["FoundRobot", "discover", "info_topic"]

_NOT_A_SENSOR = re.compile(
    r"cmd|command|goal|target|setpoint|waypoint|initialpose|lie_ekf/(pose|fix|\w*odom)|depth|/ir/|infra"
    r"|clicked_point|gps/filtered"
)
_SECOND_CHOICE = re.compile(
    r"filtered|truth|camera|visual|laser|lidar|scan|icp|rf2o|gps|mocap|vicon|vrpn|slam|amcl"
    r"|(\b|_)(map|pose|vo|vio|lio)(\b|_)"
)
_HEADING = re.compile(r"heading|compass")


@dataclass
class FoundRobot:
    """`topics` lists each kind's, the likeliest first. The kind "image" is added to the usual."""

    name: str
    topics: dict[str, list[str]] = field(default_factory=dict)


def discover(bag: Bag) -> list[FoundRobot]:
    """A robot for each namespace with an IMU or odometry, named after it."""
    types = {kind: MESSAGE_TYPES[kind] for kind in ("imu", "odometry", "camera", "GNSS")}
    types["pose"] = tuple(name for name in MESSAGE_TYPES["pose"] if name not in types["odometry"])
    found = {
        kind: sorted(
            (
                topic
                for topic in topics_of(bag, names)
                if (bag.counts[topic] or kind == "camera") and not _NOT_A_SENSOR.search(topic)
            ),
            key=lambda t: (bool(_SECOND_CHOICE.search(t)), "Odometry" not in bag.topics[t], len(t)),
        )
        for kind, names in {**types, "image": IMAGE_TYPES}.items()
    }
    found["range"] = radio_topics(bag)
    found["heading"] = [topic for topic in found["imu"] if _HEADING.search(topic)]
    found["imu"] = [topic for topic in found["imu"] if topic not in found["heading"]]
    spaces = _robot_spaces(found["imu"], found["odometry"])

    def owner(topic: str) -> str | None:
        """A lone robot owns everything, wherever its drivers put it."""
        inside = [space for space in _namespaces(topic) if space in spaces]
        named = [space for space in spaces if space != "/" and space in topic]  # /mocap/limo1/pose
        return next(iter(inside + named + spaces * (len(spaces) == 1)), None)

    robots = []
    for space in spaces:
        name = re.sub(r"\W+", "_", space.strip("/"), flags=re.ASCII) or "robot"
        owned = {kind: [t for t in topics if owner(t) == space] for kind, topics in found.items()}
        robots.append(FoundRobot(name if name[0].isalpha() else f"robot_{name}", owned))
    return robots


def _robot_spaces(imus: list[str], wheels: list[str]) -> list[str]:
    """The innermost namespaces with both an IMU and odometry, then those of sensors left over."""
    imus, wheels = ([t for t in ts if not _SECOND_CHOICE.search(t)] or ts for ts in (imus, wheels))
    spaces = set()
    for imu in imus:
        spaces.update([s for s in _namespaces(imu) if any(t.startswith(s) for t in wheels)][:1])
    spaces = {s for s in spaces if not any(o != s and o.startswith(s) for o in spaces)}
    spaces |= {
        _namespaces(re.sub(r"/(imu|wheel)/\w+$", "/_", topic))[0]
        for topic in imus + wheels
        if not topic.startswith(tuple(spaces))
    }
    return sorted(spaces, key=lambda space: (len(space), space))


def info_topic(bag: Bag, topic: str) -> str | None:
    """The CameraInfo in the namespace of an image topic."""
    space = _namespaces(topic.removesuffix("/compressed"))[0]
    return space + "camera_info" if bag.counts[space + "camera_info"] else None


def _namespaces(topic: str) -> list[str]:
    """Innermost first: /a/b/c lies in /a/b/, /a/ and /."""
    return [topic[: i + 1] for i in reversed(range(len(topic))) if topic[i] == "/"] or [""]
