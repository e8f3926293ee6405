"""Which calibrations the motion reveals just now. Learnt at other times, they would wander."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lie_ekf_core.sources.camera.source import DELAY
from lie_ekf_core.sources.camera.source import ROTATION as CAMERA_ROTATION

# The calibrations that a robot learns, by the names that its status gives them.
GYRO_SCALE, IMU_ROTATION, WHEEL_SCALE, PIVOT = "gyro scale", "rotation", "scale", "pivot"
WHEEL_ANGLE = "direction"
# With no IMU. It is never held: ranges and satellites show a turn's error only after the turn.
TURN_SCALE = "turn scale"
_ALL = frozenset(
    (GYRO_SCALE, IMU_ROTATION, WHEEL_SCALE, PIVOT, WHEEL_ANGLE, CAMERA_ROTATION, DELAY)
)

# A speed (m/s) or a rate of turn (rad/s) is more than noise from here on, and so is its change.
_SPEED, _RATE = 0.03, 0.05
# The change is against the mean of about this many records.
_MEMORY = 10


class Excitation:
    """Judges once a record."""

    def __init__(self) -> None:
        self._usual = (0.0, 0.0, 0.0)

    def hidden(self, twist: Sequence[float]) -> frozenset[str]:
        """Those that it does not reveal, given the body's twist, rotation first."""
        _, _, rate, x, y, _ = twist
        usual_rate, usual_x, usual_y = self._usual
        self._usual = (
            usual_rate + (rate - usual_rate) / _MEMORY,
            usual_x + (x - usual_x) / _MEMORY,
            usual_y + (y - usual_y) / _MEMORY,
        )
        changing = abs(rate - usual_rate) > _RATE or math.hypot(x - usual_x, y - usual_y) > _SPEED
        found = [*(DELAY, IMU_ROTATION) * changing]
        if math.hypot(x, y) > _SPEED:
            found += (WHEEL_SCALE, WHEEL_ANGLE, CAMERA_ROTATION)
        if abs(rate) > _RATE:
            found += (GYRO_SCALE, PIVOT, CAMERA_ROTATION)
        return _ALL.difference(found)
