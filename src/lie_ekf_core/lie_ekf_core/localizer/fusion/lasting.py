"""The considered blocks of pose and velocity sources: errors that change only as a robot goes."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.models.state import heading

# A map, or what a lidar sees, is another one after this far (m), this turn (rad) or this long (s).
_WAY, _TURN, _LIFE = 5.0, 10.0, 300.0
# Fading waits for this much, or the estimate's own jitter would add up to a journey.
_STEP = 0.01


class Lasting:
    """Each block has unit variance; its source's Jacobian gives it a size."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman = kalman
        self._places: dict[Hashable, tuple[float, Array]] = {}

    def block(self, source: str, size: int, stamp: float, T_map_body: Array) -> Hashable:
        """The name of a source's block, brought to where the robot is now."""
        name = ("lasting", source)
        if name not in self._places:
            self._kalman.consider(name, np.eye(size))
        else:
            since, T_map_before = self._places[name]
            turn = heading(T_map_body[:3, :3] @ T_map_before[:3, :3].T)
            way = math.dist(T_map_body[:3, 3], T_map_before[:3, 3])
            gone = way / _WAY + abs(turn) / _TURN + abs(stamp - since) / _LIFE
            if gone < _STEP:
                return name
            self._kalman.fade(name, math.exp(-gone))
        self._places[name] = (stamp, T_map_body)
        return name
