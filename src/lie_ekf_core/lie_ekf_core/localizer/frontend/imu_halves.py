"""The gyro and the accelerometer, each converted and watched by itself: either may fail alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import ne

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.fleet import Imu
from lie_ekf_core.results import Reason
from lie_ekf_core.settings.robot import STANDARD_GRAVITY
from lie_ekf_core.sources.checks import Refusal

Vector = tuple[float, float, float]

# The widest ranges of common MEMS parts: 2000 deg/s and 16 g, on each of three axes.
MAX_RATE, MAX_FORCE = 61.0, 272.0
# Fewer unusable samples in a row are strays. With this many, the half has failed.
_FAILED = 5
# A sensor that has changed on every axis so many times has noise, and can't repeat for long (s).
_NOISY_SAMPLES, _HUNG = 50, 0.3
# Wheels that go faster (m/s), or turn otherwise than the gyro by more (rad/s), show a hung half.
_ROLLING, _TURNING = 0.05, 0.08
# The mean force (m/s^2) of an accelerometer without gravity: its bias, and the robot's setting off.
WEIGHTLESS = 4.0


class Half:
    """Three readings in SI units and the base's axes. While it has `faults`, it is not used."""

    def __init__(self, name: str, key: str, scale: float, bias: Vector, limit: float) -> None:
        self.name = name
        self.faults: dict[str, tuple[Reason, str]] = {}
        self.stuck = False
        """Whether it has had noise, or has never changed, and now repeats itself exactly."""
        self.noisy = False
        self._key, self._scale, self._bias, self._limit = key, scale, bias, limit
        self._mount: Array | None = None
        self._R: list[float] = []
        self._z = math.nan
        self._values: tuple[float, ...] = ()
        self._changed, self._changes, self._noisy_samples = math.nan, 0, 0
        self._unusable = FailureCounter(_FAILED)

    def convert(self, stamp: float, readings: Sequence[float], mount: Array) -> Vector | None:
        """None while it keeps giving nonsense."""
        if mount is not self._mount:
            self._mount, self._R = mount, mount[:3, :3].ravel().tolist()
        values, scale, bias = tuple(readings), self._scale, self._bias
        x, y, z = values
        x, y, z = x * scale - bias[0], y * scale - bias[1], z * scale - bias[2]
        if not (size := math.hypot(x, y, z)) <= self._limit:
            self._z = math.nan
            self._refuse(size)
            return None
        if self._unusable.failures:
            self._unusable.note(False)
            self.faults.pop("values", None)
        if values != self._values:
            if not self.noisy:
                self._noisy_samples += all(map(ne, values, self._values))
                self._changes, self.noisy = self._changes + 1, self._noisy_samples >= _NOISY_SAMPLES
            self._values, self._changed = values, stamp
            if self.stuck:
                self.stuck = False
                self.faults.pop("frozen", None)
        elif stamp - self._changed > _HUNG:
            self.stuck = self.noisy or self._changes == 1
        a, b, c, d, e, f, g, h, i = self._R
        self._z = g * x + h * y + i * z
        return a * x + b * y + c * z, d * x + e * y + f * z, self._z

    def hang(self, subject: str) -> None:
        """Something else shows that it should have changed."""
        cause = "so it has hung; restart its driver" if self.noisy else "as if there were none"
        self.faults["frozen"] = (Reason.FROZEN, f"{subject} repeats one sample exactly, {cause}")

    def _refuse(self, size: float) -> None:
        fault = (Reason.NOT_FINITE, f"the {self.name} reads NaN or infinity; check the driver")
        if math.isfinite(size):
            remedy = f"check the driver and imu.{self._key}"
            fault = (Reason.OUT_OF_RANGE, f"the {self.name} reads beyond any IMU's range; {remedy}")
        if not self._unusable.note(True):
            raise Refusal(*fault)
        self.faults["values"] = fault


class Gyro(Half):
    """The wheels' rate shows a wrong unit or sign."""

    def __init__(self, settings: Imu) -> None:
        unit = math.pi / 180 if settings.gyro_unit == "deg/s" else 1.0
        super().__init__(
            "gyro", "gyro_unit", unit * settings.gyro_scale, settings.gyro_bias, MAX_RATE
        )
        self._apart = 0.0
        self._turn = [0.0, 0.0, 0]

    def is_opposed_by(self, wheel_rate: float) -> bool:
        """Take the wheels' rate. Some seconds of turning give each verdict."""
        if math.isnan(self._z):
            return False
        self._apart += 0.2 * (wheel_rate - self._z - self._apart)
        if self.stuck and abs(self._apart) > _TURNING:
            self.hang("the gyro")
        if abs(wheel_rate) < 0.05:
            return False
        turn = self._turn
        turn[0] += self._z * wheel_rate
        turn[1] += wheel_rate * wheel_rate
        turn[2] += 1
        if turn[2] < 25:
            return False
        ratio, self._turn = turn[0] / turn[1], [0.0, 0.0, 0]
        if 25 < abs(ratio) < 130:
            message = (
                f"the gyro turns {abs(ratio):.0f} times as fast as the wheels, so it seems to be "
                "in deg/s; set imu.gyro_unit: deg/s"
            )
            self.faults["turn"] = (Reason.WRONG_UNITS, message)
        elif 0.3 < ratio < 3:
            self.faults.pop("turn", None)
        return -3 < ratio < -0.3 and turn[1] > 0.5 and not self.faults


class Accelerometer(Half):
    """On average a ground robot feels one gravity, upwards, unless the firmware takes it out."""

    def __init__(self, settings: Imu) -> None:
        scale = settings.accel_scale * (STANDARD_GRAVITY if settings.accel_unit == "g" else 1.0)
        super().__init__("accelerometer", "accel_unit", scale, settings.accel_bias, MAX_FORCE)
        self.has_gravity = True
        self.askew = ""
        """If gravity shows a wrong mount, which is then the gyro's too: what to say."""
        self._force = (0.0, 0.0, 0.0)
        self._samples, self._since, self._window = 0, math.nan, 0.1

    def read(self, stamp: float, readings: Sequence[float], mount: Array) -> Vector | None:
        """The specific force, whatever its faults. A driver with no accelerometer leaves zeros."""
        force = self.convert(stamp, readings, mount)
        if force is None or not any(readings):
            return None
        x, y, z = self._force
        self._force, self._samples = (x + force[0], y + force[1], z + force[2]), self._samples + 1
        if self._samples == 1:
            self._since = stamp
        if not 0 <= stamp - self._since < self._window:
            self._watch_gravity()
        return force

    def compare_speed(self, wheel_speed: float) -> None:
        """Rolling shakes any accelerometer."""
        if self.stuck and self.noisy and abs(wheel_speed) > _ROLLING:
            self.hang("the accelerometer")

    def _watch_gravity(self) -> None:
        x, y, z = (each / self._samples for each in self._force)
        size, tilt = math.hypot(x, y, z), math.degrees(math.atan2(math.hypot(x, y), z))
        self._force, self._samples, self._window = (0.0, 0.0, 0.0), 0, 1.0
        # Setting off can give a mean of 1 m/s^2, but not upwards.
        in_g, right = 0.8 < abs(z) <= size < 1.3, 0.6 < size / STANDARD_GRAVITY < 1.6
        self.has_gravity, self.askew = in_g or size > WEIGHTLESS, ""
        self.faults.pop("gravity", None)
        if self.has_gravity and not right:
            remedy = "check the driver and imu.accel_unit"
            if in_g:
                remedy = "it seems to be in g; set imu.accel_unit: g"
            message = f"the accelerometer reads {size:.2f} m/s^2 instead of 9.8: {remedy}"
            self.faults["gravity"] = (Reason.WRONG_UNITS, message)
        if tilt > 60 and (right or in_g):
            how = "upside down" if tilt > 135 else "on its side"
            self.askew = (
                f"gravity is {tilt:.0f} degrees from the base's z axis, so the IMU or the robot is "
                f"{how}; correct its transform in /tf_static, or set imu.mount"
            )
