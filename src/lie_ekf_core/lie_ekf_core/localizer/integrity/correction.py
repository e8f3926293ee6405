"""How the errors that the bank finds in a record correct its steps, for the filter and the team."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import add, sub
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.fault_errors import ACCEL, GYRO, LIKELY, SLIP, Errors
from lie_ekf_core.models.fault_modes import BOUNCE_DENSITIES
from lie_ekf_core.models.inertial import INERTIAL, STILL, Doubt, Motion
from lie_ekf_core.models.step import Step

# What is not known of an error lasts about this long (s). The filter is given the white noise
# that would lead it as far astray.
_WHEELS_LAST, _GYRO_LASTS, _ACCEL_LASTS = 5.0, 2.0, 1.0
# The filter follows mended wheels within this time (s). A fault has gone unnoticed for this long.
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

    def apply(self, steps: Sequence[Step], period: float) -> list[Step]:
        """`period` is the wheels'."""
        error, densities, wheel_error, wheel_densities, _ = self
        moves, mended = self.doubts_wheels, []
        variance = [density / period for density in wheel_densities]
        for stamp, motion, wheels, doubt in steps:
            if motion.kind <= STILL:
                kind, gyro, accel, shake, trend = motion
                motion = Motion(
                    INERTIAL if moves else kind,
                    [*map(sub, gyro, error)],
                    [*map(sub, accel, error[3:])],
                    [*map(add, shake, densities)],
                    [*map(sub, trend, error)],
                )
            if wheels is not None and moves:
                wheels = wheels._replace(
                    velocity=[*map(sub, wheels.velocity, wheel_error)],
                    variance=[*map(add, wheels.variance, variance)],
                    trend=[*map(sub, wheels.trend, wheel_error)],
                )
            mended.append(Step(stamp, motion, wheels, doubt))
        return mended

    def with_onset(self, step: Step, before: Correction | None) -> Step:
        """When a wheel error is first found, add the drift so far to the position's covariance."""
        if not any(self.wheel_error) or (before is not None and any(before.wheel_error)):
            return step
        drift = _UNNOTICED * math.hypot(*self.wheel_error)
        return step._replace(doubt=(step.doubt or Doubt())._replace(position=drift))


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
    # Mended wheels hold the accelerometer already, so the filter is to follow them alone.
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
