"""A robot's tracks as running integrals, which any delay can look up."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot, Sensor
from lie_ekf_tools.diagnosis.clocks import Clock, base_clock
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.cleaning import standing
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.tracks import CELL, LEAST_STANDING, make_tracks

__all__ = ["Integral", "Readings", "Timed"]

_STEP = 2 * CELL
_LONGEST = 3600.0  # s that are used; a clock that was set may claim decades
_SMOOTH, _WOBBLE_SPAN = 0.5, 3.0  # s
_SHAKE, _ONE_SIGMA = 6 * _STEP, 68  # s, and a percentile
_MOST_WOBBLE, _LEAST_SPEED = 0.06, 0.015  # rad and m/s
_WILDEST = 1e3  # Any reading, even in a wrong unit; a larger one would drown the integrals.


class Timed(NamedTuple):
    """The usable `rows` of a stream in order. Their `times` usually trail the base's by `lag`."""

    rows: Array
    times: Array
    lag: float


class Integral(NamedTuple):
    """The integral of some columns over time, at each point of a grid from `start`."""

    start: float
    sums: Array

    def at(self, times: Array) -> Array:
        place = np.clip((times - self.start) / _STEP, 0, len(self.sums) - 1)
        before = np.minimum(place.astype(int), len(self.sums) - 2)
        low = self.sums[before]
        return np.asarray(low + (place - before)[..., None] * (self.sums[before + 1] - low))

    def mean(self, times: Array, span: float) -> Array:
        return (self.at(times + span / 2) - self.at(times - span / 2)) / span


class Readings:
    """Times are seconds of the recording, with the robot's clock set to the recorder's.

    `imu` is in its own axes, in SI units. `wheels` is x, y and yaw along the base's axes.
    `wobble` is how far a bump may have tilted the base (rad), at each point of the `grid`.
    """

    def __init__(self, robot: Robot, drive: Drive, gravity: float) -> None:
        self.robot, self.drive, self.clock = robot, drive, base_clock(robot, drive)
        self._zero = drive.start - (self.clock.lag if self.clock else 0.0)
        tracks = list(make_tracks(drive, 0, robot, gravity, screened=False))
        middle = max(((t.intervals, (t.start + t.end) / 2) for t in tracks), default=(0, 0))[1]
        tracks = [t for t in tracks if max(t.start - middle, middle - t.end) < _LONGEST / 2]
        first, last = (tracks[0].start, tracks[-1].end) if tracks else (self._zero, self._zero)
        first, last = max(first, middle - _LONGEST / 2), min(last, middle + _LONGEST / 2)
        steps = max(math.ceil((last - first) / _STEP), 1)
        self.grid = first - self._zero + _STEP * np.arange(steps + 1)
        cells, known = np.zeros((2 * steps, 12)), np.zeros((2 * steps, 3), bool)
        for t in tracks:
            rows = round((t.start - first) / CELL) + np.arange(len(t.known))
            inside = (rows >= 0) & (rows < len(cells))
            values = np.c_[t.gyro - t.gyro_bias, t.accel - t.accel_bias, t.twist]
            cells[rows[inside]] = np.clip(values[inside], -_WILDEST, _WILDEST)
            known[rows[inside]] = t.known[inside]
        still = standing(cells[:, 6:], CELL)
        has_imu, has_accel, has_wheels = (column.any() for column in known.T)
        # Some wheels are silent while the robot stands.
        measured = has_wheels & (known[:, 0] if has_imu else known[:, 2])
        measured &= known[:, 2] | still
        self.moving, self._unmeasured = (np.r_[x[::2], x[-1]] for x in (~still, ~measured))
        speeds = np.hypot(*cells[~still, 6:8].T)
        self.speed = _LEAST_SPEED + float(speeds.sum()) / max(len(speeds), 1)
        self.stood = (still & known[:, 0] & known[:, 2]).sum() * CELL > LEAST_STANDING
        self.wheels = self._integral(cells[:, [6, 7, 11]]) if has_wheels else None
        self.imu: Integral | None = None
        self.has_gravity, self.accel_noise = False, math.inf
        self.wobble = np.zeros(len(self.grid))
        if has_imu:
            own = (cells[:, :6].reshape(-1, 3) @ self.mount(robot.imu)[:3, :3]).reshape(-1, 6)
            self._read_imu(own, own[known[:, 1]] if has_accel else np.zeros((1, 6)))

    def mount(self, sensor: Sensor) -> Array:
        return self.drive.mounts[self.robot.name, sensor.topic]

    def timed(self, stamps: Array, received: Array) -> Timed | None:
        """Of stamps that include their `time_offset`; None if too few can be believed."""
        if self.clock is None or len(stamps) < signals.ENOUGH:
            return None
        lag, steady = Clock(stamps, received).behind(self.clock)
        rows = np.flatnonzero(steady)
        rows = rows[np.argsort(stamps[rows], kind="stable")]
        return Timed(rows, stamps[rows] - self._zero, lag) if len(rows) >= signals.ENOUGH else None

    def measured(self, since: Array, until: Array) -> Array:
        """Whether the motion between each two times is known."""
        holes = np.cumsum(self._unmeasured)
        inside = (self.grid[0] <= since) & (until <= self.grid[-1])
        known = ~self._unmeasured[self.index(since)]
        return np.asarray(inside & known & (holes[self.index(until)] == holes[self.index(since)]))

    def leave_out(self, since: float, until: float) -> None:
        """The wheels don't tell the motion in this span."""
        self._unmeasured |= (since <= self.grid) & (self.grid <= until)

    def index(self, times: Array) -> Array:
        places = np.clip((times - self.grid[0]) / _STEP, 0, len(self.grid) - 1)
        return np.asarray(places.astype(int))

    def _integral(self, cells: Array) -> Integral:
        sums = CELL * np.cumsum(np.r_[0 * cells[:1], cells], axis=0)
        return Integral(float(self.grid[0]), sums[::2])

    def _read_imu(self, cells: Array, felt: Array) -> None:
        self.imu, force = self._integral(cells), signals.gravity_reading(felt)
        self.has_gravity = signals.has_gravity(force)
        if self.has_gravity or (signals.lacks_gravity(force) and felt[:, 3:].any()):
            self.accel_noise = _slow_noise(self.imu.mean(self.grid, _SHAKE)[:, 3:], self.moving)
        up = self.mount(self.robot.imu)[2, :3]
        up = force / np.linalg.norm(force) if self.has_gravity else up
        turned, width = self.imu.sums[:, :3], round(_WOBBLE_SPAN / _STEP) | 1
        turned = turned - uniform_filter1d(turned, width, axis=0, mode="nearest")
        tilt = np.linalg.norm(np.cross(turned, up), axis=1)
        self.wobble = np.minimum(maximum_filter1d(tilt, round(_SMOOTH / _STEP)), _MOST_WOBBLE)


def _slow_noise(means: Array, moving: Array) -> float:
    """The density of noise in means over _SHAKE. Much of a vibration cancels within that."""
    lag = round(_SHAKE / _STEP)
    bends = abs(means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag])[moving[lag:-lag]]
    if not len(bends):
        return math.inf
    sigmas = np.percentile(bends, _ONE_SIGMA, axis=0) / math.sqrt(6)
    return float(np.median(sigmas)) * math.sqrt(_SHAKE)
