"""The rules by which every tool believes a stamp, drops a spike, and finds a robot at rest."""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from lie_ekf_core.arrays import Array

__all__ = ["IMU_SPIKE", "TWIST_SPIKE", "calm", "credible", "lag", "standing"]

# How far a reading may be from those around it: rad/s and m/s^2; m/s and rad/s.
IMU_SPIKE, TWIST_SPIKE = np.repeat([3.0, 50.0], 3), np.repeat([1.0, 3.0], 3)

_STRAY, _AROUND = 2.0, 21  # s by which a latency may differ from that of so many samples around it
_STANDING_SPEED, _STANDING_RATE, _SMOOTH = 0.01, 0.02, 0.4  # m/s and rad/s, as means over seconds


def credible(stamps: Array, received: Array) -> Array:
    """False for a stamp of zero, a stray one, and those that a clock repeats after it jumps back.

    Each latency is compared with its neighbours', so a recorder that drifts or stalls loses none.
    """
    keep = np.asarray(stamps > 0)
    if keep.any():
        latency = (received - stamps)[keep]
        keep[keep] = abs(latency - median_filter(latency, _AROUND, mode="mirror")) < _STRAY
    rows = np.flatnonzero(keep)
    runs = np.split(rows, np.flatnonzero(np.diff(stamps[rows]) < -_STRAY) + 1)
    runs.sort(key=len, reverse=True)
    for index, run in enumerate(runs[:-1]):
        others, first, last = np.concatenate(runs[index + 1 :]), *stamps[run[[0, -1]]]
        keep[others] &= (stamps[others] < first) | (last < stamps[others])
    return keep


def lag(stamps: Array, received: Array) -> tuple[float, float]:
    """How far the stamps usually trail the recorder's clock, and how much that grows in all (s)."""
    latency = received - stamps
    tenth = max(len(latency) // 10, 1)
    growth = np.median(latency[-tenth:]) - np.median(latency[:tenth])
    return float(np.median(latency)), float(growth / 0.9)


def calm(values: Array, spike: Array) -> Array:
    """False for each row that is further than `spike` from the rows around it."""
    around = median_filter(values, (5, 1), mode="mirror")
    return np.asarray((abs(values - around) < spike).all(axis=1))


def standing(twists: Array, period: float) -> Array:
    """For each of these evenly spaced twists, whether the robot is at rest."""
    smooth = abs(uniform_filter1d(twists, math.ceil(_SMOOTH / period), axis=0))
    return np.asarray(
        (smooth[:, :2].max(axis=1) < _STANDING_SPEED) & (smooth[:, 5] < _STANDING_RATE)
    )
