"""The test for zero-velocity updates: the wheels, the IMU and the filter must all say so."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, ImuNoise
from lie_ekf_core.models.record import EXTRA_NOISE, HALVES, RECORDS_A_SECOND, Record

# In records. The short window catches a start, the long one a creep under the wheels' noise.
_WINDOWS = (1, 5, 30)
# To stop; one more to start again, since a parked robot takes this test ten times a second.
_SIGMAS = 4.0
# Less than this is no motion: of the gyro (rad/s), the accelerometer (m/s^2), the wheels (m/s).
_IMU_RESOLUTION, _WHEEL_RESOLUTION = np.repeat((5e-4, 0.01), 3), 1e-3
# The filter's speed (m/s) that still passes for standing, besides its own uncertainty.
_SLOW = 0.05
# Wheels count as silent after this long (s). Some drivers say nothing while the robot stands, but
# one whose robot then drives on for so long (s) has failed.
_SILENT, _FAILED = 0.3, 1.0


def _speed_in_sigmas(sample: tuple) -> float:
    _, vx, vy, _, _, x_variance, y_variance, _, _ = sample
    return math.sqrt(max(vx * vx / x_variance, vy * vy / y_variance))


def rolls(sample: tuple) -> bool:
    """Whether a wheel sample shows motion by itself."""
    return _speed_in_sigmas(sample) > 5 or abs(sample[4]) > 0.15


def _moments(values: Array) -> Array:
    """The count, the sums and the sums of squares."""
    return np.concatenate(((len(values),), values.sum(axis=0), (values * values).sum(axis=0)))


def _means(moments: Array) -> tuple[Array, Array]:
    """Each window's means, and their variances as the longest window's scatter gives them.

    A sensor at rest is far quieter than when it drives: real encoders read exactly zero.
    """
    count, width = np.maximum(moments[:, :1], 1.0), moments.shape[1] // 2
    mean, square = moments[:, 1 : 1 + width] / count, moments[:, 1 + width :] / count
    return mean, np.maximum(square[-1] - mean[-1] ** 2, 0.0) / count


class ZeroVelocityDetector:
    """Tests the means of the last records' samples against their noise."""

    def __init__(self, noise: ImuNoise, get_state: Callable[[], tuple[Array, Array]]) -> None:
        self._densities, self._get_state = np.repeat(np.square(noise[:2]), 3), get_state
        self._moments: deque[Array] = deque(maxlen=_WINDOWS[-1])
        self._stood, self._slow_at = False, math.nan
        self._last_wheels, self._rolling, self._speed = -math.inf, False, math.inf
        self._silent = self._silence_is_rest = True

    def stands(self, record: Record, imu_error: Sequence[float] | None) -> bool:
        """Take the next record, and what is known to be wrong with its IMU samples."""
        imu, wheels = record.samples
        if self._rules_out_rest(record) or max(record.motion[at] for at in HALVES) != INERTIAL:
            self.clear()
            return False
        if not self._moments:
            self._slow_at = record.start
        readings = np.array([row[2:8] for row in imu[1:] if row[1] == INERTIAL])
        twists = np.array([(row[1], row[2], row[4]) for row in wheels]).reshape(-1, 3)
        self._moments.appendleft(
            np.concatenate((_moments(readings - (imu_error or 0.0)), _moments(twists)))
        )
        x, P = self._get_state()
        sigma = math.sqrt(max(P.diagonal()[state.D_VELOCITY].tolist()))
        slow = (
            math.hypot(*x[state.VELOCITY]) < _SLOW + min(3 * sigma, self._speed / 4) * self._silent
        )
        if slow:
            self._slow_at = record.end
        elif self._silent and record.end - self._slow_at > _FAILED:
            self._silence_is_rest = False
        enough = len(self._moments) >= _WINDOWS[1]
        self._stood = slow and enough and self._is_quiet(x, P, record.motion[EXTRA_NOISE])
        return self._stood

    def clear(self) -> None:
        """The robot moves, or nobody can tell."""
        self._stood = False
        self._moments.clear()

    def _rules_out_rest(self, record: Record) -> bool:
        """By the wheels, or by their silence."""
        imu, wheels = record.samples
        if wheels:
            last = wheels[-1]
            self._last_wheels, self._rolling, speed = last[0], rolls(last), math.hypot(*last[1:3])
            self._speed = speed if self._rolling else math.inf
            # Should they fall silent now, the filter could not tell such a creep from a stop.
            self._silence_is_rest = speed > 3 * _SLOW or _speed_in_sigmas(last) < 3
        if self._rolling and imu[-1][8] and imu[-1][8][3]:  # Only an accelerometer feels a stop.
            self._silence_is_rest = False
        was_silent, self._silent = self._silent, record.end - self._last_wheels > _SILENT
        if not self._silent:
            return self._rolling or any(map(rolls, wheels))
        if not (was_silent or self._stood):
            self.clear()  # The braking is over, and nothing else holds the robot until it stands.
        return not self._silence_is_rest

    def _is_quiet(self, x: Array, P: Array, extra_noise: Sequence[float]) -> bool:
        counts = np.minimum(_WINDOWS, len(self._moments))
        sums = np.cumsum(self._moments, axis=0)[counts - 1]
        (imu, imu_variance), (twist, twist_variance) = _means(sums[:, :13]), _means(sums[:, 13:])
        claimed = (self._densities + extra_noise) * RECORDS_A_SECOND / counts[:, None]
        variance, sigmas = (
            np.minimum(imu_variance + _IMU_RESOLUTION**2, claimed),
            _SIGMAS + self._stood,
        )
        rate_variance = variance[:2, :3] + P.diagonal()[state.D_GYRO_BIAS]
        return bool(
            (abs(twist) <= sigmas * np.sqrt(twist_variance) + _WHEEL_RESOLUTION).all()
            and ((imu[:, 3:] - imu[-1, 3:]) ** 2 <= sigmas**2 * variance[:, 3:]).all()
            and ((imu[:2, :3] - x[state.GYRO_BIAS]) ** 2 <= sigmas**2 * rate_variance).all()
        )
