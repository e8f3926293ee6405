"""Where the robots, their cameras and the markers stand, and the fleet file that says so."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.settings.robot import Vector3
from lie_ekf_tools.simulator.built import Builder, Built
from lie_ekf_tools.simulator.motion import Motion, Standing, Track
from lie_ekf_tools.simulator.scenario import Scenario

FOCAL_PX = 475.0
DATUM = {"latitude": 45.385, "longitude": -75.696, "altitude": 60.0}
DECLINATION = -0.21
ANTENNA = (0.1, 0.0, 0.2)  # on the base, of a receiver, a radio or a beacon
TOWER = "tower"
_TOP_IDS, _TOP_MARKER_SIZE = 201, 0.2
_ANCHOR_DISTANCE, _ANCHOR_HEIGHTS = 2.0, (2.4, 0.5)  # beyond the track; in turns
_CEILING = 3.0
_CEILING_SPACING = 1.8  # a camera at floor level then always has a whole marker in view
_NO_VIEW = 2.2  # m that a floor must rise for a ceiling marker to fill the image
_WALL_DISTANCE, _WALL_MARKER_HEIGHT = 0.8, 0.3  # from the track, and from the floor
_BACK_IDS, _FRONT_IDS = 101, 301
_FIXED_IDS, _MORE_FIXED_IDS = range(25, 100), 500  # passing over the robots' ids
_QUARTER = math.pi / 2


@dataclass(frozen=True)
class Placement:
    """As in URDF."""

    xyz: Vector3
    rpy: Vector3

    @property
    def T(self) -> Array:
        T = np.eye(4)
        T[:3, :3], T[:3, 3] = Rotation.from_euler("xyz", self.rpy).as_matrix(), self.xyz
        return T

    def keys(self, origin: tuple[float, float] = (0.0, 0.0)) -> dict[str, list[float]]:
        xyz = np.add(self.xyz, (*origin, 0.0))
        return {"xyz": (xyz.round(9) + 0.0).tolist(), "rpy": (np.round(self.rpy, 9) + 0.0).tolist()}


@dataclass(frozen=True)
class PlacedMarker:
    size: float
    placement: Placement
    robot: str | None = None


@dataclass(frozen=True)
class PlacedCamera:
    """It can see `targets` alone: the others are taken to be hidden behind them."""

    robot: str
    name: str
    placement: Placement
    marker_size: float
    targets: tuple[int, ...]

    @property
    def topic(self) -> str:
        return f"/{self.robot}/{self.name}/aruco_markers"

    @property
    def frame(self) -> str:
        return f"{self.robot}/{self.name}_optical_frame"


class Site:
    """A scenario's geometry, in a frame whose origin is where limo1 starts.

    `imu`, `markers` and `cameras` are as the fleet file says; `built` has their errors.
    """

    def __init__(self, scenario: Scenario, seed: int = 1) -> None:
        self.scenario = scenario
        self.imu = Placement(scenario.imu_xyz, scenario.imu_rpy)
        track = Track(scenario, seed)
        slots = dict(zip(scenario.names, _slots(scenario, track), strict=True))
        # Cameras are aimed by these, so that the flaws of a seed don't show in the fleet file.
        self._planned = {name: Motion(scenario, track, name, *slots[name]) for name in slots}
        hung = _ceiling(scenario, track)
        ids = itertools.chain(_FIXED_IDS, itertools.count(_MORE_FIXED_IDS))
        self.markers = dict(zip(ids, hung + _walls(scenario, track), strict=False))
        ceiling, walls = tuple(self.markers)[: len(hung)], tuple(self.markers)[len(hung) :]
        back = Placement((-0.16, 0.0, 0.11), (_QUARTER, 0.0, -_QUARTER))
        front = Placement((0.16, 0.0, 0.11), (_QUARTER, 0.0, _QUARTER))
        for index, name in enumerate(scenario.names):
            self.markers[_BACK_IDS + index] = PlacedMarker(scenario.robot_marker_size, back, name)
            if scenario.formation == "mutual":
                marker = PlacedMarker(scenario.robot_marker_size, front, name)
                self.markers[_FRONT_IDS + index] = marker
        self.cameras = {name: self._cameras(name, ceiling, walls) for name in scenario.names}
        self.anchors, self._room = _anchors(scenario, track), np.empty((0, 2))
        if scenario.room is not None:
            entry, way_out = (share * track.length for share in scenario.room)
            self._room = track.curve(np.arange(entry, way_out, 0.1))
        if scenario.tower:
            self._add_tower(track)

        self.builder = builder = Builder(scenario.flaws, seed)
        self.built = Built(
            {i: builder.marker(i, marker.robot is not None) for i, marker in self.markers.items()},
            {
                name: builder.robot(name, (c.topic for c in its))
                for name, its in self.cameras.items()
            },
        )
        self.motions = {
            name: Motion(scenario, track, name, *slots[name], pivot=self.built.robots[name].pivot)
            for name in slots
        }
        if scenario.tower:
            self.motions[TOWER] = Standing()

    def is_indoors(self, xyz: Array) -> Array:
        """Whether each place is within half a metre of the room's stretch of the track."""
        away = np.linalg.norm(xyz[:, None, :2] - self._room, axis=2)
        return np.asarray(away.min(axis=1, initial=math.inf) < 0.5)

    def description(self, mounts: bool) -> dict[str, Any]:
        """The fleet file's content; without `mounts`, those come from /tf_static."""
        plan = self.scenario
        noises = ("gyro_noise", "accel_noise", "gyro_bias_walk", "accel_bias_walk")
        anchors: dict[str, Any] = {
            name: {"xyz": np.add(xyz, (*plan.origin, 0.0)).round(3).tolist()}
            for name, xyz in self.anchors.items()
        }
        anchors |= {name: {"robot": name, "xyz": list(ANTENNA)} for name in plan.radios}
        return {
            "version": 1,
            "world_frame": "map",
            "gravity": plan.gravity,
            **({} if plan.flaws else {"tolerances": "exact"}),
            "markers": {
                marker_id: {"size": marker.size, "robot": marker.robot, **marker.placement.keys()}
                if marker.robot
                else {"size": marker.size, **marker.placement.keys(plan.origin)}
                for marker_id, marker in self.markers.items()
            },
            # A scenario may have no noise; a filter may not.
            "defaults": {
                "imu": {key: max(getattr(plan, key), 1e-6) for key in noises},
                "odometry": {"sigma": [max(plan.wheel_sigma, 1e-4)] * 3},
            },
            **({"datum": DATUM} if plan.gnss else {}),
            **({"anchors": anchors} if anchors else {}),
            "robots": {name: self._describe_robot(name, mounts) for name in self.cameras},
        }

    def _describe_robot(self, name: str, mounts: bool) -> dict[str, Any]:
        plan = self.scenario
        if name in plan.foreign:
            return {"pose_topic": f"/{name}/pose"}
        robot: dict[str, Any] = {"imu": {"mount": self.imu.keys()}} if mounts else {}
        robot["cameras"] = [
            {
                "topic": camera.topic,
                "detector_marker_size": camera.marker_size,
                "focal_px": FOCAL_PX,
                "corner_sigma_px": max(plan.corner_sigma_px, 0.01),
                **({"mount": camera.placement.keys()} if mounts and not plan.pan else {}),
            }
            for camera in self.cameras[name]
        ]
        antenna = {"mount": {"xyz": list(ANTENNA)}}
        for robots, key, entry in (
            (plan.gnss, "gnss_sources", {"topic": "fix", **(antenna if mounts else {})}),
            (plan.compasses, "heading_sources", {"topic": "compass", "declination": DECLINATION}),
            (plan.radios, "range_sources", {"topic": "ranges"}),
            (plan.beacons, "pose_sources", {"topic": "beacon", **antenna}),
        ):
            if name in robots and (key != "range_sources" or self.anchors or name != robots[-1]):
                robot[key] = [entry]
        if name == TOWER:
            robot |= {"imu": {"enabled": False}, "odometry": {"enabled": False}}
            exact = {"position_sigma": 1e-3, "angle_sigma": 1e-3}  # Its camera's mount is flawed.
            robot["initial_pose"] = {"xyz": [*plan.origin, 0.0], **exact}
            robot["cameras"][0]["mount"] = self.cameras[name][0].placement.keys()  # for RViz too
        elif plan.start_known:
            T = self.motions[name].poses(np.zeros(1))[0]
            start = Placement(T[:3, 3], Rotation.from_matrix(T[:3, :3]).as_euler("xyz"))
            robot["initial_pose"] = start.keys(plan.origin)
        return robot

    def _add_tower(self, track: Track) -> None:
        top, ids = Placement((0.0, 0.0, 0.12), (0.0, 0.0, 0.0)), []
        for index, name in enumerate(self.scenario.names):
            ids.append(_TOP_IDS + index)
            self.markers[ids[-1]] = PlacedMarker(_TOP_MARKER_SIZE, top, name)
        x, y = track.centre.round(3).tolist()
        down = Placement((x, y, _CEILING), (math.pi, 0.0, 0.0))
        self.cameras[TOWER] = [PlacedCamera(TOWER, "down", down, _TOP_MARKER_SIZE, tuple(ids))]

    def _cameras(
        self, robot: str, ceiling: tuple[int, ...], walls: tuple[int, ...]
    ) -> list[PlacedCamera]:
        plan, index = self.scenario, self.scenario.names.index(robot)
        if robot in plan.foreign:
            return []
        cameras = []
        if robot in plan.leaders:
            up = Placement((0.0, 0.0, 0.12), (0.0, 0.0, -_QUARTER))
            cameras.append(PlacedCamera(robot, "up", up, plan.ceiling_marker_size, ceiling))
        if not plan.front_cameras:
            return cameras
        if plan.formation == "diamond":
            ahead: tuple[int, ...] = ((), (0,), (0,), (1, 2))[index]
        else:
            ahead = ((index - 1) % plan.robots,) if index or plan.formation == "ring" else ()
        backs = [_BACK_IDS + i for i in ahead]
        if walls:
            level = Placement((0.084, 0.0, 0.03), (-_QUARTER, 0.0, -_QUARTER))
            cameras.append(
                PlacedCamera(robot, "front", level, plan.wall_marker_size, (*walls, *backs))
            )
        elif backs:
            cameras.append(self._aimed(robot, "front", 0.084, backs))
        if plan.formation == "mutual" and index + 1 < plan.robots:
            cameras.append(self._aimed(robot, "rear", -0.084, [_FRONT_IDS + index + 1]))
        return cameras

    def _aimed(self, robot: str, name: str, x: float, targets: list[int]) -> PlacedCamera:
        """A level camera, turned to where its targets are on average when it follows the track."""
        t = np.linspace(0, 60, 30)
        T_base_site = np.linalg.inv(self._planned[robot].poses(t))
        seen = [
            T_base_site @ self._planned[str(marker.robot)].poses(t) @ marker.placement.T
            for marker in map(self.markers.__getitem__, targets)
        ]
        ahead, left = np.mean(seen, axis=(0, 1))[:2, 3]
        yaw = round(math.atan2(left, ahead - x), 1)
        if self.scenario.path == "wander":  # it bends both ways
            yaw = 0.0 if x > 0 else math.pi
        placement = Placement((x, 0.0, 0.03), (-_QUARTER, 0.0, yaw - _QUARTER))
        return PlacedCamera(robot, name, placement, self.scenario.robot_marker_size, tuple(targets))


def _slots(scenario: Scenario, track: Track) -> list[tuple[float, float]]:
    """How far behind limo1 each robot drives, and how far to the left."""
    gap = track.length / scenario.robots if scenario.formation == "ring" else scenario.spacing
    if scenario.formation == "diamond":
        return [(0.0, 0.0), (gap, 0.17), (gap, -0.17), (2 * gap, 0.0)]
    return [(index * gap, 0.0) for index in range(scenario.robots)]


def _ceiling(scenario: Scenario, track: Track) -> list[PlacedMarker]:
    count = scenario.ceiling_markers
    if count is None:
        small = scenario.path == "circle" and track.length <= math.tau
        # From a lifted floor, the camera sees less of the ceiling.
        rise = sum(max(f.amount, 0) for f in scenario.faults if f.kind == "lift")
        spacing = _CEILING_SPACING * max(1 - rise / _NO_VIEW, 0.3)
        count = 1 if small and not rise else math.ceil(track.length / spacing)
    along = np.linspace(0, track.length, count, endpoint=False)
    if scenario.room is not None:
        start, end = np.multiply(scenario.room, track.length)
        along = along[(start <= along) & (along <= end)]
    places = [track.centre] if count == 1 else track.curve(along)
    return [
        PlacedMarker(
            scenario.ceiling_marker_size,
            Placement((round(x, 3), round(y, 3), _CEILING), (math.pi, 0.0, round(0.4 + k % 3, 1))),
        )
        for k, (x, y) in enumerate(places)
    ]


def _anchors(scenario: Scenario, track: Track) -> dict[str, Array]:
    reach = (track.bounds[1] - track.bounds[0]) / 2 + _ANCHOR_DISTANCE
    angles = 0.5 + np.linspace(0, math.tau, scenario.anchors, endpoint=False)
    return {
        f"a{k}": np.append(
            track.centre + reach * (math.cos(a), math.sin(a)), _ANCHOR_HEIGHTS[k % 2]
        ).round(3)
        for k, a in enumerate(angles)
    }


def _walls(scenario: Scenario, track: Track) -> list[PlacedMarker]:
    """Upright and facing inward, spread evenly over each wall of a rectangle around the track."""
    if scenario.wall_spacing is None:
        return []
    (x0, y0), (x1, y1) = track.bounds[0] - _WALL_DISTANCE, track.bounds[1] + _WALL_DISTANCE
    corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)])
    markers = []
    for side, wall in enumerate(np.diff(corners, axis=0)):
        count = max(1, round(math.hypot(*wall) / scenario.wall_spacing))
        rpy = (_QUARTER, 0.0, math.remainder((side + 2) * _QUARTER, math.tau))
        for k in range(count):
            x, y = (corners[side] + (k + 0.5) / count * wall).round(3)
            placement = Placement((x, y, _WALL_MARKER_HEIGHT), rpy)
            markers.append(PlacedMarker(scenario.wall_marker_size, placement))
    return markers
