"""How the errors that the bank finds in a record correct it, for the filter and the team."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from operator import add, sub
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models import record as at
from lie_ekf_core.models.fault_errors import ACCEL, GYRO, LIKELY, SLIP, Errors
from lie_ekf_core.models.fault_modes import BOUNCE_DENSITIES
from lie_ekf_core.models.inertial import INERTIAL, Inflation

# What is not known of an error lasts about this long (s). The filter is given the white noise
# that would lead it as far astray.
_WHEELS_LAST, _GYRO_LASTS, _ACCEL_LASTS = 5.0, 2.0, 1.0
# The filter follows corrected wheels within this time (s). A fault goes unnoticed for this long.
_FOLLOWING, _UNNOTICED = 0.2, 0.3


class Correction(NamedTuple):
    """What to take off the readings, and the squared noise densities to add to them."""

    imu_error: Sequence[float]
    imu_densities: Sequence[float]
    wheel_error: Sequence[float]
    wheel_densities: Sequence[float]
    is_fault: bool
    """A bounce is none: it is only noise, and may go on for good."""

    @property
    def doubts_wheels(self) -> bool:
        return any(self.wheel_densities)

    def apply(self, record: at.Record, period: float) -> None:
        """In place. `period` is the wheels'."""
        numbers, span = record.motion, max(period, at.HALF)
        variances = [density / span for density in self.wheel_densities]

        def change(start: int, operation: Callable, amounts: Sequence[float]) -> None:
            place = slice(start, start + len(amounts))
            numbers[place] = map(operation, numbers[place], amounts)

        change(at.EXTRA_NOISE.start, add, self.imu_densities)
        change(at.GYRO_TREND.start, sub, self.imu_error[:3])
        change(at.WHEEL_TREND.start, sub, self.wheel_error[:2])
        for half in at.HALVES:
            if numbers[half] == INERTIAL:
                change(half + at.GYRO, sub, self.imu_error)
            if numbers[half + at.WHEEL_VARIANCE]:
                change(half + at.WHEELS, sub, self.wheel_error)
                change(half + at.WHEEL_VARIANCE, add, variances)

    def add_onset(self, record: at.Record, before: Correction | None) -> None:
        """When a wheel error is first found, add the drift so far to the position's covariance."""
        if any(self.wheel_error) and (before is None or not any(before.wheel_error)):
            drift = Inflation(position=_UNNOTICED * math.hypot(*self.wheel_error))
            record.motion[at.INFLATION] = map(max, record.motion[at.INFLATION], drift)


def correction_for(errors: Errors | None) -> Correction | None:
    """None if no error is likely to matter."""
    if errors is None:
        return None
    likely = errors.chance > LIKELY
    taken: Array = errors.mean * likely
    # A gyro is right so much more often than the wheels' turn that it has the benefit of a doubt.
    taken[GYRO] *= errors.is_significant(GYRO)
    left = (errors.variance + (errors.mean - taken) ** 2) * likely
    slip = 2 * _WHEELS_LAST * left[SLIP]
    # Corrected wheels hold the accelerometer already, so the filter is to follow them alone.
    accel = 2 * _ACCEL_LASTS * left[ACCEL] + slip / _FOLLOWING**2
    densities = np.concatenate((2 * _GYRO_LASTS * left[GYRO], accel))
    if errors.bouncing > LIKELY:
        slip += errors.bouncing * BOUNCE_DENSITIES
    if not (densities.any() or slip.any()):
        return None
    imu_error = [*taken[GYRO].tolist(), *taken[ACCEL].tolist()]
    return Correction(
        imu_error, densities.tolist(), taken[SLIP].tolist(), slip.tolist(), bool(densities.any())
    )
