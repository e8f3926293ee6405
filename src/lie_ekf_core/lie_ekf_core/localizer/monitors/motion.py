"""The monitors of the IMU and the wheels together: what each sample is worth, and why."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from operator import add

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Test
from lie_ekf_core.fleet import Odometry
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.localizer.monitors.lift import Lift
from lie_ekf_core.localizer.monitors.noise import Vibration, WheelNoise
from lie_ekf_core.localizer.monitors.slip import SlipGate
from lie_ekf_core.localizer.monitors.standstill import Standstill
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, NO_SHAKE, STILL, Doubt, ImuNoise, Motion
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.results import Learnt, Reason

# A robot rolls and pitches about one wheel or another, which moves the base unseen by them. The
# arm (m) is more than a wheel's distance, because that error lasts for several samples. Wheels
# whose pivot is exact have none.
_ROCKING_ARM = 0.3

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
        self.trouble = ""
        """Why the wheels are refused, in words."""

    def hear(self, reading: WheelReading) -> None:
        """Note a wheel sample, before the IMU's sample that follows it."""

    def motion(self, stamp: float, dt: float, before: Six, sample: Six, guessed: Six) -> Motion:
        """The motion between two samples of the IMU; `guessed` is the shake of stand-ins."""
        return Motion(INERTIAL, *_midway(before, sample))

    def pause(self) -> None:
        """The IMU is silent."""

    def doubt(self) -> Doubt | None:
        """Once for each time that the gyro's bias must be learnt again."""
        return None

    def weigh(self, reading: WheelReading, lever: Sequence[float], period: float) -> WheelVelocity:
        """A wheel sample as a measurement."""
        return WheelVelocity(reading.velocity, reading.variance, lever)

    def judge(self, stamp: float, wheels: WheelVelocity, test: Test) -> tuple[Reason, Doubt | None]:
        """FUSED, OUTLIER, WHEEL_SLIP, or RESET_VELOCITY with the doubt that must come first."""
        return Reason.FUSED, None

    def markers(self, stamp: float, agree: bool) -> None:
        """Note that a fix has confirmed the filter, or has narrowly contradicted it."""

    def measured(self) -> Mapping[str, Sequence[Learnt]]:
        """The noise of the "imu" and of the "odometry"."""
        return {}


class NoiseMonitors(MotionMonitors):
    """Measures the noise and notices a standstill, but refuses nothing."""

    def __init__(self, noise: ImuNoise, wheels: Odometry, get_state: GetState) -> None:
        super().__init__()
        self._get_state = get_state
        self._rocking = _ROCKING_ARM**2 if wheels.tolerances.pivot else 0.0
        self._standstill = Standstill(noise, get_state)
        self._vibration, self._wheel_noise = Vibration(noise), WheelNoise()
        self._rate: Sequence[float] = (0.0, 0.0, 0.0)

    def hear(self, reading: WheelReading) -> None:
        self._standstill.wheels(reading)
        self.still = self._standstill.still

    def motion(self, stamp: float, dt: float, before: Six, sample: Six, guessed: Six) -> Motion:
        vibration = self._vibration
        vibration.note(before, sample, dt)
        shake = vibration.shake if guessed is NO_SHAKE else [*map(add, vibration.shake, guessed)]
        self._standstill.imu(stamp, sample, shake, not guessed[3])
        self.still = self._standstill.still
        self._rate, force = _midway(before, sample)
        kind = STILL if self.still else INERTIAL
        return Motion(kind, self._rate, force, shake, vibration.rate.steady)

    def pause(self) -> None:
        self._standstill.clear()
        self.still = False

    def doubt(self) -> Doubt | None:
        error, self._standstill.bias_error = self._standstill.bias_error, 0.0
        return Doubt(gyro_bias=error) if error else None

    def weigh(self, reading: WheelReading, lever: Sequence[float], period: float) -> WheelVelocity:
        noise, (roll, pitch, _) = self._wheel_noise, self._rate
        rocking = self._rocking * (roll * roll + pitch * pitch)
        variance = noise.variance(reading.variance, rocking)
        wheels = WheelVelocity(reading.velocity, variance, lever, noise.velocity.steady)
        noise.note(reading.velocity, wheels.variance, period)
        return wheels

    def measured(self) -> Mapping[str, Sequence[Learnt]]:
        imu, wheels = [s**0.5 for s in self._vibration.squares], self._wheel_noise.squares
        return {
            "imu": (
                Learnt("gyro noise", tuple(imu[:3]), (), "rad/s/√Hz"),
                Learnt("accelerometer noise", tuple(imu[3:]), (), "m/s²/√Hz"),
            ),
            "odometry": (Learnt("noise", tuple(map(math.sqrt, wheels)), (), "m/s"),),
        }


class FaultMonitors(NoiseMonitors):
    """Also refuses wheels that slip, and those of a robot that is carried."""

    def __init__(self, noise: ImuNoise, wheels: Odometry, get_state: GetState) -> None:
        super().__init__(noise, wheels, get_state)
        self._slip, self._lift = SlipGate(), Lift()

    def hear(self, reading: WheelReading) -> None:
        super().hear(reading)
        (x, y, _), (x_variance, y_variance, _) = reading.velocity, reading.variance
        self._lift.wheels(reading.stamp, x * x > 16 * x_variance or y * y > 16 * y_variance)

    def motion(self, stamp: float, dt: float, before: Six, sample: Six, guessed: Six) -> Motion:
        motion = super().motion(stamp, dt, before, sample, guessed)
        if self._lift.parked(stamp):
            x, y, _ = self._get_state()[0][state.GYRO_BIAS].tolist()
            roll, pitch, _ = self._vibration.rate.mean
            self._lift.imu(stamp, (roll - x, pitch - y), dt)
        return motion

    def judge(self, stamp: float, wheels: WheelVelocity, test: Test) -> tuple[Reason, Doubt | None]:
        slip, lift = self._slip, self._lift
        reason = slip.judge(stamp, wheels, test, lift.parked(stamp), lift.lifted)
        if reason is Reason.WHEEL_SLIP:
            self.trouble = (
                f"the wheels disagree with the IMU by {slip.gap:.2f} m/s and are not fused: they "
                "slip, or the robot is carried. If this is frequent, raise odometry.sigma"
            )
            if lift.lifted:
                self.trouble = (
                    "the robot tilts while its wheels go nowhere, so it has been picked up and "
                    "they are not fused; put it down in sight of a marker"
                )
        return reason, slip.doubt(stamp) if reason is Reason.RESET_VELOCITY else None

    def markers(self, stamp: float, agree: bool) -> None:
        self._slip.markers(stamp, agree)
