"""`planar`: what a flat floor says of a robot's tilt and height, for as long as it seems true."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.filter import Kalman
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.filter.gauss_markov import GaussMarkov
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.models import state
from lie_ekf_core.models.floor import floor_residual
from lie_ekf_core.models.inertial import Inflation, inflation_noise

# A good indoor floor: the sigmas of its two slopes (rad) and its height (m), which change over
# this distance (m); and of the robot's own rocking from one record to the next.
UNEVENNESS, _PATCH, _ROCKING = (0.002, 0.002, 0.002), 1.0, (0.002, 0.002, 0.001)
# A floor that was not flat is not trusted again for this long (s).
SUSPENSION = 5.0
_GATE = gate(0.9999, 3)
# The base's height is learnt, from a sigma (m) that says nothing.
_ANY_HEIGHT = 10.0
# By the time that a slope shows, the filter may have taken this much of it for a bias.
_MISLED = Inflation(position=0.01, tilt=0.01, accel_bias=0.1)
_R, _BY_PATCH, _BY_HEIGHT = np.diag(np.square(_ROCKING)), -np.eye(3), np.array([[0], [0], [-1.0]])


class Floor:
    """The base's height is an estimated block, and the floor's unevenness a considered one."""

    def __init__(self, kalman: Kalman, member: Member) -> None:
        self.uneven_at = -math.inf
        self._kalman, self._member, self._unevenness = kalman, member, GaussMarkov(kalman, 1)
        self._height, self._patch = (member.name, "height"), (member.name, "floor")

    def update(self) -> None:
        """Once a record."""
        kalman, body = self._kalman, self._member.body
        T_map_body = self._member.pose()[0]
        if self._height not in kalman:
            kalman.add(self._height, T_map_body[2, 3:], np.array([[_ANY_HEIGHT**2]]))
        patch = self._unevenness.use(self._patch, UNEVENNESS, body.stamp)
        self._unevenness.move(self._patch, T_map_body[:2, 3].tolist(), _PATCH, math.inf)
        value, H = floor_residual(T_map_body, np.array(body.base), kalman.mean(self._height)[0])
        terms = [(body.place, H), (kalman.estimated[self._height], _BY_HEIGHT), (patch, _BY_PATCH)]
        suspended = body.stamp - self.uneven_at < SUSPENSION
        if kalman.innovate(terms, value, _R)[0] > _GATE:
            self.uneven_at = body.stamp
            if not suspended:
                x = kalman.mean(self._member.name)
                kalman.predict(self._member.name, x, np.eye(state.DIM), inflation_noise(x, _MISLED))
                self.forget()
        elif not suspended:
            kalman.update(terms, value, _R)

    def forget(self) -> None:
        """The robot may be at another height now."""
        if self._height in self._kalman:
            self._kalman.remove([self._height])
            self._unevenness.clear()
