"""What stands in for a half of the IMU that is missing: the wheels, and a floor about level.

It is an ordinary sample with far more noise, so the filter and every teammate take it as it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.frontend.imu import ImuReading
from lie_ekf_core.localizer.frontend.wheels import WheelReading
from lie_ekf_core.models import inertial, state
from lie_ekf_core.models.inertial import WHEEL_TURN_NOISE, Inflation

# The wheels' twist stands for this long (s), or from slow ones until the next is overdue.
_FRESH = 0.25
# A slope lasts about this long (s), and for so long it passes for an acceleration.
_SLOPE_LASTS = 10.0
# After so long away (s), a bias has been learnt from the stand-in, and is as uncertain as this.
_AWAY, _GYRO_BIAS, _ACCEL_BIAS = 1.0, 0.02, 0.5
_ZERO = (0.0, 0.0, 0.0)


class StandIn:
    """A stand-in carries the bias that was known when its half failed, so that this stays true."""

    def __init__(self, gravity: float, get_state: Callable[[], tuple[Array, Array]]) -> None:
        self.extra_noise: Sequence[float] | None = None
        """The last sample's squared densities, beyond those of a whole IMU."""
        self.inflation: Inflation | None = None
        """Set for the sample with which a half comes back."""
        self._gravity, self._get_state = gravity, get_state
        self.wheels = WheelReading(-math.inf, _ZERO, _ZERO, _ZERO, 0.0)
        """Their newest sample."""
        self.away: dict[str, tuple[float, list[float]]] = {}
        """For each half that is away: since when, and its bias then."""

    def complete(self, reading: ImuReading, wheel_period: float) -> tuple[float, ...] | None:
        """Six readings; None if neither the gyro nor the wheels give a rate."""
        stamp, gyro, accel = reading.stamp, reading.gyro, reading.accel
        self.extra_noise, self.inflation, wheels = None, None, self.wheels
        if gyro is not None and accel is not None and reading.has_gravity:
            if self.away:
                self.inflation = self._inflation(stamp)
            return (*gyro, *accel)
        fresh = abs(stamp - wheels.stamp) < max(_FRESH, 1.5 * wheel_period)
        if gyro is None:
            if not fresh or accel is None:
                return None
            x, y, z = self._bias("gyro", stamp, state.GYRO_BIAS)
            yaw = inertial.wheel_yaw_noise(wheels.turn)
            self.extra_noise = (WHEEL_TURN_NOISE**2, WHEEL_TURN_NOISE**2, yaw**2, *_ZERO)
            return (x, y, z + wheels.turn, *accel)
        if accel is None:
            x, y, z = self._bias("accel", stamp, state.ACCEL_BIAS)
            u, v, _ = wheels.velocity if fresh else _ZERO
            accel = (x - gyro[2] * v, y + gyro[2] * u, z)
        up_x, up_y, _ = state.rotation(self._get_state()[0])[2].tolist()
        slope = 2 * _SLOPE_LASTS * self._gravity**2 * (up_x * up_x + up_y * up_y)
        level, along = inertial.UNSEEN_ACCEL**2, inertial.UNSEEN_ACCEL**2 + slope
        self.extra_noise = (*_ZERO, along, along, level)
        return (*gyro, accel[0], accel[1], accel[2] + self._gravity)

    def _bias(self, half: str, stamp: float, place: slice) -> list[float]:
        if half not in self.away:
            self.away[half] = (stamp, self._get_state()[0][place].tolist())
        return self.away[half][1]

    def _inflation(self, stamp: float) -> Inflation | None:
        long = {half for half, (since, _) in self.away.items() if stamp - since > _AWAY}
        self.away.clear()
        if not long:
            return None
        return Inflation(
            gyro_bias=_GYRO_BIAS * ("gyro" in long), accel_bias=_ACCEL_BIAS * ("accel" in long)
        )
