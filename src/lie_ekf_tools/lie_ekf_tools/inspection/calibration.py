"""An IMU's biases and noise from a robot that stands still, and local gravity."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_tools.drive import cleaning
from lie_ekf_tools.drive.signals import longest_run
from lie_ekf_tools.drive.streams import Stream

__all__ = ["Calibration", "calibrate", "local_gravity", "standing"]

_LEAST_SECONDS, _ROUNDING = 1.5, 0.95  # of standing, and the share of it that whole windows need
_WINDOW, _LEAST_WIDTH = 0.5, 5  # s and samples
_STILL_RATE, _MOSTLY = 0.1, 0.5  # the gyro's (rad/s); the share for which the wheels must stand
_QUIET = (0.1, 1.0)  # rad/s and m/s^2, as are the pairs below
# Against the quieter windows, a mean may differ by so many sigmas, and a spread by so many times.
_MEAN_SIGMAS, _MEAN_SLACK = 6, (0.003, 0.05)
_SPREAD_TIMES, _SPREAD_SLACK = 2.5, (1e-4, 1e-3)
_SHORT_CLUSTERS, _LONG_CLUSTERS, _WALK_SECONDS = 50, 10, 300.0


def local_gravity(latitude_deg: float, height: float) -> float:
    """WGS 84 normal gravity (m/s^2) by Somigliana's formula, less 3.086e-6 a metre of height."""
    sine2 = math.sin(math.radians(latitude_deg)) ** 2
    at_sea = 9.7803253359 * (1 + 0.00193185265241 * sine2) / math.sqrt(1 - 0.00669437999013 * sine2)
    return at_sea - 3.086e-6 * height


@dataclass(frozen=True)
class Calibration:
    """In the IMU's axes and SI units. Pairs are the gyro's and the accelerometer's densities."""

    gyro_bias: Array
    gyro_bias_sigma: float
    accel_bias: Array
    noise: tuple[float, float]
    bias_walk: tuple[float, float] | None


def standing(imu: Stream, values: Array, wheels: Stream | None) -> slice:
    """The longest stretch of `imu`, whose SI readings are `values`, in which nothing moves.

    Its half-seconds are quiet and alike, turn slowly if at all, and see no
    speed on the wheels. A sensor that repeats one reading is broken, not still.
    """
    width = max(_LEAST_WIDTH, round(_WINDOW / imu.period))
    count = len(values) // width
    found = slice(0, 0)
    if count >= 2:
        windows = values[: count * width].reshape(count, width, 6)
        times = imu.received[: count * width].reshape(count, width)
        means = windows.mean(axis=1)
        spread = np.sqrt(windows.var(axis=1).reshape(count, 2, 3).sum(axis=2))
        still = np.ptp(windows, axis=1).any(axis=1) & (
            np.ptp(times, axis=1) < 2 * width * imu.period
        )
        still &= np.linalg.norm(means[:, :3], axis=1) < _STILL_RATE
        still &= (spread < _QUIET).all(axis=1)
        if wheels and math.isfinite(wheels.period):
            at_rest = cleaning.standing(wheels.values, wheels.period)
            still &= np.interp(times, wheels.received, at_rest).mean(axis=1) > _MOSTLY
        rough = longest_run(still)
        if still.any():
            means, spread = means[rough], spread[rough]
            floor = np.percentile(spread, 25, axis=0)
            apart = np.linalg.norm((means - np.median(means, axis=0)).reshape(-1, 2, 3), axis=2)
            alike = apart < _MEAN_SIGMAS * floor / math.sqrt(width) + _MEAN_SLACK
            alike &= spread <= _SPREAD_TIMES * floor + _SPREAD_SLACK
            fine = longest_run(alike.all(axis=1))
            found = slice((rough.start + fine.start) * width, (rough.start + fine.stop) * width)
    if (found.stop - found.start) * imu.period < _ROUNDING * _LEAST_SECONDS:
        raise InputError(
            f"{imu.topic} never shows the robot standing still for {_LEAST_SECONDS:g} s. Record a "
            "minute or more with the robot switched on, on a level floor and untouched."
        )
    return found


def calibrate(values: Array, period: float, gravity: float, up: Array | None) -> Calibration:
    """From still readings. `up` is the vertical in the IMU's axes, if known.

    Without it, bias across gravity can't be told from tilt, and is left at zero. Noise N and walk
    K come from the Allan variance, N^2 / tau + K^2 tau / 3, at a short and a long tau.
    """
    mean = values.mean(axis=0)
    if up is None:
        up = mean[3:] / np.linalg.norm(mean[3:])
    # Up to a second, which gets past a sensor's own low-pass filter.
    short = max(1, min(round(1 / period), len(values) // _SHORT_CLUSTERS))
    noise2 = _allan_variance(values, short) * short * period
    walk = None
    if len(values) * period >= _WALK_SECONDS:
        long = len(values) // _LONG_CLUSTERS
        tau = long * period
        # Where white noise hides the walk, the most that it could be hiding stands in for it.
        walk = _worst(
            3 * np.maximum(_allan_variance(values, long) - noise2 / tau, noise2 / tau) / tau
        )
    noise = _worst(noise2)
    sigma = noise[0] / math.sqrt(len(values) * period)
    return Calibration(mean[:3], sigma, mean[3:] - gravity * up, noise, walk)


def _allan_variance(values: Array, width: int) -> Array:
    """Overlapping, over clusters of `width` samples."""
    sums = np.cumsum(np.vstack([np.zeros(6), values - values.mean(axis=0)]), axis=0)
    steps = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
    return np.asarray(np.mean(steps**2, axis=0) / 2)


def _worst(variances: Array) -> tuple[float, float]:
    return math.sqrt(variances[:3].max()), math.sqrt(variances[3:].max())
