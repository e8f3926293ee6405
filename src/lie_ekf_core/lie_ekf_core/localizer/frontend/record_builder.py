"""The IMU's and the wheels' samples, cut into records.

A sample is only put on a list, as `kernel.samples` lays it out. The body frame is the base's,
shifted to the IMU.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from operator import add

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.kernel.samples import IMU_NOISE, WHEEL_NOISE, first_memory
from lie_ekf_core.kernel.types import SensorNoise
from lie_ekf_core.localizer.frontend.imu import ImuInput, ImuReading
from lie_ekf_core.localizer.frontend.stand_in import StandIn
from lie_ekf_core.localizer.frontend.wheels import WheelInput, WheelReading
from lie_ekf_core.models import inertial
from lie_ekf_core.models.inertial import BLIND, INERTIAL, WHEELS, Inflation, Motion
from lie_ekf_core.models.record import HALF, INFLATION, RECORDS_A_SECOND, Record
from lie_ekf_core.results import Learnt, Reason

# The worst lateness fades by this factor with each message.
FORGETTING = 0.995
# The IMU, and the wheels, have paused after this long (s), or after so many of their periods.
_IMU_GAP, _WHEEL_GAP, _PERIODS = 0.15, 0.25, 3.5
# A turn goes on unseen for this long (s). A gap beyond the second is one record, however long.
_TURN_LASTS, _LONG_GAP = 0.5, 1.0
# A record waits this long (s) beyond the wheels' lateness, and at least so long if it must.
_WAIT, _LONG_WAIT = 0.01, 0.4
# Samples this close (s) show all of a robot's motion. Between sparser ones, its rate and its force
# walk unseen by so much a root second.
_SAMPLED, _BETWEEN_SAMPLES = 0.11, (0.0, 0.0, 0.4, 0.5, 0.5, 0.0)
# The least variance of the wheels' rate of turn.
_TURN_VARIANCE = 0.012**2
# This bounds memory whatever the rates are.
_MOST_SAMPLES = 2000
_NOTHING = (0.0,) * 6


class RecordBuilder:
    """Records are closed up to `closed`, and samples reach `newest`. The next closes at `due`."""

    def __init__(
        self,
        imu: ImuInput,
        wheels: WheelInput,
        noise: SensorNoise,
        stand_in: StandIn,
        get_state: Callable[[], tuple[Array, Array]],
        stamp: float,
        max_delay: float,
    ) -> None:
        self.newest = self.closed = stamp
        self.troubled_at = -math.inf
        """When the IMU, or its gyro, was last missing."""
        self.last_wheels: tuple = ()
        self._imu, self._wheels, self._origin = imu, wheels, imu.origin
        self._noise, self._memory = noise, first_memory(noise.gyro, noise.accel)
        self._stand_in, self._get_state = stand_in, get_state
        self._imu_rows: list[tuple] = [(stamp, BLIND, *_NOTHING, None)]
        self._wheel_rows: list[tuple] = []
        self._point: Sequence[float] = self._origin
        self._inflation: Sequence[float] = ()
        self._last_imu = self._alone_since = -math.inf
        self._fused, self._lateness, self._longest_wait = 0, 0.0, max(_LONG_WAIT, max_delay)
        self._number = math.ceil((stamp + HALF) * RECORDS_A_SECOND)
        self._set_due()

    @property
    def wheel_period(self) -> float:
        """The time between their samples (s)."""
        return self._wheels.stream.period

    @property
    def longest_pause(self) -> float:
        """The time (s) that may pass between samples, with all well."""
        return _PERIODS * max(self._imu.stream.period, self.wheel_period)

    @property
    def is_sparse(self) -> bool:
        """Whether the IMU misses so much that no fault could be told from what it misses."""
        return self._imu.stream.period > 3 * _SAMPLED

    def continue_from(self, other: RecordBuilder) -> None:
        """Take over the noise that it has measured of the same sensors."""
        self._memory[:] = other._memory

    def motion(self) -> Motion:
        """By the newest sample."""
        row = self._imu_rows[-1]
        return Motion(row[1], row[2:5], row[5:8])

    def add_imu(self, reading: ImuReading) -> None:
        """Go on to this reading's stamp."""
        stamp, stand_in, rows = reading.stamp, self._stand_in, self._imu_rows
        gyro, accel, extra_noise = reading.gyro, reading.accel, None
        sample: Sequence[float] | None
        if gyro is not None and accel is not None and reading.has_gravity and not stand_in.away:
            sample = gyro + accel
        else:
            if (sample := stand_in.complete(reading, self.wheel_period)) is None:
                return self._imu.log.tally(Reason.SILENT)
            if gyro is None:
                self.troubled_at = stamp  # The wheels' turn must not pass for the gyro's scale.
            if stand_in.inflation:
                self._inflate(stand_in.inflation)
            extra_noise = stand_in.extra_noise
        if (unseen := self._imu.stream.period - _SAMPLED) > 0:
            between = ((density * unseen) ** 2 / 12 for density in _BETWEEN_SAMPLES)
            extra_noise = [*map(add, between, extra_noise or _NOTHING)]
        silence, self._last_imu, self._alone_since = stamp - self._last_imu, stamp, math.inf
        if stamp <= self.newest and (stamp < self.newest or rows[-1][1] == INERTIAL):
            return self._imu.log.verdict(stamp, Reason.TOO_LATE)
        if rows[-1][1] != INERTIAL or (silence > _IMU_GAP and self._has_paused(silence)):
            self.coast(stamp)
        rows.append((stamp, INERTIAL, *sample, extra_noise))
        self.newest = stamp
        self._fused += 1
        if len(rows) > _MOST_SAMPLES:
            del rows[1:-1:2]

    def add_wheels(self, reading: WheelReading) -> None:
        """Keep a reading for its record. If the IMU has clearly stopped, go on by the wheels."""
        stamp, rows = reading.stamp, self._wheel_rows
        self._stand_in.wheels, self._point = reading, reading.point
        if not self.last_wheels:  # A robot may start at any speed.
            self._inflate(Inflation(velocity=math.hypot(*reading.velocity)))
        self._lateness *= FORGETTING
        if (late := self.newest - stamp) > self._lateness:
            self._lateness = late
            self._set_due()
        if stamp <= self.closed:
            if stamp < self.closed - 2 * HALF:
                return self._wheels.log.verdict(stamp, Reason.TOO_LATE)
            stamp = math.nextafter(self.closed, math.inf)
        self.last_wheels = (
            stamp,
            *reading.velocity,
            reading.turn,
            *reading.variance,
            _TURN_VARIANCE,
        )
        rows.append(self.last_wheels)
        if late < 0:
            # In a backlog the wheels can be far ahead of an IMU that is still coming.
            self._alone_since = min(self._alone_since, stamp)
            if self._has_paused(stamp - self._alone_since) or len(rows) > _MOST_SAMPLES // 4:
                self.coast(stamp)
        if len(rows) > _MOST_SAMPLES:
            del rows[::2]

    def coast(self, stamp: float) -> None:
        """Go on to `stamp` without the IMU."""
        if self._imu.log.received and stamp > self.newest:
            self.troubled_at = stamp
        gap = max(_WHEEL_GAP, _PERIODS * self.wheel_period)
        for at, speed, _, _, turn, *_ in self._wheel_rows:
            if at - self.newest > gap and at <= stamp:
                self._go_blind(at)
            elif self.newest < at <= stamp:
                density = self._wheels.turn_density(turn)
                learning = (density, speed, 0.0) if density else (0.0, 0.0, 0.0)
                self._imu_rows.append((at, WHEELS, 0.0, 0.0, turn, *learning, None))
                self.newest = at
        if stamp > self.newest:
            self._go_blind(stamp)

    def close(self) -> Record:
        """The record that is `due`."""
        imu, wheels = self._imu_rows, self._wheel_rows
        if imu[1][0] - self.closed > max(_LONG_GAP, self.longest_pause):
            self._number = math.floor(imu[1][0] * RECORDS_A_SECOND)
        end = self._number / RECORDS_A_SECOND
        last = bisect_left(imu, (end,))
        self._imu_rows = imu[last - (imu[last][0] > end) :]
        self._wheel_rows = [row for row in wheels if row[0] > end]
        if abs(self._noise.period / self.wheel_period - 1) > 0.02:
            self._noise = self._noise._replace(period=self.wheel_period)
        record = self._record(end, imu[: last + 1], [row for row in wheels if row[0] <= end], True)
        if self._fused:
            self._imu.log.fused(self._last_imu, self._fused)
        self.closed, self._number, self._inflation, self._fused = end, self._number + 1, (), 0
        self._set_due()
        return record

    def open_record(self) -> Record:
        """What has come since `closed`, for the predictor."""
        return self._record(self.newest, self._imu_rows, self._wheel_rows, False)

    def measured(self) -> dict[str, list[Learnt]]:
        """The noise of the IMU and of the wheels, by topic."""
        if not self._noise.adaptive:
            return {}
        imu, wheels = (tuple(self._memory[at] ** 0.5) for at in (IMU_NOISE, WHEEL_NOISE))
        gyro, accel, speeds = (tuple(map(float, each)) for each in (imu[:3], imu[3:], wheels[:3]))
        return {
            self._imu.log.name: [
                Learnt("gyro noise", gyro, (), "rad/s/√Hz"),
                Learnt("accelerometer noise", accel, (), "m/s²/√Hz"),
            ],
            self._wheels.log.name: [Learnt("noise", speeds, (), "m/s")],
        }

    def _record(self, end: float, imu: list[tuple], wheels: list[tuple], final: bool) -> Record:
        start, (x, y, z), origin = self.closed, self._point, self._origin
        motion, turn, spikes = kernel.summarize(
            start, end, imu, wheels, self._noise, self._memory, final
        )
        if self._inflation:
            motion[INFLATION] = self._inflation
        if final and wheels:
            self._wheels.log.fused(wheels[-1][0], len(wheels) - len(spikes))
            for stamp in spikes:
                self._wheels.log.verdict(stamp, Reason.OUTLIER)
        lever = (x - origin[0], y - origin[1], z - origin[2])
        return Record(start, end, motion, lever, turn, (imu, wheels))

    def _set_due(self) -> None:
        self.due = self._number / RECORDS_A_SECOND + min(self._lateness + _WAIT, self._longest_wait)

    def _inflate(self, inflation: Inflation) -> None:
        self._inflation = [*map(max, self._inflation or _NOTHING, inflation)]

    def _has_paused(self, silence: float) -> bool:
        return silence > _IMU_GAP and silence > _PERIODS * self._imu.stream.period

    def _go_blind(self, stamp: float) -> None:
        rate, gap = 0.0, stamp - self.newest
        if gap < _TURN_LASTS:
            rate = float(inertial.true_rate(self._get_state()[0], self.motion())[0][2])
        self._imu_rows.append(
            (stamp, BLIND, 0.0, 0.0, rate, 0.0, 0.0, 0.0, inertial.blind_noise(gap))
        )
        self.newest = stamp
