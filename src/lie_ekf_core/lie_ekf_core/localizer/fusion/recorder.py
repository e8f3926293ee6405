"""From the IMU's and the wheels' samples to steps, as the monitors judge them at the present."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence

from lie_ekf_core import kernel
from lie_ekf_core.filter import Test
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.localizer.fusion.predictor import Predictor
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.imu import ImuReading
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.localizer.monitors.agreement import Agreement
from lie_ekf_core.localizer.monitors.motion import MotionMonitors
from lie_ekf_core.localizer.monitors.stand_in import StandIn
from lie_ekf_core.localizer.monitors.standstill import HINDSIGHT
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models.inertial import BLIND, WHEELS, Motion, true_rate
from lie_ekf_core.models.step import Step
from lie_ekf_core.results import Level, Reason

_ZERO = (0.0, 0.0, 0.0)
_MAX_WAITING = 500
# The IMU, and the wheels, have paused after this long (s), or after so many of their periods.
_IMU_GAP, _WHEEL_GAP, _PERIODS = 0.15, 0.25, 3.5
# A turn lasts for a moment unseen (s), but no longer.
_TURN_LASTS = 0.5
# The worst lateness fades by this factor with each message.
FORGETTING = 0.995


class Recorder:
    """The body frame is the base's, shifted to the IMU."""

    def __init__(
        self,
        steps: Steps,
        predictor: Predictor,
        monitors: MotionMonitors,
        agreement: Agreement,
        inputs: Inputs,
        gate_probability: float,
        on_reset: Callable[[float, Reason], None],
    ) -> None:
        self.slipped_at = self.troubled_at = -math.inf
        """When the wheels last slipped; and when that was, or the IMU was missing."""
        self.lateness = 0.0
        """How far (s) the wheels have lately come behind the IMU, at worst."""
        self._steps, self._predictor, self._monitors = steps, predictor, monitors
        self._imu, self._wheels, self._origin = inputs.imu, inputs.wheels, inputs.imu.origin
        self._gate = gate(gate_probability, 3)
        self._on_reset, self._agreement = on_reset, agreement
        self._stand_in = StandIn(inputs.fleet.gravity, predictor.state)
        self._last_imu: tuple[float, Sequence[float]] = (-math.inf, _ZERO * 2)
        self._alone_since = -math.inf
        self._waiting: deque[WheelReading] = deque()

    def present(self) -> Motion:
        """The motion with the gyro's newest reading, instead of the mean of the last two."""
        motion = self._steps.motion
        return (
            motion if motion.kind >= WHEELS else Motion(motion.kind, self._last_imu[1][:3], _ZERO)
        )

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
            doubt = monitors.doubt()
            if stamp > steps.newest or doubt:
                steps.add(Step(stamp, motion, None, doubt))
            if doubt:
                self._on_reset(stamp, Reason.RESET_GYRO_BIAS)
        if stand_in.doubt:
            steps.add(Step(stamp, steps.motion, None, stand_in.doubt))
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
            self._record_wheels(reading, steps.motion_at(stamp))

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
        self._steps.undo_standing(stamp - HINDSIGHT)
        self._predictor.changed(0)

    def _go_blind(self, stamp: float) -> None:
        rate = 0.0
        if stamp - self._steps.newest < _TURN_LASTS:
            rate = float(true_rate(self._predictor.state()[0], self._steps.motion)[0][2])
        self._steps.add(Step(stamp, Motion(BLIND, (0.0, 0.0, rate), _ZERO)))

    def _record_wheels(self, reading: WheelReading, motion: Motion) -> None:
        steps, predictor, monitors = self._steps, self._predictor, self._monitors
        stamp, source = reading.stamp, self._wheels.source
        (x, y, z), origin = reading.point, self._origin
        lever = (x - origin[0], y - origin[1], z - origin[2])
        wheels = monitors.weigh(reading, lever, self._wheels.stream.period)
        if stamp > steps.newest:
            steps.add(Step(stamp, motion))
        mean, P = predictor.state() if stamp == steps.newest else predictor.state_at(stamp)
        distance, innovation = kernel.try_wheels(mean, P, wheels, motion)
        test = Test(0.0 if monitors.still else distance / self._gate, innovation)
        reason, doubt = monitors.judge(stamp, wheels, test)
        self._agreement.wheels(
            stamp, math.hypot(*reading.velocity), reason, math.hypot(*innovation)
        )
        if reason is Reason.FUSED or doubt:
            predictor.changed(steps.add(Step(stamp, motion, wheels, doubt)))
            source.fused(stamp)
            source.test = test
        else:
            source.verdict(stamp, reason, None, test)
        if doubt:
            self._on_reset(stamp, reason)
        if reason is Reason.WHEEL_SLIP:
            self.slipped_at = self.troubled_at = stamp
            source.report(Level.WARN, reason, monitors.trouble)
