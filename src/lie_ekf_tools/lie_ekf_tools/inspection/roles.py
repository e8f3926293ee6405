"""What each of a robot's topics is for, by its first messages: a type alone doesn't say."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from lie_ekf_tools.bags import Bag
from lie_ekf_tools.inspection.discovery import FoundRobot

__all__ = ["Roles", "roles_of"]

_FIRST = 20  # messages
_WORLD = re.compile(r"(^|/)(map|world)$")
_ON_A_ROBOT = re.compile(r"odom|base|camera|optical|link")
_OWN_MOTION = re.compile(r"lidar|laser|scan|icp|rf2o|lio|visual|vio|(\b|_)vo(\b|_)|camera|zed|t265")
# Truth is for scoring, and a filter's output would count its sensors a second time.
_NOT_TO_FUSE = re.compile(r"truth|(\b|_)gt(\b|_)|filtered|ekf|ukf|fused|gps|navsat")


@dataclass
class Roles:
    """Each list has the likeliest first. `spare_poses` could be fused, but likely should not."""

    imu: list[str] = field(default_factory=list)
    accelerometer: list[str] = field(default_factory=list)
    odometry: list[str] = field(default_factory=list)
    velocity: list[str] = field(default_factory=list)
    pose: list[str] = field(default_factory=list)
    spare_poses: list[str] = field(default_factory=list)

    def kinds(self) -> dict[str, str]:
        """Those that a fleet file would read."""
        kinds = dict.fromkeys(self.velocity, "velocity") | dict.fromkeys(self.pose, "pose")
        for kind in ("imu", "accelerometer", "odometry"):
            kinds |= dict.fromkeys(getattr(self, kind)[:1], kind)
        return kinds


def roles_of(robot: FoundRobot, bag: Bag) -> Roles:
    def first(topic: str) -> list[Any]:
        return [message for _, message, _ in islice(bag.messages([topic]), _FIRST)]

    def frame(topic: str) -> str:
        return next((message.header.frame_id for message in first(topic)), "")

    roles, imus = Roles(), robot.topics["imu"]
    halves = {topic: _halves(first(topic)) for topic in imus} if len(imus) > 1 else {}
    forces = [topic for topic, (turns, feels) in halves.items() if feels and not turns]
    roles.imu = [topic for topic in imus if topic not in forces] or imus
    # A gyro that reads exactly zero may only be standing, so it takes a gyro alone to make a pair.
    if halves and halves[roles.imu[0]] == (True, False):
        roles.accelerometer = forces
    else:
        roles.imu = imus

    twists = robot.topics["odometry"]
    in_world = [t for t in twists if "Odometry" in bag.topics[t] and _WORLD.search(frame(t))]
    roles.odometry = [topic for topic in twists if topic not in in_world] or twists[:1]
    for topic in roles.odometry[1:]:
        if _OWN_MOTION.search(topic) and not _NOT_TO_FUSE.search(topic):
            roles.odometry.remove(topic)
            roles.velocity.append(topic)
    for topic in robot.topics["pose"] + [t for t in in_world if t not in roles.odometry]:
        if not _ON_A_ROBOT.search(frame(topic)):
            (roles.spare_poses if _NOT_TO_FUSE.search(topic) else roles.pose).append(topic)
    return roles


def _halves(messages: list[Any]) -> tuple[bool, bool]:
    """Whether the gyro, and whether the accelerometer, ever reads other than zero."""

    def reads(name: str) -> bool:
        vectors = (getattr(message, name) for message in messages)
        return any(abs(v.x) + abs(v.y) + abs(v.z) > 0 for v in vectors)

    return reads("angular_velocity"), reads("linear_acceleration")
