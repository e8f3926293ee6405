"""Keeps the robots in RViz's view when they drive out of it."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from lie_ekf_core.arrays import Array
from lie_ekf_nodes import qos
from lie_ekf_nodes.view import FLOOR_FRAME, FRAME, View

__all__ = ["Follower"]

ROOM = 110  # pixels that a robot is given to drive on
# The camera steps back with its pivot, which then hangs in the air and makes the mouse awkward.
# So beyond this many times the first view's distance, the site is left behind instead.
WIDEST = 4.0

_AROUND = np.array([(1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0)])


class Follower:
    """Holds still while all robots are in view. `site` is the places that the first view shows."""

    def __init__(self, node: Node, world_frame: str, first: View, site: Array) -> None:
        self._world_frame, self._first, self._site = world_frame, first, site
        self._visited = site
        self._publisher = node.create_publisher(TFMessage, "/tf_static", qos.LATCHED)
        self._look(first)

    def follow(self, robots: list[Array]) -> None:
        """Widen the view to these places, if it misses one."""
        if all(map(self.view.shows, robots)):
            return
        first = self._first
        near = (np.array(robots)[:, None] + ROOM * first.pixel * _AROUND).reshape(-1, 3)
        self._visited = np.vstack((self._visited, near))
        view = first.around(self._visited, min(first.focus[2], near[:, 2].min()))
        if view.distance > WIDEST * first.distance:
            self._visited, view = self._site, first.around(near, near[:, 2].min())
        self._look(first if all(map(first.shows, robots)) else view)

    def _look(self, view: View) -> None:
        self.view, first = view, self._first
        floor = view.focus - first.focus
        floor[:2] = np.round(floor[:2] / first.cell) * first.cell  # The grid seems to stay.
        transforms = []
        for frame, shift in ((FRAME, view.camera - first.camera), (FLOOR_FRAME, floor)):
            transforms.append(message := TransformStamped(child_frame_id=frame))
            message.header.frame_id, xyz = self._world_frame, message.transform.translation
            xyz.x, xyz.y, xyz.z = shift.tolist()
        self._publisher.publish(TFMessage(transforms=transforms))
