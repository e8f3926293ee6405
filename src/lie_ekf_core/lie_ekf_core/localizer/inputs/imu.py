"""The IMU's input: SI units and the base's axes, or the reason why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import ne

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Imu
from lie_ekf_core.fleet.settings import STANDARD_GRAVITY
from lie_ekf_core.localizer.inputs.checks import Refusal, mounting
from lie_ekf_core.localizer.inputs.clocks import Stream
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import ImuSample
from lie_ekf_core.results import Level, Reason

Vector = tuple[float, float, float]

# The widest ranges of common MEMS parts: 2000 deg/s and 16 g, on each of three axes.
MAX_RATE, MAX_FORCE = 61.0, 272.0
_NOISY_SAMPLES = 50


class ImuInput:
    """Converts samples, and watches for wrong units and mountings, which make an IMU unusable."""

    def __init__(self, settings: Imu, frames: Frames, source: Source) -> None:
        self.source = source
        self.stream = Stream(source)
        self.origin: Vector = (0.0, 0.0, 0.0)
        self._settings = settings
        self._frames = frames
        unit = math.pi / 180 if settings.gyro_unit == "deg/s" else 1.0
        self._gyro_scale = unit * settings.gyro_scale
        self._accel_scale = STANDARD_GRAVITY if settings.accel_unit == "g" else 1.0
        self._mount: Array | None = None
        self._R: list[float] = []
        self._faults: dict[str, tuple[Reason, str]] = {}
        self._force = [0.0, 0.0, 0.0]
        self._samples, self._since, self._window = 0, math.nan, 0.1
        self._yaw_rate = 0.0
        self._values: tuple[float, ...] = ()
        self._changed, self._noisy_samples = math.nan, 0
        self._turn = [0.0, 0.0, 0]

    def read(self, sample: ImuSample, received: float) -> tuple[float, Vector, Vector] | None:
        """Stamp, rate and specific force; None for a sample that was counted as dropped."""
        settings = self._settings
        (gx, gy, gz), (ax, ay, az) = sample.gyro, sample.accel
        if not math.isfinite(gx + gy + gz + ax + ay + az):
            raise Refusal(Reason.NOT_FINITE, "a sample holds NaN or infinity; check the driver")
        if not self.stream.admit(sample.stamp + settings.time_offset, received):
            return None
        stamp = sample.stamp + settings.time_offset
        mount = mounting(settings, self._frames, sample.frame, self.source, stamp)
        if mount is None:
            return None
        if mount is not self._mount:
            self._mount, self._R = mount, mount[:3, :3].ravel().tolist()
            self.origin = tuple(mount[:3, 3].tolist())
        gyro = self._to_base(gx, gy, gz, self._gyro_scale, settings.gyro_bias)
        accel = self._to_base(ax, ay, az, self._accel_scale, settings.accel_bias)
        self._yaw_rate = gyro[2]
        if math.hypot(*gyro) > MAX_RATE or math.hypot(*accel) > MAX_FORCE:
            raise Refusal(
                Reason.OUT_OF_RANGE,
                "a sample is beyond any IMU's range; check the driver, imu.gyro_unit and "
                "imu.accel_unit",
            )
        self._watch_gravity(stamp, accel)
        self._watch_change(stamp, (gx, gy, gz, ax, ay, az))
        if self._faults:
            for reason, message in self._faults.values():
                self.source.report(Level.ERROR, reason, f"{message}. The IMU is not used")
            self.source.verdict(stamp, reason)
            return None
        return stamp, gyro, accel

    def compare_turn(self, wheel_rate: float) -> None:
        """Check the gyro's unit and sign against the wheels, over some seconds of turning."""
        if abs(wheel_rate) < 0.05 or self._mount is None:
            return
        turn = self._turn
        turn[0] += self._yaw_rate * wheel_rate
        turn[1] += wheel_rate * wheel_rate
        turn[2] += 1
        if turn[2] < 25:
            return
        ratio = turn[0] / turn[1]
        if 25 < abs(ratio) < 130:
            message = (
                f"the gyro turns {abs(ratio):.0f} times as fast as the wheels, so it seems to be "
                "in deg/s; set imu.gyro_unit: deg/s"
            )
            self._faults["turn"] = (Reason.WRONG_UNITS, message)
        elif 0.3 < ratio < 3:
            self._faults.pop("turn", None)
        elif -3 < ratio < -0.3 and turn[1] > 0.5 and not self._faults:
            message = "the gyro and the wheels turn opposite ways; check imu.mount and the wheels"
            self.source.report(Level.WARN, Reason.WRONG_MOUNT, message)
        self._turn = [0.0, 0.0, 0]

    def _to_base(self, x: float, y: float, z: float, scale: float, bias: Sequence[float]) -> Vector:
        x, y, z = x * scale - bias[0], y * scale - bias[1], z * scale - bias[2]
        a, b, c, d, e, f, g, h, i = self._R
        return a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z

    def _watch_change(self, stamp: float, values: tuple[float, ...]) -> None:
        """A sensor that had noise on every axis, and now repeats itself exactly, has hung."""
        if values != self._values:
            if self._noisy_samples < _NOISY_SAMPLES:
                self._noisy_samples += all(map(ne, values, self._values))
            self._values, self._changed = values, stamp
            if self._faults:
                self._faults.pop("frozen", None)
        elif self._noisy_samples >= _NOISY_SAMPLES and stamp - self._changed > 0.3:
            message = "it repeats one sample exactly, so it has hung; restart its driver"
            self._faults["frozen"] = (Reason.FROZEN, message)

    def _watch_gravity(self, stamp: float, accel: Vector) -> None:
        """On average a ground robot feels one gravity, upwards."""
        force = self._force
        force[0] += accel[0]
        force[1] += accel[1]
        force[2] += accel[2]
        self._samples += 1
        if self._samples == 1:
            self._since = stamp
        if 0 <= stamp - self._since < self._window:
            return
        size = math.hypot(*force) / self._samples
        tilt = math.degrees(math.atan2(math.hypot(force[0], force[1]), force[2]))
        self._force, self._samples, self._window = [0.0, 0.0, 0.0], 0, 1.0
        if not 0.6 < size / STANDARD_GRAVITY < 1.6:
            remedy = "it must include gravity, in the unit that imu.accel_unit names"
            if 0.6 < size < 1.6:
                remedy = "it seems to be in g; set imu.accel_unit: g"
            message = f"the accelerometer reads {size:.2f} m/s^2 instead of 9.8: {remedy}"
            self._faults["gravity"] = (Reason.WRONG_UNITS, message)
        elif tilt > 60:
            how = "upside down" if tilt > 135 else "on its side"
            message = (
                f"gravity is {tilt:.0f} degrees from the base's z axis, so the IMU or the robot is "
                f"{how}; correct its transform in /tf_static, or set imu.mount"
            )
            self._faults["gravity"] = (Reason.WRONG_MOUNT, message)
        else:
            self._faults.pop("gravity", None)
