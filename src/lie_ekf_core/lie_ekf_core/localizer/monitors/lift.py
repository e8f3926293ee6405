"""Has the robot been picked up? On the floor it can turn on the spot, but it can't tilt there."""

from __future__ import annotations

import math
from collections.abc import Sequence

# A robot may rock this long (s) after its wheels have stopped, and is down after as long a calm.
SETTLING = 0.5
# A tilt (rad) that no suspension gives, reached within about this time (s).
_TILT, _WITHIN = 0.1, 2.0
# In a hand, a robot is never as steady as this (rad/s).
_CALM = 0.03


class Lift:
    """Sums the tilt while the wheels say that the robot goes nowhere."""

    def __init__(self) -> None:
        self.lifted = False
        self._stopped_at = math.inf
        self._tilt = (0.0, 0.0)
        self._swayed_at = -math.inf

    def parked(self, stamp: float) -> bool:
        """Whether the wheels have been going nowhere for a while."""
        return stamp - self._stopped_at > SETTLING

    def wheels(self, stamp: float, rolling: bool) -> None:
        """Note whether a sample has a speed."""
        self._stopped_at = math.inf if rolling else min(self._stopped_at, stamp)
        if rolling:
            self.lifted, self._tilt = False, (0.0, 0.0)

    def imu(self, stamp: float, rate: Sequence[float], dt: float) -> None:
        """Take the smoothed rates of roll and pitch, without bias."""
        if not self.parked(stamp):
            return
        (x, y), kept = rate, 1 - dt / _WITHIN
        self._tilt = (kept * self._tilt[0] + x * dt, kept * self._tilt[1] + y * dt)
        if math.hypot(x, y) > _CALM:
            self._swayed_at = stamp
            self.lifted = self.lifted or math.hypot(*self._tilt) > _TILT
        elif self.lifted and stamp - self._swayed_at > SETTLING:
            self.lifted, self._tilt = False, (0.0, 0.0)
