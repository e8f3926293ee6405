"""What holds a robot that has no IMU: it is about level, or if fixed, where it was put.

The motion model lets both walk without bound. A weak measurement each second bounds that walk.
"""

from __future__ import annotations

import numpy as np

from lie_ekf_core.filter import Kalman
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.models.inertial import PARKED_WALK, WHEEL_TURN_NOISE

# The sigma (rad) of the ground's slope.
_SLOPE = 0.04
_EVERY = 1.0


class Assumption:
    """A walk of density q settles at the sigma s under a measurement of density s^2 / q."""

    def __init__(self, kalman: Kalman, member: Member, robot: Robot) -> None:
        self._kalman, self._member, self._applied_at = kalman, member, member.body.stamp
        self._T_map_fixed = robot.T_map_initial if is_fixed(robot) else None
        densities = np.full(2, _SLOPE**2 / WHEEL_TURN_NOISE)
        if self._T_map_fixed is not None:
            sigmas = np.repeat((robot.initial_angle_sigma, robot.initial_position_sigma), 3)
            densities = np.maximum(sigmas**2 / PARKED_WALK, PARKED_WALK)
        self._R = np.diag(densities**2 / _EVERY)

    def update(self) -> None:
        """Once a record."""
        body = self._member.body
        if body.stamp - self._applied_at < _EVERY:
            return
        self._applied_at, T_map_body = body.stamp, self._member.pose()[0]
        if self._T_map_fixed is None:
            value, H = -T_map_body[2, :2], skew(T_map_body[2, :3])[:2]
        else:
            value, H = SE3.log(SE3.inverse(T_map_body) @ self._T_map_fixed), np.eye(6)
        self._kalman.update([(body.place, H)], value, self._R)
