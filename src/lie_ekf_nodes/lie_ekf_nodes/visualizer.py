"""The `visualizer` executable: the whole fleet as one MarkerArray, drawn at the desk.

Everything is in the world frame, so RViz needs no robot's TF, and robots may share frame names.
A slow viewer skips messages, so any one message must leave it with the present picture.
"""

from __future__ import annotations

import random

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet
from lie_ekf_nodes import qos
from lie_ekf_nodes.picture import Drawing, Picture, site
from lie_ekf_nodes.runtime import fleet_path, parameter, run, steady_timer
from lie_ekf_nodes.tracks import Track
from lie_ekf_nodes.view import FRAME, View, first_view, fixed_place, parse_area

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
        self._view = self._home = first_view(fleet, area)
        self._tracks = {
            name: Track(self, robot, fleet.world_frame, TRAIL_STEP * self._home.pixel)
            for name, robot in fleet.robots.items()
        }
        self._moving = [t for t in self._tracks.values() if fixed_place(t.robot) is None]
        self._picture = Picture(fleet, self._tracks, sigmas)
        self._site = self._stamped(site(fleet, self._home), SITE_LIFETIME)
        self._deletions: dict[tuple[str, int], Marker] = {}
        self._publisher = self.create_publisher(MarkerArray, TOPIC, qos.OUTPUT)
        self._view_out = None
        if parameter(self, "follow", f"move the TF frame {FRAME} to where robots are", False):
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._view_out = self.create_publisher(TFMessage, "/tf_static", latched)
            self._look(self._home)
        steady_timer(self, PERIOD, self._publish)

    def _publish(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        self._follow()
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

    def _follow(self) -> None:
        """The view holds still while it shows a robot. Else it goes to one, or back to the site."""
        poses = [track.T_map_base for track in self._moving if not track.silence]
        places = [T[:3, 3] for T in poses if T is not None]
        if self._view_out is not None and places and not any(map(self._view.shows, places)):
            at_home = any(map(self._home.shows, places))
            self._look(self._home if at_home else self._home.moved_to(places[0]))

    def _look(self, view: View) -> None:
        self._view, message = view, TransformStamped(child_frame_id=FRAME)
        message.header.frame_id, shift = self._fleet.world_frame, message.transform.translation
        shift.x, shift.y, shift.z = np.subtract(view.focus, self._home.focus).tolist()
        if self._view_out is not None:
            self._view_out.publish(TFMessage(transforms=[message]))


def main() -> int:
    """Run the visualizer."""
    return run(Visualizer)
