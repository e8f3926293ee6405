"""The robot's pose on /tf, as REP-105 wants it: map -> odom -> base, or map -> base."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed, odom_frame
from lie_ekf_core.frames import Frames, Link, compose
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.measurements import RawPose
from lie_ekf_core.messages import fill_header
from lie_ekf_core.results import Estimate, Level, Problem, Reason, SmoothOdometry
from lie_ekf_core.ros_fields import raw_pose, raw_transform, seconds
from lie_ekf_nodes.tf import TransformBroadcaster

# Seconds. map -> odom changes slowly; dated ahead, it never keeps a look-up waiting.
ODOM_PERIOD, POSTDATE = 0.1, 0.3
# /tf carries the whole fleet. Unless it is needed, it is only surveyed: so long, so often.
SURVEY, SURVEY_EVERY = 1.5, 30.0
LINK_LIFE = 3.0
MAX_EXTRAPOLATION = 0.2


class TfOutput:
    """Hangs the robot's tree under the world frame, unless that would give a frame two parents."""

    def __init__(self, node: Node, fleet: Fleet, robot: Robot, frames: Frames) -> None:
        self.wanted = False
        """Whether there is something to send, and someone to hear it."""
        self.wanted_frames: frozenset[str] = frozenset()
        """Those whose messages on /tf must be passed to `on_tf` now."""
        self._node, self._topic = node, node.resolve_topic_name("/tf")
        self._own_odom: Link | None = None
        self._heard: dict[str, float] = {}  # When each frame last had a parent on /tf.
        self._odometry: deque[Any] = deque(maxlen=10)
        self._sent: deque[tuple[str, int, float]] = deque(maxlen=400)
        self._message = TransformStamped()
        self._watched: set[str] = set()
        self._refreshed, self._publishers = time.monotonic(), 0
        self._survey_began = self._last_sent = self._wheels_on_tf = -math.inf
        self._listened = 0.0  # Links age by this clock, which stops between surveys.
        self._trusted_from = math.inf
        self._trouble: str | None = None
        self._localized = self._audible = False
        self._broadcaster: TransformBroadcaster | None = None
        self.configure(fleet, robot, frames)

    def configure(self, fleet: Fleet, robot: Robot, frames: Frames) -> None:
        """Take up a fleet file. What has been heard on /tf stays, so that nothing need pause."""
        self._robot, self._world, self._frames = robot, fleet.world_frame, frames
        self._to_odom = robot.output.tf == "map_to_odom" and not is_fixed(robot)  # It has no odom.
        self.odom_frame = odom_frame(robot)
        twins = [r.name for r in fleet.robots.values() if r.base_frame == robot.base_frame]
        broadcasts = robot.output.tf != "none" or robot.output.odom_tf
        self._trouble = None
        if broadcasts and len(twins) > 1 and self._topic == "/tf":
            self._trouble = (
                f"{' and '.join(twins[:3])} all call their base '{robot.base_frame}'; give each "
                f"its own frames, or its own tree by remapping /tf to /{robot.name}/tf"
            )
        if broadcasts and not self._trouble:
            self._broadcaster = self._broadcaster or TransformBroadcaster(self._node)
        elif self._broadcaster is not None:
            self._node.destroy_publisher(self._broadcaster.pub_tf)
            self._broadcaster, self.wanted_frames = None, frozenset()
            self.wanted = self._audible = False

    def on_tf(self, message: Any) -> None:
        """Take note of what others say on /tf of the frames above the base."""
        for item in message.transforms if self.wanted_frames else ():
            header, child = item.header, item.child_frame_id.lstrip("/")
            if (
                child in self._watched
                and _mark(item) not in self._sent
                and (link := _link(header, child, raw_transform(item.transform)))
            ):
                self._frames.add(link)
                self._heard[child] = self._listened

    def on_odometry(self, message: Any) -> None:
        """Take note of the wheels' pose, if their type of message has one."""
        if hasattr(message, "child_frame_id"):
            self._odometry.append(message)

    def problems(self) -> Iterator[Problem]:
        """Why nothing is broadcast."""
        if self._trouble:
            message = f"{self._topic}: nothing is broadcast, since {self._trouble}"
            yield Problem(Level.WARN, self._topic, Reason.WRONG_FRAME, message)
        elif self._robot.output.odom_tf and (rival := self._moving_link()):
            message = (
                f"{self._topic}: another node broadcasts {rival.parent} -> {rival.child}, so the "
                "smooth odometry is not broadcast; turn that off in the driver, or output.odom_tf"
            )
            yield Problem(Level.WARN, self._topic, Reason.WRONG_FRAME, message)

    def refresh(self, listening: bool) -> None:
        """Decide what to broadcast, and what to hear. `listening`: this node subscribes to /tf."""
        if self._broadcaster is None:
            return
        now = time.monotonic()
        if self.wanted_frames:
            self._listened += min(now - self._refreshed, 0.5)
            self._heard = {
                k: at for k, at in self._heard.items() if self._listened - at <= LINK_LIFE
            }
        self._refreshed = now
        self._compare_wheels_with_tf()
        chain = self._chain()
        base = self._robot.base_frame
        frames = {base, *(link.parent for link in (*chain, *self._above(base)))}
        if not frames <= self._watched:
            # Before hanging a frame under the world, listen for a parent that it already has.
            self._survey_began, self._trusted_from = now, self._listened + SURVEY / 2
        self._watched = frames
        self._trouble = self._obstacle(chain) if self._robot.output.tf != "none" else None

        publishers = self._node.count_publishers(self._topic)
        if publishers != self._publishers or now - self._survey_began > SURVEY_EVERY:
            self._publishers, self._survey_began = publishers, now
        needed = any(not link.fixed for link in chain) or (self._to_odom and not chain)
        needed |= self._robot.output.odom_tf and self._moving_link() is not None
        trusted = self._listened >= self._trusted_from
        surveying = now - self._survey_began < SURVEY or not trusted
        self.wanted_frames = frozenset(frames if needed or surveying or self._trouble else ())
        audience = self._broadcaster.pub_tf.get_subscription_count() - listening
        self._audible = audience > 0 and trusted
        self.wanted = self._audible and not self._trouble and self._robot.output.tf != "none"

    def send_odom(self, smooth: SmoothOdometry) -> SmoothOdometry:
        """Gives it in the frame where the top of the static tree, as base_footprint, began."""
        base = self._robot.base_frame
        rigid = list(takewhile(lambda link: link.fixed, self._above(base)))
        T_top_base = compose(rigid)
        T_odom_base = T_top_base @ smooth.T_odom_base
        if self._robot.output.odom_tf:
            T_odom_top, top = T_odom_base @ SE3.inverse(T_top_base), self._top(rigid)
            self._own_odom = Link(self.odom_frame, top, smooth.stamp, T_odom_top, True)
            if self._audible and top in self._watched and self._moving_link() is None:
                self._broadcast(smooth.stamp, self.odom_frame, top, T_odom_top)
        return replace(smooth, T_odom_base=T_odom_base)

    def send(self, estimate: Estimate) -> None:
        """Broadcast T_map_child = T_map_base T_child_base^-1, both taken at one time."""
        self._localized, to_odom = True, self._to_odom
        if to_odom and abs(estimate.stamp - self._last_sent) < 0.95 * ODOM_PERIOD:
            return
        chain = self._chain()
        known = self._top(chain) in self._watched and (chain or not to_odom)
        if not known or self._obstacle(chain):
            return
        self._last_sent, T_map_base = estimate.stamp, estimate.T_map_base
        if to_odom:
            offset = 0.0 if chain[-1] is self._own_odom else self._robot.odometry.time_offset
            dt = chain[-1].stamp + offset - estimate.stamp
            if abs(dt) < MAX_EXTRAPOLATION:
                T_map_base = T_map_base @ SE3.exp(dt * estimate.twist[[3, 4, 5, 0, 1, 2]])
        T_map_top = T_map_base @ SE3.inverse(compose(chain))
        self._broadcast(
            estimate.stamp + POSTDATE * to_odom, self._world, self._top(chain), T_map_top
        )

    def _broadcast(self, stamp: float, parent: str, child: str, T_parent_child: Array) -> None:
        assert self._broadcaster is not None
        message = self._message
        fill_header(message.header, stamp, parent)
        message.child_frame_id = child
        p, q = message.transform.translation, message.transform.rotation
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = to_xyz_quat(T_parent_child)
        self._sent.append(_mark(message))
        self._broadcaster.sendTransform(message)

    def _chain(self) -> list[Link]:
        """The links from the base up to the frame to broadcast; none if odom is unknown."""
        above = self._above(self._robot.base_frame)
        rigid = list(takewhile(lambda link: link.fixed, above))
        if not self._to_odom:
            return rigid
        if self._robot.output.odom_tf and above == rigid:
            return [*rigid, self._own_odom] if self._own_odom else []
        wheels = self._wheels()
        if above == rigid or self._listened - self._wheels_on_tf < LINK_LIFE:
            frames = [self._robot.base_frame, *(link.parent for link in rigid)]
            if wheels is not None and wheels.parent not in frames:
                below = frames.index(wheels.child) if wheels.child in frames else 0
                return [*rigid[:below], wheels]
        parents = [link.parent for link in above]
        if wheels is not None and wheels.parent in parents:
            return above[: parents.index(wheels.parent) + 1]
        return above if above != rigid else []

    def _top(self, chain: list[Link]) -> str:
        return chain[-1].parent if chain else self._robot.base_frame

    def _obstacle(self, chain: list[Link]) -> str | None:
        """Why the top of `chain` can't be broadcast, if so."""
        base, top = self._robot.base_frame, self._top(chain)
        if not chain and self._to_odom:
            if not self._localized:
                return None
            return (
                f"neither TF nor the odometry gives the pose of '{base}' in an odom frame; start "
                "the driver, or set output.tf to map_to_base or none"
            )
        if self._world in (top, *(link.child for link in chain)):
            return f"'{base}' already hangs under '{self._world}'; set output.tf to none"
        if any(link.parent == top for link in self._above(self._world)):
            return f"'{self._world}' hangs under '{top}'; remove that, or set output.tf to none"
        if rival := self._above(top):
            other = "none" if self._to_odom else "map_to_odom or none"
            return (
                f"another node broadcasts {rival[0].parent} -> {top}, and a frame can't have two "
                f"parents; stop that node, give each robot its own frames, or set output.tf to "
                f"{other}"
            )
        return None

    def _wheels(self) -> Link | None:
        if not self._odometry:
            return None
        message = self._odometry[-1]
        link = _link(message.header, message.child_frame_id, raw_pose(message.pose.pose))
        return link and link._replace(fixed=True)  # It needs no listening to /tf.

    def _compare_wheels_with_tf(self) -> None:
        """A driver puts the same pose on /tf and in its odometry; a fusing node would not."""
        moving = self._moving_link()
        position = tuple(moving.T_parent_child[:3, 3].tolist()) if moving else ()
        if not (self.wanted_frames and any(position)):
            return
        if any(raw_pose(message.pose.pose)[:3] == position for message in self._odometry):
            self._wheels_on_tf = self._listened

    def _moving_link(self) -> Link | None:
        """The lowest above the base that another node broadcasts."""
        return next((link for link in self._above(self._robot.base_frame) if not link.fixed), None)

    def _above(self, frame: str) -> list[Link]:
        return self._frames.above(frame, self._heard)


def _mark(item: Any) -> tuple[str, int, float]:
    """Enough to know our own transform when it comes back. A driver's may have the same stamp."""
    return item.header.frame_id, item.header.stamp.nanosec, item.transform.translation.x


def _link(header: Any, child: str, pose: RawPose) -> Link | None:
    return Link.of(header.frame_id, child, seconds(header.stamp), pose)
