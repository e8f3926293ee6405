"""The IMU's input: whichever of its halves are usable, as one reading."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Imu
from lie_ekf_core.frames import Frames
from lie_ekf_core.localizer.frontend.clocks import Lateness, Now, Stream
from lie_ekf_core.localizer.frontend.imu_halves import Accelerometer, Gyro, Vector
from lie_ekf_core.localizer.frontend.mounting import Mounting
from lie_ekf_core.localizer.frontend.wheels import WheelReading
from lie_ekf_core.measurements import AccelSample, ImuSample
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.log import SourceLog

# An accelerometer on a topic of its own counts for this long (s), and so many samples may wait.
_HELD, _MAX_WAITING = 0.15, 1000


@dataclass(slots=True)
class ImuReading:
    """Rate and specific force in the base's axes; at most one is None."""

    stamp: float
    gyro: Vector | None
    accel: Vector | None
    has_gravity: bool


class ImuInput:
    """The gyro sets the pace. `accel_log` is `log`, unless that half has its own topic."""

    def __init__(
        self, settings: Imu, frames: Frames, log: SourceLog, accel_log: SourceLog, max_delay: float
    ) -> None:
        self.log, self.accel_log = log, accel_log
        self.stream = Stream(log)
        self.origin: Vector = (0.0, 0.0, 0.0)
        """The accelerometer's. A gyro reads the same anywhere."""
        self._settings = settings
        self._mounting = Mounting(settings, frames, log)
        self._accel_mounting = Mounting(settings, frames, accel_log)
        self._gyro, self._accel = Gyro(settings), Accelerometer(settings)
        self._mount: Array | None = None
        self._lateness = Lateness(accel_log, max_delay)
        self._waiting: deque[tuple[float, Vector]] = deque(maxlen=_MAX_WAITING)
        self._held: tuple[float, Vector | None] = (-math.inf, None)

    def read(self, sample: ImuSample, received: float) -> ImuReading | None:
        """None for a sample that was counted as dropped."""
        settings, gyro, accel = self._settings, self._gyro, self._accel
        stamp = sample.stamp + settings.time_offset
        if not self.stream.admit(stamp, received):
            return None
        mount = self._mounting.of(sample.frame, stamp)
        if mount is None:
            return None
        rate = gyro.convert(stamp, sample.gyro, mount)
        if settings.accel_topic is None and mount is self._mount:
            force = accel.read(stamp, sample.accel, mount)
        elif settings.accel_topic is None:
            force = self._read_force(stamp, sample, mount)
        else:
            force = self._force_until(stamp)
        if gyro.stuck and accel.stuck and gyro.noisy and accel.noisy:
            gyro.hang("it")
            accel.hang("it")
        if gyro.faults or accel.faults or accel.askew:
            return self._what_is_left(ImuReading(stamp, rate, force, accel.has_gravity))
        return ImuReading(stamp, rate, force, accel.has_gravity)

    def read_accel(self, sample: AccelSample, now: Now) -> None:
        """Keep a sample for the gyro's next."""
        settings, log = self._settings, self.accel_log
        stamp = sample.stamp + settings.time_offset
        if math.isnan(now.clock):
            return log.tally(Reason.STARTING)
        if (fault := self._lateness.fault(stamp + self.stream.correction, now)) is not None:
            return log.verdict(stamp, fault)
        mount = self._accel_mounting.of(sample.frame, stamp)
        if mount is not None and (force := self._read_force(stamp, sample, mount)) is not None:
            self._waiting.append((stamp, force))
            log.fused(stamp)

    def compare(self, wheels: WheelReading) -> None:
        """Check both halves against the wheels."""
        self._accel.compare_speed(wheels.velocity[0])
        if self._gyro.is_opposed_by(wheels.turn) and not self._accel.askew:
            message = "the gyro and the wheels turn opposite ways; check imu.mount and the wheels"
            self.log.report(Level.WARN, Reason.WRONG_MOUNT, message)

    @property
    def mount(self) -> Array | None:
        """T_base_sensor of the accelerometer's last sample."""
        return self._mount

    def continue_from(self, other: ImuInput) -> None:
        """Take over all that it has found out about the same IMU."""
        self.stream.continue_from(other.stream)
        self.origin, self._mount = other.origin, other._mount
        self._gyro, self._accel, self._held = other._gyro, other._accel, other._held

    def forget(self) -> None:
        """Time has jumped back."""
        self._waiting.clear()

    def _read_force(
        self, stamp: float, sample: ImuSample | AccelSample, mount: Array
    ) -> Vector | None:
        if mount is not self._mount:
            self._mount, self.origin = mount, tuple(mount[:3, 3].tolist())
        return self._accel.read(stamp, sample.accel, mount)

    def _force_until(self, stamp: float) -> Vector | None:
        """The mean since the gyro's last sample; from a slower accelerometer, its latest."""
        due = []
        while self._waiting and self._waiting[0][0] <= stamp:
            at, force = self._waiting.popleft()
            if stamp - at < _HELD:
                due.append(force)
        if due:
            x, y, z = (sum(axis) / len(due) for axis in zip(*due, strict=True))
            self._held = (stamp, (x, y, z))
        return self._held[1] if abs(stamp - self._held[0]) < _HELD else None

    def _what_is_left(self, reading: ImuReading) -> ImuReading | None:
        gyro, accel = self._gyro, self._accel
        faults = [(self.log, fault) for fault in gyro.faults.values()]
        faults += [(self.accel_log, fault) for fault in accel.faults.values()]
        left, outcome = None, "The IMU is not used"
        if accel.askew:
            faults.append((self.log, (Reason.WRONG_MOUNT, accel.askew)))
        elif not gyro.faults:
            left, outcome = replace(reading, accel=None), "Only the gyro is used"
        elif not accel.faults and reading.accel is not None and accel.has_gravity:
            left, outcome = replace(reading, gyro=None), "The wheels stand in for the gyro"
        for log, (reason, message) in faults:
            log.report(Level.ERROR, reason, f"{message}. {outcome}")
        if left is None:
            self.log.verdict(reading.stamp, reason)
        return left
