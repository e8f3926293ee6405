"""What the survey measures besides the trajectories, as one vector of changes to the fleet file.

A part turns about its own centre by a rotation vector in its parent's axes, as tolerances do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera, Marker, Robot
from lie_ekf_tools.drive.rotations import exp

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


@dataclass(eq=False)
class Place:
    """Where a marker hangs, with its prior. An id has two if it was moved, or printed twice.

    `taped` says whether the prior's position is the fleet file's.
    """

    id: int
    size: float
    robot: str | None
    T_nominal: Array
    sigma: Array
    taped: bool

    @classmethod
    def written(cls, number: int, marker: Marker) -> Place:
        sigma = np.r_[marker.tolerances.angle, marker.tolerances.position]
        return cls(number, marker.size, marker.robot, marker.T_parent_marker, sigma, True)

    @classmethod
    def free(cls, number: int, size: float, robot: str | None, T_guess: Array) -> Place:
        sigma = np.array(_FREE if robot is None else _FREE_ON_ROBOT)
        return cls(number, size, robot, T_guess, sigma, False)


@dataclass(eq=False)
class MountedCamera:
    """A camera of a robot, with its mount and focal length wherever they came from."""

    robot: str
    settings: Camera
    T_nominal: Array
    focal_px: float

    @property
    def sigma(self) -> Array:
        given = self.settings.tolerances
        return np.r_[
            given.angle, given.position, given.delay, given.range_scale, given.focal_length
        ]


class Parameters:
    """`values` holds the robots' columns, then the cameras', then the places'.

    Scales are shares: of a correction for the gyro and the wheels, of an error for a camera.
    """

    def __init__(self, robots: list[Robot], cameras: list[MountedCamera]) -> None:
        self.robots, self.cameras = [robot.name for robot in robots], cameras
        self.places: list[Place] = []
        self._first_camera = ROBOT_WIDTH * len(robots)
        self._first_place = self._first_camera + CAMERA_WIDTH * len(cameras)
        self._of_sensors = np.concatenate([*map(_sigma, robots), *(c.sigma for c in cameras)])
        self.values = np.zeros(self._first_place)

    @property
    def sigma(self) -> Array:
        """Of the priors, whose mean is zero."""
        return np.maximum(
            np.concatenate([self._of_sensors, *(p.sigma for p in self.places)]), EXACT
        )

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
        return self.values[self._first_camera : self._first_place].reshape(-1, CAMERA_WIDTH)

    @property
    def place_values(self) -> Array:
        return self.values[self._first_place :].reshape(-1, MARKER_WIDTH)

    @property
    def T_base_camera(self) -> Array:
        return changed(np.array([c.T_nominal for c in self.cameras]), self.camera_values)

    @property
    def T_parent_marker(self) -> Array:
        return changed(np.array([p.T_nominal for p in self.places]), self.place_values)


def changed(T_nominal: Array, values: Array) -> Array:
    T = T_nominal.copy()
    T[..., :3, :3] = exp(values[..., ANGLE]) @ T[..., :3, :3]
    T[..., :3, 3] += values[..., POSITION]
    return T


def _sigma(robot: Robot) -> Array:
    imu, wheels = robot.imu.tolerances, robot.odometry.tolerances
    return np.r_[imu.angle, imu.gyro_scale, wheels.scale, wheels.pivot, wheels.pivot, wheels.angle]
