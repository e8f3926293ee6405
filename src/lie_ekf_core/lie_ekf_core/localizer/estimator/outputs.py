"""The pace of what is published, and its projection onto a flat floor."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.state import heading


class Pacer:
    """Picks stamps at a rate, each later than the last."""

    def __init__(self, rate: float) -> None:
        self._period = 1 / rate
        self.next = -math.inf

    def take(self, stamp: float) -> None:
        """Note that a stamp at or after `next` was used."""
        # A tenth of a period early, so that jitter doesn't skip a sample that is just about due.
        slot = self.next + self._period
        self.next = slot if slot > stamp + 0.1 * self._period else stamp + 0.9 * self._period


def levelled(T_map_base: Array, covariance: Array) -> tuple[Array, Array]:
    """The pose with no roll or pitch; its covariance, as in ROS, grows by the tilt left out."""
    T, yaw = T_map_base.copy(), heading(T_map_base)
    c, s = math.cos(yaw), math.sin(yaw)
    T[:3, :3] = ((c, -s, 0.0), (s, c, 0.0), (0.0, 0.0, 1.0))
    tilt = np.array((0.0, 0.0, 0.0, -T_map_base[1, 2], T_map_base[0, 2], 0.0))
    return T, covariance + np.outer(tilt, tilt)
