"""How noisy the turn of a robot with no IMU is, by how far its fixes have to correct it."""

from __future__ import annotations

import math

from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.frontend.wheels import WheelInput
from lie_ekf_core.models import state

# Corrections are summed over this long (s), and each sum moves the variance by this share.
_WINDOW, _RATE = 1.0, 0.1
# No sum counts for more than this many times its variance, and no noise is more than so many
# times the least.
_CLIP, _MOST = 25.0, 100.0


class TurnNoise:
    """With the right noise, the corrections' square is as large as the variance that they take."""

    def __init__(self, member: Member, wheels: WheelInput) -> None:
        self._member, self._wheels, wheels.turn_noise = member, wheels, 1.0
        self._since, self._turned, self._taken = member.body.stamp, 0.0, 0.0

    def heading(self) -> tuple[float, float]:
        """The filter's, and its variance."""
        T_map_body, P = self._member.pose()
        up = T_map_body[2, :3]
        return state.heading(T_map_body), float(up.dot(P[:3, :3]).dot(up))

    def note(self, before: tuple[float, float]) -> None:
        """Fixes have been fused since `heading` gave this."""
        (yaw, variance), stamp = self.heading(), self._member.body.stamp
        self._turned += math.remainder(yaw - before[0], math.tau)
        self._taken += before[1] - variance
        if stamp - self._since < _WINDOW:
            return
        if self._taken > 0:
            # Fixes that say little of the heading say as little of its noise.
            rate = _RATE * min(self._taken / (self._wheels.turn_density(0.0) ** 2 * _WINDOW), 1.0)
            growth = 1 + rate * (min(self._turned**2 / self._taken, _CLIP) - 1)
            self._wheels.turn_noise = min(max(self._wheels.turn_noise * growth**0.5, 1.0), _MOST)
        self._since, self._turned, self._taken = stamp, 0.0, 0.0
