"""What the survey measures besides the trajectories, as one vector of changes to the fleet file.

A part turns about its own centre by a rotation vector in its parent's axes, as tolerances do.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera, Marker, Robot
from lie_ekf_core.settings.robot import Anchor
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_tools.drive.rotations import exp, transforms

# Within a marker's six columns, a camera's nine and a robot's eight.
ANGLE, POSITION = slice(0, 3), slice(3, 6)
DELAY, RANGE, FOCAL = slice(6, 7), slice(7, 8), slice(8, 9)
GYRO_SCALE, WHEEL_SCALE, PIVOT, WHEEL_ANGLE = slice(3, 4), slice(4, 5), slice(5, 7), slice(7, 8)
MARKER_WIDTH, CAMERA_WIDTH, ROBOT_WIDTH = 6, 9, 8

EXACT = 1e-7
"""Stands in for a tolerance of zero."""

# The priors of a marker with no place. The first layout puts all bases at one height, and nothing
# but this says so for a robot that sees only other robots.
_FREE = (0.5, 0.5, 0.5, 10.0, 10.0, 10.0)
_FREE_ON_ROBOT = (0.2, 0.2, 0.2, 0.2, 0.2, 0.05)
# Ranges from a floor tell little of an anchor's height. It is taken to be so far (m) up.
ANCHOR_HEIGHT = 1.0
_FREE_ANCHOR, _TAPED_ANCHOR = (0.0, 0.0, 0.0, 100.0, 100.0, 1.0), (0.0, 0.0, 0.0, 0.05, 0.05, 0.05)
# As in the filter, wheels that stand in for a gyro are so many times less sure of a turn.
_TRACK = 4.0


@dataclass(eq=False)
class Place:
    """Where a marker hangs, with its prior. An id has two if it was moved, or printed twice.

    `taped` says whether the prior's position is the fleet file's. An `anchor` has a name, and
    no id or size; its source has it at `p_read`.
    """

    id: int
    size: float
    robot: str | None
    T_nominal: Array
    sigma: Array
    taped: bool
    anchor: str = ""
    p_read: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def written(cls, number: int, marker: Marker) -> Place:
        sigma = np.r_[marker.tolerances.angle, marker.tolerances.position]
        return cls(number, marker.size, marker.robot, marker.T_parent_marker, sigma, True)

    @classmethod
    def free(cls, number: int, size: float, robot: str | None, T_guess: Array) -> Place:
        sigma = np.array(_FREE if robot is None else _FREE_ON_ROBOT)
        return cls(number, size, robot, T_guess, sigma, False)

    @classmethod
    def of_anchor(cls, name: str, anchor: Anchor | None) -> Place:
        xyz = anchor.xyz if anchor else cls.p_read
        T = transforms(np.eye(3), np.array(xyz))
        return cls(-1, 0.0, None, T, np.array(_TAPED_ANCHOR), anchor is not None, name, xyz)


@dataclass(eq=False)
class MountedCamera:
    """A camera, with its mount and focal length wherever they came from.

    `T_nominal` is its prior: on its robot or, if it `is_fixed`, in the world. There it is `free`
    unless the fleet file has its pose about right.
    """

    robot: Robot
    settings: Camera
    T_mount: Array
    T_nominal: Array
    focal_px: float
    free: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether nothing tells of its robot's motion."""
        robot = self.robot
        others = (
            s for kind, s in sources_of(robot) if not (kind.intermittent or kind.kind == "range")
        )
        return not any(sensor.enabled for sensor in (robot.imu, robot.odometry, *others))

    @property
    def T_written(self) -> Array | None:
        """A fixed camera's pose by the fleet file."""
        return None if self.robot.T_map_initial is None else self.robot.T_map_initial @ self.T_mount

    @property
    def sigma(self) -> Array:
        given, robot = self.settings.tolerances, self.robot
        pose = np.r_[given.angle, given.position]
        if self.is_fixed:
            of_base = np.repeat([robot.initial_angle_sigma, robot.initial_position_sigma], 3)
            pose = np.array(_FREE) if self.free else np.hypot(pose, of_base)
        return np.r_[pose, given.delay, given.range_scale, given.focal_length]


class Parameters:
    """`values` holds the robots' columns, then the cameras', the sources' blocks and the places'.

    Scales are shares: of a correction for the gyro and the wheels, of an error for a camera.
    """

    def __init__(self, robots: list[Robot], cameras: list[MountedCamera]) -> None:
        self.robots, self.cameras = [robot.name for robot in robots], cameras
        self.places: list[Place] = []
        self._first_camera = ROBOT_WIDTH * len(robots)
        self.first_block = self._first_place = self._first_camera + CAMERA_WIDTH * len(cameras)
        self._of_robots, self._of_blocks = np.concatenate([*map(_sigma, robots)]), np.zeros(0)
        self._blocks: dict[Hashable, Array] = {}
        self.values = np.zeros(self._first_place)

    @property
    def sigma(self) -> Array:
        """Of the priors, whose mean is zero."""
        cameras, places = ([each.sigma for each in kind] for kind in (self.cameras, self.places))
        return np.maximum(
            np.concatenate([self._of_robots, *cameras, self._of_blocks, *places]), EXACT
        )

    def of_block(self, name: Hashable, sigma: Array) -> Array:
        """A source's block, which is added when it is first named."""
        if name not in self._blocks:
            self._blocks[name] = self._first_place + np.arange(len(sigma))
            self.values = np.insert(self.values, self._first_place, np.zeros(len(sigma)))
            self._of_blocks = np.r_[self._of_blocks, sigma]
            self._first_place += len(sigma)
        return self._blocks[name]

    def add(self, place: Place) -> int:
        self.places.append(place)
        self.values = np.r_[self.values, np.zeros(MARKER_WIDTH)]
        return len(self.places) - 1

    def remove_last(self) -> None:
        self.places.pop()
        self.values = self.values[:-MARKER_WIDTH]

    def release(self, index: int, T_parent_marker: Array) -> None:
        """Put a place somewhere, and forget where the fleet file has it."""
        old = self.places[index]
        self.places[index] = Place.free(old.id, old.size, old.robot, T_parent_marker.copy())
        self.values[self.of_place(index)] = 0
        if old.anchor:
            sigma = np.array(_FREE_ANCHOR)
            self.places[index] = replace(old, T_nominal=T_parent_marker, sigma=sigma, taped=False)
        if old.robot is not None:  # Its prior is about the robot's centre, not about a rough guess.
            self.values[self.of_place(index)[POSITION][:2]] = T_parent_marker[:2, 3]
            self.places[index].T_nominal[:2, 3] = 0

    def turn(self, index: int, R_parent_marker: Array) -> None:
        """The same for its orientation alone."""
        place = self.places[index]
        place.T_nominal = place.T_nominal.copy()
        place.T_nominal[:3, :3] = R_parent_marker
        place.sigma[ANGLE] = (_FREE if place.robot is None else _FREE_ON_ROBOT)[ANGLE]
        self.values[self.of_place(index)[ANGLE]] = 0

    def of_robot(self, name: str) -> Array:
        return ROBOT_WIDTH * self.robots.index(name) + np.arange(ROBOT_WIDTH)

    def of_camera(self, index: int | Array) -> Array:
        return np.add.outer(self._first_camera + CAMERA_WIDTH * index, np.arange(CAMERA_WIDTH))

    def of_place(self, index: int | Array) -> Array:
        return np.add.outer(self._first_place + MARKER_WIDTH * index, np.arange(MARKER_WIDTH))

    @property
    def camera_values(self) -> Array:
        return self.values[self._first_camera : self.first_block].reshape(-1, CAMERA_WIDTH)

    @property
    def place_values(self) -> Array:
        return self.values[self._first_place :].reshape(-1, MARKER_WIDTH)

    @property
    def T_base_camera(self) -> Array:
        return changed(
            np.reshape([c.T_nominal for c in self.cameras], (-1, 4, 4)), self.camera_values
        )

    @property
    def T_parent_marker(self) -> Array:
        return changed(
            np.reshape([p.T_nominal for p in self.places], (-1, 4, 4)), self.place_values
        )

    @property
    def anchor_shifts(self) -> Array:
        """How far each place is from where a source has it."""
        p_read = np.reshape([place.p_read for place in self.places], (-1, 3))
        return np.asarray(self.T_parent_marker[:, :3, 3] - p_read)


def changed(T_nominal: Array, values: Array) -> Array:
    T = T_nominal.copy()
    T[..., :3, :3] = exp(values[..., ANGLE]) @ T[..., :3, :3]
    T[..., :3, 3] += values[..., POSITION]
    return T


def _sigma(robot: Robot) -> Array:
    imu, wheels = robot.imu.tolerances, robot.odometry.tolerances
    turning = imu.gyro_scale if robot.imu.enabled else _TRACK * wheels.scale
    return np.r_[imu.angle, turning, wheels.scale, wheels.pivot, wheels.pivot, wheels.angle]
