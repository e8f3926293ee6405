"""The `visualizer` executable: the whole fleet as one MarkerArray, drawn at the desk.

Everything is in the world frame, so RViz needs no TF and robots may have the same frame names.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot, load_fleet
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.messages import records_topic
from lie_ekf_core.results import Mode, Reason, Role
from lie_ekf_core.ros_fields import seconds
from lie_ekf_msgs.msg import Status
from lie_ekf_nodes import qos, shapes
from lie_ekf_nodes.runtime import fleet_path, parameter, run, steady_timer
from lie_ekf_nodes.shapes import Colour

__all__ = ["main"]

TOPIC = "/lie_ekf/visualization"
PERIOD = 0.1
MAP_PERIOD = 1.0
TRAIL_STEP = 0.03
TRAIL_POINTS = 500
TEAM_HEIGHT = 0.2  # above the bases, clear of the sightings
ANCHOR_RADIUS = 0.06
FARTHEST = 1e9  # beyond this, RViz's 32-bit arithmetic overflows
MOST_SIGMAS = 1000
PATIENCE = 1.0  # s that a pose or a status may be late, beyond two of its periods
JUMP_BACK = 1.0  # s by which stamps go back when a bag starts again

# Green and red are kept for sightings.
PALETTE = (
    (0.34, 0.71, 0.91),
    (0.95, 0.65, 0.1),
    (0.8, 0.5, 0.9),
    (0.95, 0.9, 0.3),
    (0.4, 0.5, 1.0),
)
WHITE, GREY, GREEN, RED = (1.0, 1.0, 1.0), (0.6, 0.6, 0.6), (0.1, 0.85, 0.3), (1.0, 0.2, 0.2)
NOT_A_FAULT = {Reason.STARTING, Reason.NEIGHBOUR_DOWNSTREAM, Reason.NEIGHBOUR_SPARE}
UP = np.array([0.0, 0.0, 1.0])

Drawing = Iterator[tuple[str, int, Marker]]
"""Namespace, id and shape."""


class Track:
    """What is known of one robot."""

    def __init__(self, node: Node, robot: Robot, world_frame: str, colour: Colour) -> None:
        self.robot, self.colour = robot, colour
        self.T_map_base: Array | None = None
        self.covariance = np.zeros((6, 6))
        self.trail: deque[Point] = deque(maxlen=TRAIL_POINTS)
        self._logger, self._world_frame = node.get_logger(), world_frame
        self._status: Status | None = None
        self._stamp = self._pose_heard = self._status_heard = -math.inf
        pose_topic = robot.pose_topic or f"/{robot.name}/lie_ekf/pose"
        node.create_subscription(PoseWithCovarianceStamped, pose_topic, self._on_pose, qos.SHARED)
        node.create_subscription(
            Status, f"/{robot.name}/lie_ekf/status", self._on_status, qos.SHARED
        )

    @property
    def silent(self) -> bool:
        """Whether its poses have stopped."""
        return time.monotonic() - self._pose_heard > PATIENCE + 2 / self.robot.output.rate

    @property
    def status(self) -> Status | None:
        """Its status, while that is fresh."""
        age = time.monotonic() - self._status_heard
        return self._status if age < PATIENCE + 2 / self.robot.output.status_rate else None

    def _on_status(self, message: Status) -> None:
        self._status, self._status_heard = message, time.monotonic()

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        p, q = message.pose.pose.position, message.pose.pose.orientation
        pose = np.array((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
        covariance = np.reshape(message.pose.covariance, (6, 6))
        usable = (np.abs(np.append(pose, covariance)) < FARTHEST).all() and pose[3:].any()
        if not usable or message.header.frame_id.lstrip("/") != self._world_frame:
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
        if last is None or math.dist(pose[:3], (last.x, last.y, last.z)) > TRAIL_STEP:
            self.trail.append(p)


class Visualizer(Node):
    """Draws poses, covariances, trails, the marker map, sightings and teams."""

    def __init__(self) -> None:
        super().__init__("visualizer")
        self._fleet = fleet = load_fleet(fleet_path(self))
        self._sigmas = parameter(self, "sigmas", "standard deviations of covariance to draw", 3.0)
        if not 0 < self._sigmas <= MOST_SIGMAS:
            raise InputError(
                f"parameter 'sigmas' must be in (0, {MOST_SIGMAS}], not {self._sigmas}"
            )
        self._tracks = {
            name: Track(self, robot, fleet.world_frame, colour)
            for (name, robot), colour in zip(fleet.robots.items(), cycle(PALETTE))
        }
        self._by_records = {records_topic(name): track for name, track in self._tracks.items()}
        self._shown: set[tuple[str, int]] = set()
        self._map_due = 0.0
        self._publisher = self.create_publisher(MarkerArray, TOPIC, qos.OUTPUT)
        steady_timer(self, PERIOD, self._publish)

    def _publish(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        drawing: list[tuple[str, int, Marker]] = []
        for index, track in enumerate(self._tracks.values()):
            if track.T_map_base is not None:
                drawing += self._robot(index, track, track.T_map_base)
                drawing += self._sightings(track, track.T_map_base)
                drawing += self._team(index, track, track.T_map_base)
        before, self._shown = self._shown, {(ns, id_) for ns, id_, _ in drawing}
        drawing += [(*key, Marker(action=Marker.DELETE)) for key in before - self._shown]
        # Again and again rather than latched: RViz forgets its markers when a bag loops.
        if (now := time.monotonic()) >= self._map_due:
            self._map_due = now + MAP_PERIOD
            drawing += self._map()
        for ns, id_, marker in drawing:
            marker.ns, marker.id, marker.header.frame_id = ns, id_, self._fleet.world_frame
        if drawing:
            self._publisher.publish(MarkerArray(markers=[marker for _, _, marker in drawing]))

    def _map(self) -> Drawing:
        for index, (id_, marker) in enumerate(self._fleet.markers.items()):
            if marker.robot is None:
                T, size = marker.T_parent_marker, marker.size
                yield "map", index, shapes.plate(T, size, WHITE)
                # The way that it faces, and its top: a wrong rpy shows at once.
                for ns, axis, colour in (("map/face", 2, WHITE), ("map/top", 1, GREY)):
                    tip = T[:3, 3] + 0.7 * size * T[:3, axis]
                    yield ns, index, shapes.arrow(T[:3, 3], tip, size / 30, colour)
                yield "map/id", index, shapes.text(str(id_), T[:3, 3] + 0.7 * size * UP, 0.1, WHITE)
        for index, (name, anchor) in enumerate(self._fleet.anchors.items()):
            if anchor.robot is None:
                place = np.array(anchor.xyz)
                yield "anchor", index, shapes.ellipsoid(place, np.eye(3), ANCHOR_RADIUS, WHITE)
                yield "anchor/name", index, shapes.text(name, place + 0.15 * UP, 0.1, WHITE)

    def _robot(self, index: int, track: Track, T: Array) -> Drawing:
        colour, place, P = GREY if track.silent else track.colour, T[:3, 3], track.covariance
        yield "pose", index, shapes.arrow(place, place + 0.2 * T[:3, 0], 0.015, colour)
        yield "covariance", index, shapes.ellipsoid(place, P[:3, :3], self._sigmas, colour)
        half_angle = self._sigmas * math.sqrt(max(P[5, 5], 0))
        yield "covariance/heading", index, shapes.wedge(T, half_angle, 0.3, colour)
        yield "trail", index, shapes.line([*track.trail, shapes.point(place)], colour)
        label = _label(track, self._teammates(track))
        yield "label", index, shapes.text(label, place + 0.3 * UP, 0.07, colour)
        for number, marker in enumerate(self._fleet.markers.values()):
            if marker.robot == track.robot.name:
                yield (
                    "carried",
                    number,
                    shapes.plate(T @ marker.T_parent_marker, marker.size, colour),
                )

    def _sightings(self, track: Track, T_map_base: Array) -> Drawing:
        status, start = track.status, T_map_base[:3, 3]
        ns = f"sees/{track.robot.name}"
        for index, sighting in enumerate(status.sightings if status else ()):
            if (end := self._place_of(sighting.marker)) is None:
                continue
            colour = GREEN if sighting.fused else GREY if sighting.reason in NOT_A_FAULT else RED
            yield ns, 2 * index, shapes.arrow(start, end, 0.008, colour)
            if sighting.reason != Reason.FUSED:
                yield (
                    ns,
                    2 * index + 1,
                    shapes.text(sighting.reason, (start + end) / 2, 0.05, colour),
                )

    def _team(self, index: int, track: Track, T_map_base: Array) -> Drawing:
        """A line halfway to each teammate: two robots that have each other make a whole one."""
        start, points = T_map_base[:3, 3], []
        for teammate in self._teammates(track):
            if teammate.T_map_base is not None:
                middle = (start + teammate.T_map_base[:3, 3]) / 2
                points += [shapes.point(xyz + TEAM_HEIGHT * UP) for xyz in (start, middle)]
        if points:
            yield "team", index, shapes.segments(points, track.colour)

    def _teammates(self, track: Track) -> list[Track]:
        sources = status.sources if (status := track.status) else ()
        fused = {s.name for s in sources if s.kind == "teammate" and s.last_reason == Reason.FUSED}
        return [self._by_records[topic] for topic in sorted(fused & self._by_records.keys())]

    def _place_of(self, marker_id: int) -> Array | None:
        if (marker := self._fleet.markers.get(marker_id)) is None:
            return None
        T_map_parent = self._tracks[marker.robot].T_map_base if marker.robot else np.eye(4)
        return None if T_map_parent is None else (T_map_parent @ marker.T_parent_marker)[:3, 3]


def _label(track: Track, teammates: Sequence[Track]) -> str:
    lines = [track.robot.name]
    if track.silent:
        lines.append("silent")
    elif status := track.status:
        lines += [role.name.lower() for role in Role if role and role == status.role]
        lines += [mode.name.lower() for mode in Mode if mode == status.mode != Mode.TRACKING]
        if teammates:
            lines.append("+" + ",".join(teammate.robot.name for teammate in teammates))
    return "\n".join(lines)


def main() -> int:
    """Run the visualizer."""
    return run(Visualizer)
