"""A bag's TF, less what our nodes broadcast when it was recorded, since they now do so again."""

from __future__ import annotations

from collections import defaultdict

from rclpy.serialization import serialize_message
from tf2_msgs.msg import TFMessage

from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import odom_frame
from lie_ekf_nodes.graph import decode
from lie_ekf_nodes.view import FRAME


class RecordedTf:
    """The drivers' transforms stay, and so do those of robots that run other software."""

    def __init__(self, fleet: Fleet) -> None:
        self._world = fleet.world_frame
        self._robots = [robot for robot in fleet.robots.values() if robot.pose_topic is None]
        self._owners = {f"/{name}/tf": name for name in fleet.robots}
        self._parents: dict[str, set[str]] = defaultdict(set)

    def filter(self, topic: str, data: bytes) -> bytes | None:
        """What to publish in place of a TFMessage; None if nothing is left of it."""
        if (message := decode(data, TFMessage)) is None:
            return data
        links = [
            (item.header.frame_id.lstrip("/"), item.child_frame_id.lstrip("/"))
            for item in message.transforms
        ]
        for parent, child in links:
            self._parents[child].add(parent)
        if topic.endswith("/tf_static"):
            # Where the visualizer had put RViz's camera then; that message holds nothing else.
            return None if any(child == FRAME for _, child in links) else data
        robots = [r for r in self._robots if self._owners.get(topic, r.name) == r.name]
        kept = [
            item
            for item, link in zip(message.transforms, links, strict=True)
            if not any(self._broadcasts(robot, *link) for robot in robots)
        ]
        if len(kept) == len(links):
            return data
        return bytes(serialize_message(TFMessage(transforms=kept))) if kept else None

    def _broadcasts(self, robot: Robot, parent: str, child: str) -> bool:
        if parent == self._world and robot.output.tf != "none":
            return child == odom_frame(robot) or self._carries(child, robot.base_frame)
        is_own_odom = robot.output.odom_tf and parent == odom_frame(robot)
        return is_own_odom and self._carries(child, robot.base_frame)

    def _carries(self, frame: str, base: str) -> bool:
        """Whether a frame is the base, or has been seen above it."""
        above, new = set[str](), {base}
        while new:
            above |= new
            new = {parent for child in new for parent in self._parents[child]} - above
        return frame in above
