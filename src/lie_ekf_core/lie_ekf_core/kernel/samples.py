"""IMU and wheel samples summed up as a record, with the noise that their scatter shows.

An IMU sample is (stamp, kind, gyro x y z, accel x y z, extra noise or None), and closes the
interval since the one before. A wheel sample is (stamp, velocity x y z, rate of turn, and the
least variances of those four).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.kernel.types import SensorNoise
from lie_ekf_core.models import record
from lie_ekf_core.models.inertial import INERTIAL

# Places in the `memory` that goes from record to record. The IMU's noise is squared densities, and
# the wheels' is variances. A trend is a running mean, followed by that mean without its noise.
IMU_NOISE, _HELD, _GYRO_TREND = slice(0, 6), 6, slice(7, 13)
WHEEL_NOISE, _OLDER, _LAST, _COUNT = slice(13, 17), slice(17, 21), slice(21, 25), 25
_WHEEL_TREND, _TURNS, MEMORY = slice(26, 30), 30, 31

# Seconds over which the IMU's scatter is averaged, the wheels' scatter, and a trend.
_IMU_SCATTER, _WHEEL_SCATTER, _TREND = 0.3, 0.9, 0.1
# The estimate of a variance itself scatters, so up to this many times the fleet file's is no news.
_MARGIN = 1.3
# A wheel sample is a spike beyond so many sigmas, and what this acceleration (m/s^2) explains.
_SPIKE, _MOST_ACCEL = 8.0, 10.0
# A running mean's variance is a squared density over 2 _TREND; five sigmas of it are a real change.
_REAL_CHANGE = 5**2 / (2 * _TREND)
# No sample counts for more than this many times its variance.
_CLIP = 9.0


def first_memory(gyro: float, accel: float) -> Array:
    """For an IMU with these squared densities."""
    memory = np.zeros(MEMORY)
    memory[IMU_NOISE] = np.repeat((gyro, accel), 3)
    return memory


def summarize(
    start: float,
    end: float,
    imu: Sequence[tuple],
    wheels: Sequence[tuple],
    noise: SensorNoise,
    memory: Array,
    learn: bool,
) -> tuple[list[float], list[float], list[float]]:
    """A record's `motion` and `turn`, and the stamps of wheel spikes, which it leaves out.

    The IMU's samples must cover it. The `memory` is renewed only if it is to `learn`.
    """
    memory = memory if learn else memory.copy()
    motion, guessed = np.zeros(record.WIDTH), np.zeros(6)
    intervals = [(a, b) for a, b in pairwise(imu) if max(a[0], start) < min(b[0], end)]
    for a, b in intervals:
        guessed = np.maximum(guessed, b[8] or 0.0)
        if b[1] == INERTIAL and b[0] <= end and noise.adaptive:
            _note_imu(memory, np.array(a[2:8]), np.array(b[2:8]), b[0] - a[0])
    least = _MARGIN * np.repeat((noise.gyro, noise.accel), 3)
    vibration = np.maximum(memory[IMU_NOISE] - least, 0.0)
    motion[record.EXTRA_NOISE] = vibration + guessed
    motion[record.GYRO_TREND] = memory[_GYRO_TREND][3:]

    turns, spikes, stamps = [], [], record.bounds(start, end)
    for at, (first, last) in zip(record.HALVES, pairwise(stamps), strict=True):
        if last <= first:
            continue
        motion[at : at + record.WHEELS], swaying = _mean_motion(first, last, intervals)
        rows = []
        for stamp, *twist, a, b, c, d in (each for each in wheels if first < each[0] <= last):
            variance = np.array((a, b, c, d))
            if noise.adaptive:
                variance += np.maximum(memory[WHEEL_NOISE] - _MARGIN * variance, 0.0)
                variance += noise.rocking * swaying
                if _note_wheels(memory, np.array(twist), variance, noise.period) and noise.despiked:
                    spikes.append(stamp)
                    continue
            memory[_TURNS] = memory[_TURNS] or twist[3] != 0  # Some drivers leave it out.
            rows.append((*twist, *variance, (stamp - first) / (last - first)))
        if rows:
            mean, count = np.mean(rows, axis=0), len(rows)
            # A vibrating body does not keep to its mean acceleration within the half.
            variance = mean[4:7] / count + vibration[3:] * (last - first) / 12
            motion[at + record.WHEELS : at + record.WHEEL_TIME + 1] = (
                *mean[:3],
                *variance,
                mean[8],
            )
            turns.append((mean[3], mean[7] / count))
    motion[record.WHEEL_TREND] = memory[_WHEEL_TREND][2:]
    turn = np.mean(turns, axis=0) / (1, len(turns)) if turns and memory[_TURNS] else np.zeros(0)
    return motion.tolist(), turn.tolist(), spikes


def _mean_motion(
    start: float, end: float, intervals: Sequence[tuple[tuple, tuple]]
) -> tuple[tuple[float, ...], float]:
    """The worst kind in a half, and the steady rate and force that would move a body alike.

    Also gives the mean square of the rates of roll and pitch.
    """
    parts = [(dt, a, b) for a, b in intervals if (dt := min(b[0], end) - max(a[0], start)) > 0]
    kind = max(b[1] for _, _, b in parts)
    (turn, gain, coning, sculling), total, swaying = np.zeros((4, 3)), 0.0, 0.0
    for dt, a, b in parts:
        if b[1] == kind:
            w, f = np.split(np.add(a[2:8], b[2:8]) / 2 if kind == INERTIAL else np.array(b[2:8]), 2)
            coning += np.cross(turn, w) * (dt / 2)
            sculling += np.cross(turn + w * (dt / 2), f) * dt
            turn, gain, total = turn + w * dt, gain + f * dt, total + dt
            swaying += (w[0] ** 2 + w[1] ** 2) * dt
    force = (gain + sculling - np.cross(turn, gain) / 2) / total
    return (kind, *((turn + coning) / total), *force), swaying / total


def _note_imu(memory: Array, before: Array, sample: Array, period: float) -> None:
    """White noise of density q moves a sample from the last by sqrt(2 q^2 / period).

    So does a jolt, which is just as badly integrated.
    """
    squares, steps = memory[IMU_NOISE], (sample - before) ** 2
    squares[:3] += period / (period + _IMU_SCATTER) * (steps[:3] * period / 2 - squares[:3])
    memory[_HELD] += period
    # An accelerometer that is slower than the gyro repeats itself.
    if (held := memory[_HELD]) > _IMU_SCATTER or steps[3:].any():
        squares[3:] += held / (held + _IMU_SCATTER) * (steps[3:] * held / 2 - squares[3:])
        memory[_HELD] = 0.0
    _note_trend(memory[_GYRO_TREND], before[:3], squares[:3], period)


def _note_wheels(memory: Array, twist: Array, variance: Array, period: float) -> bool:
    """The second difference of white noise has six times its variance, and a ramp has none.

    Gives whether the sample is a spike, far from both before it: in a mean it passes for a slip.
    """
    squares, older, last, spike = memory[WHEEL_NOISE], memory[_OLDER], memory[_LAST], False
    if memory[_COUNT] >= 2:
        reach = _SPIKE * np.sqrt(variance) + _MOST_ACCEL * period
        spike = bool((np.minimum(abs(twist - last), abs(twist - older)) > reach)[:3].any())
        found = np.minimum((older - 2 * last + twist) ** 2 / 6, _CLIP * variance)
        squares += period / (period + _WHEEL_SCATTER) * (found - squares)
    older[:], memory[_COUNT] = last, memory[_COUNT] + 1
    last[:] = twist
    _note_trend(memory[_WHEEL_TREND], twist[:2], squares[:2] * period, period)
    return spike


def _note_trend(trend: Array, sample: Array, densities: Array, period: float) -> None:
    """A running mean alone would still wobble, and over minutes a filter takes that for excitation.

    So the steady value stays as it is until the mean has plainly left it.
    """
    mean, steady = np.split(trend, 2)
    mean += period / (period + _TREND) * (sample - mean)
    np.copyto(steady, mean, where=(mean - steady) ** 2 > _REAL_CHANGE * densities)
