"""`planar`: what a flat floor says of a robot's tilt and height, for as long as it seems true."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman, Residual
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.localizer.fusion.member import Member
from lie_ekf_core.models import state
from lie_ekf_core.models.floor import floor_residual
from lie_ekf_core.models.inertial import Doubt, doubt_noise

# A good indoor floor: the sigmas of its two slopes (rad) and its height (m), which change over
# this distance (m); and of the robot's own rocking from one record to the next.
UNEVENNESS, _PATCH, _ROCKING = (0.002, 0.002, 0.002), 1.0, (0.002, 0.002, 0.001)
# A floor that was not flat is not trusted again for this long (s).
SUSPENSION = 5.0
_GATE = gate(0.9999, 3)
# The base's height is learnt, from a sigma (m) that says nothing.
_ANY_HEIGHT = 10.0
# By the time that a slope shows, the filter may have taken this much of it for a bias.
_MISLED = Doubt(position=0.01, tilt=0.01, accel_bias=0.1)


class Floor:
    """The base's height is an estimated block, and the floor's unevenness a considered one."""

    def __init__(self, kalman: Kalman, member: Member, lever: Array) -> None:
        self.uneven_at = -math.inf
        self._kalman, self._member, self._lever = kalman, member, lever
        self._height, self._patch = (member.name, "height"), (member.name, "floor")
        self._place = np.zeros(2)

    def update(self) -> None:
        """Once a record."""
        kalman, member = self._kalman, self._member
        x = kalman.mean(member.motion)
        T_map_body, known = state.body_pose(x), self._height in kalman
        if not known:
            kalman.add(self._height, T_map_body[2, 3:], np.array([[_ANY_HEIGHT**2]]))
            kalman.consider(self._patch, np.diag(UNEVENNESS))
        kalman.fade(self._patch, math.exp(-math.dist(self._place, T_map_body[:2, 3]) / _PATCH))
        self._place = T_map_body[:2, 3]
        value, H = floor_residual(T_map_body, self._lever, kalman.mean(self._height)[0])
        jacobians = {member.motion: H, self._height: -np.eye(3)[:, 2:], self._patch: -np.eye(3)}
        innovation = kalman.innovate(Residual(value, jacobians, np.diag(np.square(_ROCKING))))
        suspended = member.stamp - self.uneven_at < SUSPENSION
        if innovation.distance > _GATE:
            self.uneven_at = member.stamp
            if not suspended:
                kalman.predict(member.motion, x, np.eye(state.DIM), doubt_noise(x, _MISLED))
                self.forget()
        elif not suspended:
            kalman.update(innovation)

    def forget(self) -> None:
        """The robot may be at another height now."""
        if self._height in self._kalman:
            self._kalman.remove((self._height, self._patch))
