"""Is the robot standing still? Only if the wheels, the IMU and the filter all say so."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import ImuNoise

BLOCK = 0.1
# In blocks. The short window catches a start, the long one a creep under the wheels' noise.
WINDOWS = (1, 5, 30)
# To stop; one more to start again, since a parked robot takes this test ten times a second.
SIGMAS = 4.0
# Slower than this (m/s, rad/s) is standing.
RESOLUTION = 1e-3
_IMU_RESOLUTION = np.repeat((5e-4, 0.01), 3)
# How long a start may go unnoticed (s); so much is integrated again.
HINDSIGHT = 0.6
# The filter's speed (m/s) that still passes for standing, besides its own uncertainty.
_SLOW = 0.05
# Wheels count as silent after this long (s). Some drivers say nothing while the robot stands, but
# one whose robot then drives on for so long (s) has failed.
_SILENT, _FAILED = 0.3, 1.0


def _moments(samples: Sequence[Sequence[float]], width: int) -> Array:
    """The count, the sums and the sums of squares."""
    values = np.array(samples).reshape(-1, width)
    return np.concatenate(((len(values),), values.sum(axis=0), (values * values).sum(axis=0)))


def _means(moments: Array) -> tuple[Array, Array]:
    """Each window's means, and their variances as the longest window's scatter gives them.

    A sensor at rest is far quieter than when it drives: real encoders read exactly zero.
    """
    count, width = np.maximum(moments[:, :1], 1.0), moments.shape[1] // 2
    mean, square = moments[:, 1 : 1 + width] / count, moments[:, 1 + width :] / count
    return mean, np.maximum(square[-1] - mean[-1] ** 2, 0.0) / count


class Standstill:
    """Tests the means of the last blocks of samples against their noise."""

    def __init__(self, noise: ImuNoise, get_state: Callable[[], tuple[Array, Array]]) -> None:
        self.still = False
        self._densities = np.repeat(np.square(noise[:2]), 3)
        self._get_state = get_state
        self._imu: list[Sequence[float]] = []
        self._wheels: list[Sequence[float]] = []
        # `_moments` of the IMU, then of the wheels.
        self._blocks: deque[Array] = deque(maxlen=WINDOWS[-1])
        self._block_start = self._slow_at = math.nan
        self._last_wheels, self._rolling = -math.inf, False
        self._speed = math.inf
        self._silent = self._silence_is_rest = True

    def imu(
        self, stamp: float, sample: Sequence[float], shake: Sequence[float], feels: bool
    ) -> None:
        """Note a sample, and decide at the end of each block. It `feels` a stop, or can't."""
        silent = stamp - self._last_wheels > _SILENT
        if silent and not self._silent and not self.still:
            self.clear()  # The braking is over, and nothing else holds the robot until it stands.
        self._silent = silent
        if not feels and self._rolling:
            self._silence_is_rest = False
        if not self._silence_is_rest if silent else self._rolling:
            if self._blocks or self._imu:
                self.clear()
            return
        if not self._imu and not self._blocks:
            self._block_start = self._slow_at = stamp
        self._imu.append(sample)
        if stamp - self._block_start < BLOCK - 1e-3 and len(self._imu) < 1000:
            return
        self._blocks.append(np.concatenate((_moments(self._imu, 6), _moments(self._wheels, 3))))
        self._imu, self._wheels, self._block_start = [], [], stamp
        x, P = self._get_state()
        sigma = math.sqrt(P.diagonal()[state.D_VELOCITY].max())
        slow = math.hypot(*x[state.VELOCITY]) < _SLOW + min(3 * sigma, self._speed / 4) * silent
        if slow:
            self._slow_at = stamp
        elif silent and stamp - self._slow_at > _FAILED:
            self._silence_is_rest = False
        self.still = slow and len(self._blocks) >= WINDOWS[1] and self._quiet(x, P, shake)

    def wheels(self, reading: WheelReading) -> None:
        """Note a sample."""
        (vx, vy, _), variance, wz = reading.velocity, reading.variance, reading.rate[2]
        sigmas = math.sqrt(max(vx * vx / variance[0], vy * vy / variance[1]))
        self._last_wheels, self._rolling = reading.stamp, sigmas > 5 or abs(wz) > 0.15
        self._speed = math.hypot(vx, vy) if self._rolling else math.inf
        # Should they fall silent now, the filter could not tell such a creep from a stop.
        self._silence_is_rest = sigmas < 3 or math.hypot(vx, vy) > 3 * _SLOW
        if not self._rolling and len(self._wheels) < 1000:
            self._wheels.append((vx, vy, wz))
        elif self._blocks or self._wheels:
            self.clear()

    def clear(self) -> None:
        """The robot moves, or nobody can tell."""
        self.still = False
        self._imu, self._wheels = [], []
        self._blocks.clear()

    def _quiet(self, x: Array, P: Array, shake: Sequence[float]) -> bool:
        blocks = np.minimum(WINDOWS, len(self._blocks))[:, None]
        sums = np.cumsum(np.array(self._blocks)[::-1], axis=0)[blocks[:, 0] - 1]
        (imu, imu_variance), (twist, twist_variance) = _means(sums[:, :13]), _means(sums[:, 13:])
        claimed = (self._densities + shake) / (BLOCK * blocks)
        gyro_variance, accel_variance = np.hsplit(
            np.minimum(imu_variance + _IMU_RESOLUTION**2, claimed), 2
        )
        sigmas = SIGMAS + self.still
        if not (
            (abs(twist) <= sigmas * np.sqrt(twist_variance) + RESOLUTION).all()
            and ((imu[:, 3:] - imu[-1, 3:]) ** 2 <= sigmas**2 * accel_variance).all()
        ):
            return False
        rate = imu[:2, :3] - x[state.GYRO_BIAS]
        spread = gyro_variance[:2] + P.diagonal()[state.D_GYRO_BIAS]
        return bool((rate**2 <= sigmas**2 * spread).all())
