"""What the desk has heard of each robot, and how long ago."""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped
from rclpy.node import Node

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.ros_fields import seconds
from lie_ekf_msgs.msg import SourceStatus, Status
from lie_ekf_nodes import qos
from lie_ekf_nodes.view import FARTHEST

__all__ = ["Track", "pose_topic"]

TRAIL_POINTS = 500
PATIENCE = 1.0  # s that a pose or a status may be late, beyond two of its periods
STALLED = 0.5  # s without a message of a teammate, which sends ten a second
JUMP_BACK = 1.0  # s by which stamps go back when a bag starts again


def pose_topic(robot: Robot) -> str:
    """Where it publishes its pose."""
    return robot.pose_topic or f"/{robot.name}/lie_ekf/pose"


class Track:
    """What is known of one robot."""

    def __init__(self, node: Node, robot: Robot, world_frame: str, trail_step: float) -> None:
        self.robot, self._trail_step = robot, trail_step
        self.T_map_base: Array | None = None
        self.covariance = np.zeros((6, 6))
        self.wrong_frame: str | None = None
        """The frame of its last pose, if that is not the world's."""
        self.trail: deque[Point] = deque(maxlen=TRAIL_POINTS)
        self._logger, self._world_frame = node.get_logger(), world_frame
        self._status: Status | None = None
        self._counts: dict[str, tuple[int, float]] = {}  # Of each source, and when it last rose.
        self._stamp = self._pose_heard = self._status_heard = -math.inf
        node.create_subscription(
            PoseWithCovarianceStamped, pose_topic(robot), self._on_pose, qos.SHARED
        )
        node.create_subscription(
            Status, f"/{robot.name}/lie_ekf/status", self._on_status, qos.SHARED
        )

    @property
    def silence(self) -> float:
        """The seconds since its last pose, or 0 while they keep coming."""
        age = time.monotonic() - self._pose_heard
        return age if age > PATIENCE + 2 / self.robot.output.rate else 0.0

    @property
    def unheard(self) -> float:
        """The seconds since it last sent anything; infinite if it never has."""
        return time.monotonic() - max(self._pose_heard, self._status_heard)

    @property
    def status(self) -> Status | None:
        """Its status, while that is fresh."""
        age = time.monotonic() - self._status_heard
        return self._status if age < PATIENCE + 2 / self.robot.output.status_rate else None

    def hears(self, source: SourceStatus) -> bool:
        """Whether the robot still receives a source of its status, by that source's count."""
        return self._status_heard - self._counts[source.name][1] < STALLED

    def _on_status(self, message: Status) -> None:
        self._status, self._status_heard = message, time.monotonic()
        before, self._counts = self._counts, {}
        for source in message.sources:
            count, since = before.get(source.name, (None, 0.0))
            changed = since if count == source.received else self._status_heard
            self._counts[source.name] = (source.received, changed)

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        p, q = message.pose.pose.position, message.pose.pose.orientation
        pose = np.array((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
        covariance = np.reshape(message.pose.covariance, (6, 6))
        usable = (np.abs(np.append(pose, covariance)) < FARTHEST).all() and pose[3:].any()
        frame = message.header.frame_id.lstrip("/")
        self.wrong_frame = None if frame == self._world_frame else frame
        if not usable or self.wrong_frame is not None:
            self._logger.warning(
                f"Not drawing a pose of {self.robot.name}: it is not a valid pose in the frame "
                f"'{self._world_frame}'; check that the robot has this fleet file",
                throttle_duration_sec=5,
            )
            return
        stamp = seconds(message.header.stamp)
        if stamp < self._stamp - JUMP_BACK:
            self.trail.clear()
        self._stamp, self._pose_heard = stamp, time.monotonic()
        self.T_map_base, self.covariance = from_xyz_quat(pose), covariance
        last = self.trail[-1] if self.trail else None
        if last is None or math.dist(pose[:3], (last.x, last.y, last.z)) > self._trail_step:
            self.trail.append(p)
