"""RViz's first view of a site. The launch file aims RViz by it, and the visualizer sizes by it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed

__all__ = [
    "EDGES",
    "FLOOR_FRAME",
    "FRAME",
    "View",
    "aimed_config",
    "first_view",
    "fixed_place",
    "landmarks",
    "parse_area",
]

FRAME = "lie_ekf/view"
"""RViz's camera is tied to this TF frame, which is the only way for a node to move it."""
FLOOR_FRAME = "lie_ekf/floor"
"""And its grid to this one."""
FARTHEST = 1e9  # m, beyond which RViz's 32-bit arithmetic overflows
OUTDOORS = 25.0  # m to each side of a robot with GNSS, whose way is not known

# The picture is 1000 by 800 pixels in the window of fleet.rviz, and 45 degrees high.
_FOCAL_PX = 400 / math.tan(math.pi / 8)
EDGES = (490, 385)
"""Pixels from the middle to its side and its top, less a small border."""
# Where the site goes, in pixels from the middle. Above it is room for labels and for trouble.
_SIDE, _BOTTOM, _TOP = 465.0, -370.0, 220.0
_PITCH = 1.0
_LEAST, _MARGIN = 1.6, 0.3  # m of floor: to each side of the middle, and beyond what is known
_TALLEST = 10.0  # m: landmarks all higher than this are on another floor than z = 0


@dataclass(frozen=True, eq=False)
class View:
    """An orbiting camera, `distance` from its `focus` on the floor."""

    focus: Array
    distance: float
    yaw: float

    @property
    def pixel(self) -> float:
        """The metres that one pixel covers at the focus."""
        return self.distance / _FOCAL_PX

    @property
    def cell(self) -> float:
        """The side of the grid's squares: 1, 2 or 5 times a power of ten."""
        least = 50 * self.pixel
        power = 10.0 ** math.floor(math.log10(least))
        return next(step * power for step in (1, 2, 5, 10) if step * power >= least)

    def project(self, xyz: Array) -> tuple[float, float, float]:
        """Pixels right of the middle and above it, and the depth in metres."""
        right, up, depth = (_axes(self.yaw) @ (xyz - self.focus)).tolist()
        depth = max(depth + self.distance, self.pixel)
        return right * _FOCAL_PX / depth, up * _FOCAL_PX / depth, depth

    def place(self, x: float, y: float, depth: float) -> Array:
        """The inverse of `project`."""
        ray = np.array([x * depth / _FOCAL_PX, y * depth / _FOCAL_PX, depth - self.distance])
        return np.asarray(self.focus + ray @ _axes(self.yaw))

    def pixel_at(self, xyz: Array) -> float:
        """The metres that one pixel covers there, within reason where that is out of sight."""
        return self.pixel * min(max(self.project(xyz)[2] / self.distance, 0.5), 2.0)

    def shows(self, xyz: Array) -> bool:
        """Whether it is in the picture."""
        x, y, _ = self.project(xyz)
        return abs(x) < EDGES[0] and abs(y) < EDGES[1]

    @property
    def camera(self) -> Array:
        """Its place."""
        return self.place(0, 0, 0)

    def around(self, places: Array, floor: float) -> View:
        """The view of these places from the same direction, and from no nearer."""
        view = _fitted(places, floor, self.yaw)
        return replace(view, distance=max(view.distance, self.distance))


def parse_area(text: str) -> Array:
    """Places written as "x,y;x,y" or with heights, as rows of three."""
    try:
        rows = [[float(word) for word in place.split(",")] for place in text.split(";") if text]
        if all(len(row) in (2, 3) and all(abs(v) < FARTHEST for v in row) for row in rows):
            return np.reshape([[*row, 0.0][:3] for row in rows], (-1, 3))
    except ValueError:
        pass
    raise InputError(f"area must be places in metres, as '0,0;120,80', not '{text}'")


def fixed_place(robot: Robot) -> Array | None:
    """Where a fixed camera or radio is; None for a robot that moves."""
    if robot.T_map_initial is None or not is_fixed(robot):
        return None
    mounts = [c.T_base_sensor for c in robot.cameras if c.T_base_sensor is not None]
    return np.asarray(robot.T_map_initial @ (mounts[0] if mounts else np.eye(4)))[:3, 3]


def landmarks(fleet: Fleet) -> Array:
    """Every place that the fleet file gives in the world, as rows."""
    places = [m.T_parent_marker[:3, 3] for m in fleet.markers.values() if m.robot is None]
    places += [np.array(anchor.xyz) for anchor in fleet.anchors.values() if anchor.robot is None]
    for robot in fleet.robots.values():
        if robot.T_map_initial is not None:
            fixed = fixed_place(robot)
            places.append(robot.T_map_initial[:3, 3] if fixed is None else fixed)
    return np.reshape(places, (-1, 3))


def first_view(fleet: Fleet, area: Array) -> View:
    """The closest view of the landmarks, the places of `area`, and the floor under them all."""
    places = np.vstack((landmarks(fleet), area))
    outdoors = any(s.enabled for robot in fleet.robots.values() for s in robot.gnss_sources)
    least = OUTDOORS if outdoors and not len(area) else _LEAST
    if not len(places):
        places = np.zeros((1, 3))
    places = np.vstack((places, _in_front(fleet)))
    low, high = places.min(axis=0), places.max(axis=0)
    floor = 0.0 if 0 <= low[2] < _TALLEST else low[2]
    middle, half = (low + high)[:2] / 2, np.maximum((high - low)[:2] / 2 + _MARGIN, least)
    corners = [(*(middle + half * (i, j)), floor) for i in (-1, 1) for j in (-1, 1)]
    # x points right, as on a map, unless the site is a corridor along y.
    yaw = math.pi if half[1] > 2 * half[0] else 1.5 * math.pi
    return _fitted(np.vstack((places, corners)), floor, yaw)


def aimed_config(template: str, view: View) -> str:
    """An RViz configuration with its camera, and its grid, set to the view."""

    def vector(xyz: Array) -> dict[str, float]:
        return dict(zip("XYZ", xyz.tolist(), strict=True))

    config: dict[str, Any] = yaml.safe_load(template)
    manager = config["Visualization Manager"]
    manager["Views"]["Current"] |= {
        "Target Frame": FRAME,
        "Focal Point": vector(view.focus),
        "Distance": view.distance,
        "Yaw": view.yaw,
        "Pitch": _PITCH,
        "Near Clip Distance": view.distance / 500,
    }
    centre = np.append(np.round(view.focus[:2] / view.cell) * view.cell, view.focus[2])
    for display in manager["Displays"]:
        if display["Class"].endswith("/Grid"):
            display["Name"] = f"Floor ({view.cell:g} m)"
            display |= {
                "Reference Frame": FLOOR_FRAME,
                "Offset": vector(centre),
                "Cell Size": view.cell,
            }
    return str(yaml.safe_dump(config, sort_keys=False))


def _in_front(fleet: Fleet) -> Array:
    """The place that the markers face: one wall's robots are out in the room. Or no rows."""
    poses = np.array([m.T_parent_marker for m in fleet.markers.values() if m.robot is None])
    if not len(poses):
        return np.zeros((0, 3))
    places, facing = poses[:, :3, 3], poses[:, :3, 2].mean(axis=0) * (1, 1, 0)
    reach = 1.5 * max(np.ptp(places, axis=0).max(), _LEAST)
    return np.array([places.mean(axis=0) + reach * facing])


def _axes(yaw: float) -> Array:
    """The camera's right, up and forward, as rows."""
    cos, sin, level, steep = math.cos(yaw), math.sin(yaw), math.cos(_PITCH), math.sin(_PITCH)
    return np.array(
        [[-sin, cos, 0], [-cos * steep, -sin * steep, level], [-cos * level, -sin * level, -steep]]
    )


def _fitted(places: Array, floor: float, yaw: float) -> View:
    """Each edge of the picture is a plane through the camera, which is pushed up to the places."""
    axes = _axes(yaw)
    right, up, forward = axes @ places.T
    edges = []
    for along, low_px, high_px in ((right, -_SIDE, _SIDE), (up, _BOTTOM, _TOP)):
        low, high = low_px / _FOCAL_PX, high_px / _FOCAL_PX
        edges.append((low, high, (along - low * forward).min(), (along - high * forward).max()))
    depth = min((first - last) / (high - low) for low, high, first, last in edges)
    across = [(first + last + (low + high) * depth) / 2 for low, high, first, last in edges]
    camera = np.array([*across, depth]) @ axes
    distance = float((camera[2] - floor) / math.sin(_PITCH))
    return View(camera + distance * axes[2], distance, yaw)
