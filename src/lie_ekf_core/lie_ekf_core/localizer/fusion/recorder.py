"""From the IMU's and the wheels' samples to steps, as the monitors judge them at the present."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.filter import Test
from lie_ekf_core.localizer.fusion.predictor import Predictor
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.imu import ImuReading
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.localizer.integrity.referee import Referee
from lie_ekf_core.localizer.monitors.motion import MotionMonitors
from lie_ekf_core.localizer.monitors.stand_in import StandIn
from lie_ekf_core.localizer.monitors.standstill import HINDSIGHT
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models.inertial import BLIND, WHEELS, Doubt, Motion, true_rate
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import velocity_innovation
from lie_ekf_core.results import Reason

_ZERO = (0.0, 0.0, 0.0)
_MAX_WAITING = 500
# The IMU, and the wheels, have paused after this long (s), or after so many of their periods.
_IMU_GAP, _WHEEL_GAP, _PERIODS = 0.15, 0.25, 3.5
# A turn lasts for a moment unseen (s), but no longer.
_TURN_LASTS = 0.5
# A record waits this long (s) beyond the wheels' lateness, and at most `_LONG_WAIT` in all.
_WAIT, _LONG_WAIT = 0.01, 0.4
# The worst lateness fades by this factor with each message.
FORGETTING = 0.995


class Recorder:
    """The body frame is the base's, shifted to the IMU."""

    def __init__(
        self,
        steps: Steps,
        predictor: Predictor,
        monitors: MotionMonitors,
        referee: Referee,
        inputs: Inputs,
    ) -> None:
        self.troubled_at = -math.inf
        """When a sensor was last wrong, or the IMU was missing."""
        self.lateness = 0.0
        """How far (s) the wheels have lately come behind the IMU, at worst."""
        self._steps, self._predictor, self._monitors = steps, predictor, monitors
        self._imu, self._wheels, self._origin = inputs.imu, inputs.wheels, inputs.imu.origin
        self._referee = referee
        self._stand_in = StandIn(inputs.fleet.gravity, predictor.state)
        self._last_imu: tuple[float, Sequence[float]] = (-math.inf, _ZERO * 2)
        self._alone_since = -math.inf
        self._last_wheels: Step | None = None
        self._waiting: deque[WheelReading] = deque()

    def present(self) -> Motion:
        """The motion with the gyro's newest reading, instead of the mean of the last two."""
        motion = self._steps.motion
        if motion.kind >= WHEELS or self._referee.correction is not None:
            return motion
        return Motion(motion.kind, self._last_imu[1][:3], _ZERO)

    def test_wheels(self) -> None:
        """For the status: their newest sample against the filter."""
        if self._last_wheels is None or (wheels := self._last_wheels.wheels) is None:
            return
        x, P = self._predictor.state()
        innovation, H = velocity_innovation(x, wheels, self._last_wheels.motion)
        distance = innovation @ np.linalg.solve(H @ P @ H.T + np.diag(wheels.variance), innovation)
        self._wheels.source.test = Test(float(distance) / wheels.gate, innovation.tolist())

    def prime(self, imu: ImuReading) -> None:
        """Note the reading that the run starts at."""
        if (sample := self._stand_in.complete(imu)) is not None:
            self._last_imu, self._alone_since = (imu.stamp, sample), math.inf

    def add_imu(self, imu: ImuReading) -> None:
        """Record up to this reading, and on the way the wheels that waited for it."""
        steps, monitors, (before, previous) = self._steps, self._monitors, self._last_imu
        stamp, stand_in = imu.stamp, self._stand_in
        if (sample := stand_in.complete(imu)) is None:
            self._imu.source.tally(Reason.SILENT)
            return
        self._last_imu, self._alone_since = (stamp, sample), math.inf
        if imu.gyro is None:
            self.troubled_at = stamp  # The wheels' turn must not pass for the gyro's scale.
        if stamp <= steps.newest:
            self._imu.source.verdict(stamp, Reason.TOO_LATE)
            return
        dt = stamp - before
        if self._has_paused(dt):
            self.coast(stamp)
        else:
            was_still, due = monitors.still, []
            while self._waiting and self._waiting[0].stamp <= stamp:
                due.append(self._waiting.popleft())
                monitors.hear(due[-1])
            motion = monitors.motion(stamp, dt if dt > 0 else 0.0, previous, sample, stand_in.shake)
            if was_still and not monitors.still:
                self._undo_standing(stamp)
            for reading in due:
                self._record_wheels(reading, motion)
            if stamp > steps.newest:
                self._referee.add(Step(stamp, motion))
        if stand_in.doubt:
            self._referee.add(Step(stamp, self._referee.raw.motion, None, stand_in.doubt))
        self._imu.source.fused(stamp)

    def add_wheels(self, reading: WheelReading) -> None:
        """Record a reading once the IMU has reached its stamp, or has clearly stopped."""
        steps, monitors, stamp = self._steps, self._monitors, reading.stamp
        self._stand_in.hear(reading)
        if stamp > steps.newest:
            self._waiting.append(reading)
            self.lateness *= FORGETTING
            # In a backlog the wheels can be far ahead of an IMU that is still coming.
            self._alone_since = min(self._alone_since, stamp)
            if self._has_paused(stamp - self._alone_since) or len(self._waiting) > _MAX_WAITING:
                self.coast(stamp)
            return
        self.lateness = max(FORGETTING * self.lateness, steps.newest - stamp)
        was_still = monitors.still
        monitors.hear(reading)
        if was_still and not monitors.still:
            self._undo_standing(stamp)
        if stamp < steps.oldest:
            self._wheels.source.verdict(stamp, Reason.TOO_LATE)
        else:
            raw = self._referee.raw
            self._record_wheels(reading, (raw if stamp > raw.oldest else steps).motion_at(stamp))

    def close_records(self, horizon: float) -> None:
        """Have the records judged that no late wheels need be awaited for."""
        referee, until = self._referee, self._steps.newest - min(self.lateness + _WAIT, _LONG_WAIT)
        if until * RECORDS_A_SECOND < referee.closed + 1:
            return
        referee.close(until, horizon, self._wheels.stream.period)
        correction = referee.correction
        self._monitors.mend(() if correction is None else correction.imu_error)
        if correction is not None:
            if correction.is_fault:
                self.troubled_at = self._steps.newest
            if correction.doubts_wheels:
                if self._monitors.still:
                    self._undo_standing(self._steps.newest)
                self._monitors.pause()

    def coast(self, stamp: float) -> None:
        """Go on to `stamp` without the IMU."""
        self._monitors.pause()
        if self._imu.source.received:
            self.troubled_at = stamp
        gap = max(_WHEEL_GAP, _PERIODS * self._wheels.stream.period)
        while self._waiting and self._waiting[0].stamp <= stamp:
            reading = self._waiting.popleft()
            if reading.stamp - self._steps.newest > gap:
                self._go_blind(reading.stamp)
            self._monitors.hear(reading)
            self._record_wheels(reading, Motion(WHEELS, reading.rate, _ZERO))
        if stamp > self._steps.newest:
            self._go_blind(stamp)

    def _has_paused(self, silence: float) -> bool:
        return silence > _IMU_GAP and silence > _PERIODS * self._imu.stream.period

    def _undo_standing(self, stamp: float) -> None:
        self._referee.undo_standing(stamp - HINDSIGHT)

    def _go_blind(self, stamp: float) -> None:
        rate = 0.0
        if stamp - self._steps.newest < _TURN_LASTS:
            rate = float(true_rate(self._predictor.state()[0], self._steps.motion)[0][2])
        self._referee.add(Step(stamp, Motion(BLIND, (0.0, 0.0, rate), _ZERO)))

    def _record_wheels(self, reading: WheelReading, motion: Motion) -> None:
        stamp, source, referee = reading.stamp, self._wheels.source, self._referee
        (x, y, z), origin = reading.point, self._origin
        lever = (x - origin[0], y - origin[1], z - origin[2])
        wheels = self._monitors.weigh(reading, lever, self._wheels.stream.period)
        if wheels is None:
            source.verdict(stamp, Reason.OUTLIER)
            if stamp > self._steps.newest:
                referee.add(Step(stamp, motion))
            return
        # A robot may start at any speed.
        doubt = None if self._last_wheels else Doubt(velocity=math.hypot(*reading.velocity))
        self._last_wheels = Step(stamp, motion, wheels, doubt)
        referee.add(self._last_wheels)
        source.fused(stamp)
