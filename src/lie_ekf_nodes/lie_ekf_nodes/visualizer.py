"""The `visualizer` executable: the whole fleet as one MarkerArray, drawn at the desk.

Everything is in the world frame, so RViz needs no robot's TF, and robots may share frame names.
A slow viewer skips messages, so any one message must leave it with the present picture.
"""

from __future__ import annotations

import random

import numpy as np
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.results import Mode
from lie_ekf_nodes import qos
from lie_ekf_nodes.following import Follower
from lie_ekf_nodes.picture import Drawing, Picture, site
from lie_ekf_nodes.runtime import fleet_path, parameter, run, steady_timer
from lie_ekf_nodes.tracks import Track
from lie_ekf_nodes.view import FRAME, first_view, fixed_place, landmarks, parse_area

__all__ = ["main"]

TOPIC = "/lie_ekf/visualization"
PERIOD = 0.1
MOST_SIGMAS = 1000
TRAIL_STEP = 5  # pixels
SITE_SHAPES = 60  # in each message
# So that the picture ends with this node (s). They count in the viewer's time, which a bag hurries.
LIFETIME, SITE_LIFETIME = 3, 120


class Visualizer(Node):
    """Draws the site, the robots, what they see, and what is wrong with them."""

    def __init__(self) -> None:
        super().__init__("visualizer")
        self._fleet = fleet = load_fleet(fleet_path(self))
        sigmas = parameter(self, "sigmas", "standard deviations of covariance to draw", 3.0)
        if not 0 < sigmas <= MOST_SIGMAS:
            raise InputError(f"parameter 'sigmas' must be in (0, {MOST_SIGMAS}], not {sigmas}")
        area = parse_area(parameter(self, "area", "places in view besides the landmarks", ""))
        self._view = first_view(fleet, area)
        self._tracks = {
            name: Track(self, robot, fleet.world_frame, TRAIL_STEP * self._view.pixel)
            for name, robot in fleet.robots.items()
        }
        self._moving = [t for t in self._tracks.values() if fixed_place(t.robot) is None]
        self._picture = Picture(fleet, self._tracks, sigmas)
        self._site = self._stamped(site(fleet, self._view), SITE_LIFETIME)
        self._deletions: dict[tuple[str, int], Marker] = {}
        self._publisher = self.create_publisher(MarkerArray, TOPIC, qos.OUTPUT)
        self._follower = None
        if parameter(self, "follow", f"move the TF frame {FRAME} to keep robots in view", False):
            places = np.vstack((landmarks(fleet), area))
            self._follower = Follower(self, fleet.world_frame, self._view, places)
        steady_timer(self, PERIOD, self._publish)

    def _publish(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        if self._follower is not None:
            self._follow(self._follower)
        markers = self._stamped(self._picture.draw(self._view), LIFETIME)
        # Whatever is gone is deleted again and again: lifetimes don't run out while /clock stands.
        shown = {(marker.ns, marker.id) for marker in markers}
        for ns, id_ in shown - self._deletions.keys():
            self._deletions[ns, id_] = Marker(ns=ns, id=id_, action=Marker.DELETE)
            self._deletions[ns, id_].header.frame_id = self._fleet.world_frame
        markers += [marker for key, marker in self._deletions.items() if key not in shown]
        # Not latched, since RViz forgets it when a bag loops. Not in turns, since a viewer that
        # takes every tenth message would always miss the same part.
        markers += random.sample(self._site, min(SITE_SHAPES, len(self._site)))
        self._publisher.publish(MarkerArray(markers=markers))

    def _stamped(self, drawing: Drawing, lifetime: int) -> list[Marker]:
        markers = []
        for ns, id_, marker in drawing:
            marker.ns, marker.id, marker.header.frame_id = ns, id_, self._fleet.world_frame
            marker.lifetime.sec = lifetime
            markers.append(marker)
        return markers

    def _follow(self, follower: Follower) -> None:
        # A lost robot's pose may run off to anywhere.
        heard = [track for track in self._moving if not track.silence]
        sure = [t for t in heard if (status := t.status) is None or status.mode != Mode.LOST]
        follower.follow([t.T_map_base[:3, 3] for t in sure if t.T_map_base is not None])
        if follower.view is not self._view:
            self._view = follower.view
            self._site = self._stamped(site(self._fleet, self._view), SITE_LIFETIME)


def main() -> int:
    """Run the visualizer."""
    return run(Visualizer)
