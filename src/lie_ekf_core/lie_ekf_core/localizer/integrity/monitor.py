"""Each record as it closes: the fault models correct it, and a standing robot's says so."""

from __future__ import annotations

import math
from collections import deque

from lie_ekf_core.localizer.frontend.packing import MAX_RECORDS
from lie_ekf_core.localizer.frontend.record_builder import RecordBuilder
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.correction import Correction, correction_for
from lie_ekf_core.localizer.integrity.zero_velocity import ZeroVelocityDetector, rolls
from lie_ekf_core.models.inertial import INERTIAL, STILL, Motion
from lie_ekf_core.models.record import (
    EXTRA_NOISE,
    HALVES,
    HEALTH,
    TROUBLED,
    WHEEL_VARIANCE,
    Record,
    undo_standing,
)

# A start may go unnoticed for this long (s), so that much is integrated again.
_HINDSIGHT = 0.6


class Monitor:
    """`records` are those that the horizon has yet to take, and `recent` the last few of all."""

    def __init__(
        self, builder: RecordBuilder, bank: FaultBank | None, detector: ZeroVelocityDetector | None
    ) -> None:
        self.records: deque[Record] = deque()
        self.recent: deque[Record] = deque(maxlen=MAX_RECORDS)
        self.standing = False
        self.moving_since = 0.0
        """Records from here on that said that the robot stood have been corrected."""
        self.troubled_at = -math.inf
        """When a sensor was last wrong, or the IMU was missing."""
        self._builder, self._bank, self._detector = builder, bank, detector
        self._correction: Correction | None = None

    def close(self, horizon: float) -> None:
        """Take the record that is due. Fixes up to the `horizon` have been fused."""
        record, before = self._builder.close(), self._correction
        self.troubled_at = max(self.troubled_at, self._builder.troubled_at)
        if self._bank is not None and self._builder.is_sparse:
            self._bank.forget_witnesses()
            self._correction = None
        elif self._bank is not None:
            self._correction = correction_for(self._bank.add(record, horizon))
        if (correction := self._correction) is not None:
            correction.apply(record, self._builder.wheel_period)
            correction.add_onset(record, before)
            if correction.is_fault:
                self.troubled_at = self._builder.newest
        if self.troubled_at > record.start:
            record.motion[HEALTH] = TROUBLED
        if correction is not None and correction.doubts_wheels:
            self._set_off(record.end)
        elif self._detector is not None:
            imu_error = None if correction is None else correction.imu_error
            stood, self.standing = self.standing, self._detector.stands(record, imu_error)
            if stood and not self.standing:
                self._undo_standing(record.end)
        self.records.append(self._marked(record))
        self.recent.append(record)

    def check_wheels(self) -> None:
        """While the robot stands: its start is not left for the record's end to notice."""
        if (sample := self._builder.last_wheels) and rolls(sample):
            self._set_off(sample[0])

    def open_record(self) -> Record:
        """Until it is judged, a record is taken to be as wrong as the last."""
        record = self._builder.open_record()
        if self._correction is not None:
            self._correction.apply(record, self._builder.wheel_period)
            # The wheels' error may have changed or ended, and nothing can have shown that yet.
            for at in HALVES if self._correction.doubts_wheels else ():
                record.motion[at + WHEEL_VARIANCE] = 0.0
        return self._marked(record)

    def motion(self) -> Motion:
        """By the newest sample, less its known error."""
        kind, gyro, accel, extra_noise, _ = self._builder.motion()
        if self.recent:
            extra_noise = self.recent[-1].motion[EXTRA_NOISE]
        if kind == INERTIAL and self._correction is not None:
            gyro = [
                rate - error for rate, error in zip(gyro, self._correction.imu_error, strict=False)
            ]
        return Motion(
            STILL if self.standing and kind == INERTIAL else kind, gyro, accel, extra_noise
        )

    def _marked(self, record: Record) -> Record:
        for at in HALVES if self.standing else ():
            if record.motion[at] == INERTIAL:
                record.motion[at] = STILL
        return record

    def _set_off(self, stamp: float) -> None:
        if self._detector is not None:
            self._detector.clear()
        if self.standing:
            self.standing = False
            self._undo_standing(stamp)

    def _undo_standing(self, stamp: float) -> None:
        self.moving_since = stamp - _HINDSIGHT
        undo_standing(self.records, self.moving_since)
