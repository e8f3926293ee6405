"""The monitors of the IMU and the wheels together: what each sample is worth, and why."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from operator import add, sub

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Odometry
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.localizer.monitors.noise import Vibration, WheelNoise
from lie_ekf_core.localizer.monitors.standstill import Standstill
from lie_ekf_core.models.inertial import INERTIAL, NO_SHAKE, STILL, ImuNoise, Motion
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.results import Learnt

# A robot rolls and pitches about one wheel or another, which moves the base unseen by them. The
# arm (m) is more than a wheel's distance, because that error lasts for several samples. Wheels
# whose pivot is exact have none.
_ROCKING_ARM = 0.3
# The least noise of the wheels' rate of turn (rad/s).
_LEAST_TURN_SIGMA = 0.012

Six = Sequence[float]
GetState = Callable[[], tuple[Array, Array]]


def _midway(before: Six, sample: Six) -> tuple[Sequence[float], Sequence[float]]:
    """The mean rate and the mean force of two samples."""
    (a, b, c, d, e, f), (p, q, r, x, y, z) = before, sample
    return ((a + p) / 2, (b + q) / 2, (c + r) / 2), ((d + x) / 2, (e + y) / 2, (f + z) / 2)


class MotionMonitors:
    """The least that a method needs: it watches nothing, and takes each sample as it comes."""

    def __init__(self) -> None:
        self.still = False

    def hear(self, reading: WheelReading) -> None:
        """Note a wheel sample, before the IMU's sample that follows it."""

    def motion(self, stamp: float, dt: float, before: Six, sample: Six, guessed: Six) -> Motion:
        """The motion between two samples of the IMU; `guessed` is the shake of stand-ins."""
        return Motion(INERTIAL, *_midway(before, sample))

    def pause(self) -> None:
        """The IMU is silent, or the robot moves whatever it seems to do."""

    def mend(self, imu_error: Six) -> None:
        """Take this off the IMU's samples before asking whether the robot stands."""

    def weigh(
        self, reading: WheelReading, lever: Sequence[float], period: float
    ) -> WheelVelocity | None:
        """A wheel sample as a measurement; None for a spike."""
        return WheelVelocity(reading.velocity, reading.variance, lever)

    def measured(self) -> Mapping[str, Sequence[Learnt]]:
        """The noise of the "imu" and of the "odometry"."""
        return {}


class NoiseMonitors(MotionMonitors):
    """Measures the noise and notices a standstill. Wheels beyond the `gate` count for less."""

    def __init__(self, noise: ImuNoise, wheels: Odometry, gate: float, get_state: GetState) -> None:
        super().__init__()
        self._gate, self._turns = gate, False
        self._imu_error: Six = ()
        self._rocking = _ROCKING_ARM**2 if wheels.tolerances.pivot else 0.0
        self._standstill = Standstill(noise, get_state)
        self._vibration, self._wheel_noise = Vibration(noise), WheelNoise(4)
        self._rate: Sequence[float] = (0.0, 0.0, 0.0)

    def hear(self, reading: WheelReading) -> None:
        self._standstill.wheels(reading)
        self.still = self._standstill.still

    def motion(self, stamp: float, dt: float, before: Six, sample: Six, guessed: Six) -> Motion:
        vibration = self._vibration
        vibration.note(before, sample, dt)
        shake = vibration.shake if guessed is NO_SHAKE else [*map(add, vibration.shake, guessed)]
        mended = [*map(sub, sample, self._imu_error)] if self._imu_error else sample
        self._standstill.imu(stamp, mended, shake, not guessed[3])
        self.still = self._standstill.still
        self._rate, force = _midway(before, sample)
        kind = STILL if self.still else INERTIAL
        return Motion(kind, self._rate, force, shake, vibration.rate.steady)

    def pause(self) -> None:
        self._standstill.clear()
        self.still = False

    def mend(self, imu_error: Six) -> None:
        self._imu_error = imu_error

    def weigh(
        self, reading: WheelReading, lever: Sequence[float], period: float
    ) -> WheelVelocity | None:
        noise, (roll, pitch, _) = self._wheel_noise, self._rate
        rocking = self._rocking * (roll * roll + pitch * pitch)
        twist = (*reading.velocity, reading.rate[2])
        variance = noise.variance((*reading.variance, _LEAST_TURN_SIGMA**2), rocking)
        trend, spike = noise.velocity.steady, noise.is_spike(twist, variance, period)
        noise.note(twist, variance, period)
        if spike and self._gate < math.inf:
            return None
        self._turns = self._turns or twist[3] != 0  # Some drivers leave it out.
        turn = (twist[3], variance[3]) if self._turns else ()
        return WheelVelocity(reading.velocity, variance[:3], lever, trend, self._gate, turn)

    def measured(self) -> Mapping[str, Sequence[Learnt]]:
        imu, wheels = [s**0.5 for s in self._vibration.squares], self._wheel_noise.squares[:3]
        return {
            "imu": (
                Learnt("gyro noise", tuple(imu[:3]), (), "rad/s/√Hz"),
                Learnt("accelerometer noise", tuple(imu[3:]), (), "m/s²/√Hz"),
            ),
            "odometry": (Learnt("noise", tuple(map(math.sqrt, wheels)), (), "m/s"),),
        }
