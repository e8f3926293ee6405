"""The first state: tilt from gravity, and a pose that is given or merely a local origin."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.localizer.frontend.imu import ImuReading
from lie_ekf_core.localizer.frontend.wheels import WheelReading
from lie_ekf_core.models import state
from lie_ekf_core.results import Estimate
from lie_ekf_core.settings.robot import STANDARD_GRAVITY, carriers
from lie_ekf_core.sources.camera.source import CameraSource
from lie_ekf_core.sources.checks import Refusal, checked_covariance, is_rigid
from lie_ekf_core.sources.ranges import Ranges
from lie_ekf_core.sources.registry import sources_of

# A floor is about level, which is better known than a cheap accelerometer's bias. Only a
# tilt (rad) too steep for any bias is taken from gravity.
LEVEL_SIGMA, STEEP, SLOPE_SIGMA = 0.035, 0.2, 0.1
SPEED_SIGMA = 1.0
# Seconds of the IMU that give the tilt, and how long the wheels wait for them.
LEVELLING, IMU_PATIENCE = 0.2, 2.0
# For a pose that a user gives without variances (m, rad), and for the base's unknown height.
GIVEN_SIGMA, HEIGHT_SIGMA = 0.05, 0.15
# A slower twist (m/s and rad/s together) may be noise, and a longer step (s) a stray stamp.
_UNDER_WAY, _LONGEST_PERIOD = 0.05, 0.2
# The sigma (rad) of a heading that a compass has yet to give.
_ANY_HEADING = 2.0
# Wheels of unequal size veer by about so much (rad/m). With no IMU, that is the gyro's bias.
_VEERING = 0.003
_LEVEL = (0.0, 0.0, STANDARD_GRAVITY)


def can_be_located(fleet: Fleet, robot: Robot) -> bool:
    """Whether it should wait for its pose in the world. If not, it starts at the origin.

    One that is only seen waits too, unless nothing ties the fleet to the world.
    """
    if any(kind.absolute and sensor.enabled for kind, sensor in sources_of(robot)):
        return True
    others = [other for other in fleet.robots.values() if other.name != robot.name]
    tied = None in carriers(fleet) or any(
        other.T_map_initial is not None or _needs_no_landmark(other) for other in others
    )
    return tied and any(
        sensor.enabled and kind.shared and robot.name in kind.robots_seen(sensor, fleet)
        for other in others
        for kind, sensor in sources_of(other)
    )


def has_fixed_reference(fleet: Fleet) -> bool:
    """Whether anything but their starts ties its robots to the world."""
    robots = fleet.robots.values()
    return None in carriers(fleet) or any(is_fixed(r) or _needs_no_landmark(r) for r in robots)


def _needs_no_landmark(robot: Robot) -> bool:
    return bool(robot.pose_topic) or any(
        kind.absolute and kind not in (CameraSource, Ranges) for kind, _ in sources_of(robot)
    )


def initial_state(
    robot: Robot, force: Sequence[float], T_body_base: Array, moved: Array
) -> tuple[Array, Array]:
    """Mean and covariance, at a local origin, or having `moved` from the initial pose."""
    outdoors = any(source.enabled for source in robot.gnss_sources) and robot.imu.enabled
    T_map_base, covariance = levelled_origin(force, robot.initial_position_sigma, outdoors)
    if robot.T_map_initial is not None:
        T_map_base = robot.T_map_initial @ SE3.exp(moved)
        given = (robot.initial_angle_sigma, robot.initial_position_sigma)
        covariance = np.diag(np.repeat(np.square(given), 3) + (moved / 10) ** 2)
    elif any(source.enabled for source in robot.heading_sources):
        covariance[:3, :3] += _ANY_HEADING**2 * np.outer(T_map_base[2, :3], T_map_base[2, :3])
    bias_sigma = robot.imu.gyro_bias_sigma if robot.imu.enabled else _VEERING
    sigmas = (0.0, 0.0, SPEED_SIGMA, bias_sigma, robot.imu.accel_bias_sigma)
    P, Ad = np.diag(np.repeat(np.square(sigmas), 3)), SE3.Ad(T_body_base)
    P[:6, :6] = Ad @ covariance @ Ad.T
    T_map_body = T_map_base @ SE3.inverse(T_body_base)
    return state.pack(T_map_body, np.zeros(3), np.zeros(3), np.zeros(3)), P


def levelled_origin(force: Sequence[float], sigma: float, outdoors: bool) -> tuple[Array, Array]:
    """The origin, level or as this specific force tilts it, and the pose's covariance."""
    x, y, z = force
    T, tilt_sigma = np.eye(4), SLOPE_SIGMA if outdoors else LEVEL_SIGMA
    if math.atan2(math.hypot(x, y), z) > STEEP:
        T = from_xyz_rpy((0, 0, 0), (math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), 0))
        tilt_sigma = SLOPE_SIGMA
    up = np.outer(T[2, :3], T[2, :3])
    P = sigma**2 * np.eye(6)
    P[:3, :3] += tilt_sigma**2 * (np.eye(3) - up)
    return T, P


class Warmup:
    """Waits for enough of the IMU to level the robot, or gives up on it.

    There is no need to wait if the specific force at rest is `known`.
    """

    def __init__(self, imu_expected: bool, known: Array | None = None) -> None:
        self._known = known
        self._patience = IMU_PATIENCE if imu_expected else 0.0
        self._force, self._count = np.zeros(3), 0
        self._first_imu = self._first_wheels = math.nan
        self._twists: list[Sequence[float]] = []
        self._driven, self._last = 0.0, math.inf

    def imu(self, reading: ImuReading) -> Array | None:
        """The mean specific force, once there is enough of it."""
        if self._known is not None:
            return self._known
        stamp, accel = reading.stamp, reading.accel
        if not self._first_imu <= stamp:
            self._first_imu = stamp
        self._force += accel if accel is not None and reading.has_gravity else _LEVEL
        self._count += 1
        return self._force / self._count if stamp - self._first_imu >= LEVELLING else None

    def wheels(self, reading: WheelReading) -> Array | None:
        """A level robot's specific force, once the wheels have spoken alone for long enough."""
        stamp = reading.stamp
        if not self._first_wheels <= stamp:
            self._first_wheels = stamp
        self._driven += min(max(stamp - self._last, 0.0), _LONGEST_PERIOD)
        self._last = stamp
        self._twists.append((0.0, 0.0, reading.turn, *reading.velocity))
        if self._known is not None:
            return (
                self._known
                if stamp - self._first_wheels >= min(self._patience, LEVELLING)
                else None
            )
        return np.array(_LEVEL) if stamp - self._first_wheels >= self._patience else None

    def displacement(self) -> Array:
        """How far the base has gone since the first sample, as a tangent."""
        twist = np.median(self._twists or np.zeros((1, 6)), axis=0)
        return twist * self._driven * (np.linalg.norm(twist) > _UNDER_WAY)


def given_pose(
    T_map_base: Array, covariance: Array | None, current: Estimate | None
) -> tuple[Array, Array]:
    """A user's pose, and its covariance in yaw, x, y, z. A zero variance means "not given"."""
    T = np.array(T_map_base, float)
    C = np.zeros((6, 6)) if covariance is None else np.array(covariance, float)
    if not is_rigid(T):
        raise InputError("the pose must be a finite, rigid 4x4 matrix")
    if C.size != 36:
        raise InputError("the covariance must be 6x6, in ROS order")
    C = C.reshape(6, 6)
    variances = [GIVEN_SIGMA**2] * 6
    if covariance is not None and C[2, 2] == 0:
        # RViz's arrow lies on the floor, and says nothing about height.
        variances[2] = HEIGHT_SIGMA**2
        if current is not None:
            T[2, 3], variances[2] = current.T_map_base[2, 3], current.covariance[2, 2]
    try:
        C = checked_covariance(C, variances)
    except Refusal as refusal:
        raise InputError(f"the pose is not taken: {refusal}") from None
    return T, C[np.ix_((5, 0, 1, 2), (5, 0, 1, 2))]
