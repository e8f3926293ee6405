"""When to save: soon after anything that matters, but seldom enough for an SD card."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.memory import Memory, SavedPose
from lie_ekf_core.models.state import heading

SAVING_PERIOD = 30.0
"""On average, no more often than this (s); and this often while the robot drives."""
# So many writes may be saved up for what can't wait.
_BURST = 5
# A pose is another if it differs by its sigma, and by at least so much (m, rad).
_MOVED = 0.02
# What a restart would make of the saved pose must not be further off than this (m, rad).
_MISLEADING = 0.15


class Schedule:
    """A token bucket. A robot that is parked writes nothing."""

    def __init__(self) -> None:
        self.saved: Memory | None = None
        """What the file holds, if this process has written it."""
        self._tokens, self._filled_at = float(_BURST), math.nan

    def take(self, memory: Memory, now: float) -> bool:
        """Whether to write this, by a steady clock. If so, it counts as written."""
        if now > self._filled_at:
            self._tokens = min(self._tokens + (now - self._filled_at) / SAVING_PERIOD, _BURST)
        saved, self._filled_at = self.saved, now
        urgent = saved is None or _is_urgent(saved, memory)
        if self._tokens < (1 if urgent else _BURST):
            return False
        if not (urgent or saved is None or _differs(saved, memory)):
            return False
        self.saved, self._tokens = memory, self._tokens - 1
        return True


def _is_urgent(saved: Memory, memory: Memory) -> bool:
    """The robot has come to rest, where it may be switched off; or the file would mislead."""
    if saved.world != memory.world:
        return True
    old, new = saved.pose, memory.pose
    if old is None or new is None:
        return old is not new
    if saved.circumstances != memory.circumstances:
        return True
    if not (new.speed or new.rate):
        surer = new.covariance[0, 0] < old.covariance[0, 0] / 4 > _MOVED**2
        if old.speed or old.rate or surer or _is_off(old.T_map_base, new, _MOVED):
            return True
    if old.T_odom_base is None or new.T_odom_base is None:
        return False
    carried = old.T_map_base @ SE3.inverse(old.T_odom_base) @ new.T_odom_base
    return _is_off(carried, new, _MISLEADING)


def _differs(saved: Memory, memory: Memory) -> bool:
    if saved.pose and memory.pose and _is_off(saved.pose.T_map_base, memory.pose, _MOVED):
        return True
    if saved.learning.settings != memory.learning.settings:
        return True
    (old, sigmas), (new, _) = _values(saved), _values(memory)
    return len(old) != len(new) or bool((abs(new - old) > sigmas).any())


def _values(memory: Memory) -> tuple[Array, Array]:
    blocks, covariance, site = memory.learning.calibrations
    means = [v for each in blocks for v in each.mean] + [v for each in site for v in each.mean]
    variances = [*covariance.diagonal(), *(value for each in site for value in each.variances)]
    return np.array(means), np.sqrt(variances)


def _is_off(T_map_base: Array, pose: SavedPose, least: float) -> bool:
    T, P = SE3.inverse(pose.T_map_base) @ T_map_base, pose.covariance
    far = T[0, 3] ** 2 + T[1, 3] ** 2 > max(least**2, P[0, 0] + P[1, 1])
    return bool(far or heading(T) ** 2 > max(least**2, P[5, 5]))
