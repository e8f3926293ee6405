"""What a bank of fault modes says of each sensor's present error, over all its modes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models import fault_model as states
from lie_ekf_core.models.fault_modes import BOUNCING, WELL
from lie_ekf_core.models.imm import Bank
from lie_ekf_core.settings.robot import Robot

# Places among the errors. The wheels' velocity is their slip, whatever its cause.
GYRO, ACCEL, SLIP = slice(0, 3), slice(3, 6), slice(6, 9)
ALONG_FLOOR, UP, TURNING = slice(6, 8), slice(8, 9), slice(9, 10)
# An error that is this likely is allowed for.
LIKELY = 0.3

_STATES = slice(states.GYRO_ERROR.start, states.WHEEL_ERROR.stop)
# Smaller errors (rad/s, m/s^2, m/s, rad/s) are left to the filter's own noise and calibrations.
_LEAST = np.repeat((0.01, 0.2, 0.03, 0.03), (3, 3, 3, 1))
# So are the gyro's and the wheels' scales up to these, or so many of their tolerances. The filter
# would never learn a larger one, so that counts as an error.
_SCALES, _SCALED = (states.GYRO_SCALE, states.BY_SPEED.start), (GYRO.stop - 1, SLIP.start)
_LEARNT, _TOLERANCES = (0.04, 0.08), 4.0
# An error is significant if it is so many sigmas from none.
_SIGNIFICANT = 2.5


class Errors(NamedTuple):
    """`chance` is that of an error that matters. A bounce is none, and has a chance of its own."""

    mean: Array
    variance: Array
    chance: Array
    bouncing: float

    def is_significant(self, part: slice) -> bool:
        """Whether the sensor is wrong, and not just one of two that may be."""
        return bool((self.mean[part] ** 2 > _SIGNIFICANT**2 * self.variance[part]).any())


def errors_of(bank: Bank, robot: Robot, rate: float, speed: float) -> Errors | None:
    """Given the gyro's rate of turn and the wheels' speed; None if all is likely to be well."""
    x, P, probability = bank
    x_well, P_well, readings = x[WELL], P[WELL], (rate, speed)
    tolerances = (robot.imu.tolerances.gyro_scale, robot.odometry.tolerances.scale)
    learnt = [max(a, _TOLERANCES * b) for a, b in zip(_LEARNT, tolerances, strict=True)]
    if probability[WELL] > 1 - LIKELY and all(
        x_well[i] ** 2 + P_well[i, i] < most**2 for i, most in zip(_SCALES, learnt, strict=True)
    ):
        return None
    variances = P.diagonal(axis1=1, axis2=2)
    error, spread = x[:, _STATES].copy(), variances[:, _STATES].copy()
    error[BOUNCING, SLIP] = spread[BOUNCING, SLIP] = 0.0
    for scale, place, most, reading in zip(_SCALES, _SCALED, learnt, readings, strict=True):
        beyond = (x[:, scale] ** 2 + variances[:, scale] > most**2) * reading
        error[:, place] += beyond * x[:, scale]
        spread[:, place] += (
            beyond**2 * variances[:, scale] + 2 * beyond * P[:, scale, _STATES][:, place]
        )
    squares, mean = error**2 + spread, probability.dot(error)
    variance = np.maximum(probability.dot(squares) - mean**2, 0.0)
    return Errors(
        mean, variance, probability.dot(squares > _LEAST**2), float(probability[BOUNCING])
    )
