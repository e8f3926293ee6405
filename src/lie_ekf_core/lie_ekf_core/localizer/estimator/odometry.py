"""A flat pose in an odom frame: the integral of the filter's twist, which no correction moves."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.models.inertial import INERTIAL, STILL, Motion
from lie_ekf_core.results import Estimate, SmoothOdometry

# Across a longer gap (s) the robot is left where it was: a guess would be a jump.
_GAP = 0.5


class DeadReckoning:
    """It outlasts restarts of the filter. The turn takes every sample, lest vibration alias."""

    def __init__(self) -> None:
        self._x = self._y = self._yaw = 0.0
        self._reached = self._stamp = math.nan
        self._turn = self._by_gyro = 0.0
        self._velocity, self._gap = (0.0, 0.0), _GAP

    def follow(self, stamp: float, motion: Motion, longest_pause: float) -> None:
        """Take the newest step's stamp and motion. Slow sensors may pause for longer than a gap."""
        dt, self._reached, self._gap = stamp - self._reached, stamp, max(_GAP, longest_pause)
        if 0 < dt < self._gap and motion.kind != STILL:
            self._turn += motion.gyro[2] * dt
            self._by_gyro += dt * (motion.kind == INERTIAL)

    def advance(self, estimate: Estimate, present: Motion) -> SmoothOdometry:
        """Go on to an estimate, whose twist was worked out from the `present` motion."""
        u, v, *_, rate = estimate.twist.tolist()
        turn, dt = self._turn, estimate.stamp - self._stamp
        if present.kind == INERTIAL:
            turn += (rate - present.gyro[2]) * self._by_gyro  # The gyro's bias and scale.
        if 0 < dt < self._gap:
            ahead, left = (u + self._velocity[0]) * dt / 2, (v + self._velocity[1]) * dt / 2
            c, s = math.cos(self._yaw + turn / 2), math.sin(self._yaw + turn / 2)
            self._x, self._y = self._x + c * ahead - s * left, self._y + s * ahead + c * left
        self._yaw += turn
        self._stamp, self._velocity, self._turn, self._by_gyro = estimate.stamp, (u, v), 0.0, 0.0
        c, s, T_odom_base = math.cos(self._yaw), math.sin(self._yaw), np.eye(4)
        T_odom_base[:2] = (c, -s, 0.0, self._x), (s, c, 0.0, self._y)
        return SmoothOdometry(
            estimate.stamp, T_odom_base, estimate.twist, estimate.twist_covariance
        )
