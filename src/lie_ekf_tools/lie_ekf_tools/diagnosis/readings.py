"""A robot's IMU and wheels as running integrals on one clock, which any delay can look up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot, Sensor
from lie_ekf_tools.diagnosis.recording import Recording
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.streams import Stream

__all__ = ["STEP", "Integral", "Readings", "Timed"]

STEP = 0.04
"""Seconds between the samples of an integral."""

_JUMP = 1.0  # s by which a stamp's delay must change to be a jump of its clock, or a stray
_STALL = 6.0  # s
_STEADY_SHARE = 0.9  # of a stream's stamps, or else no one time_offset can mend it
_GAP = 0.3  # s without a sample
_STILL_SPEED, _STILL_RATE = 0.015, 0.03  # m/s and rad/s, as means over _SMOOTH
_STOPPING, _BEGUN_TO_TURN = 0.06, 0.01  # m/s and rad/s
_SMOOTH, _LEAST_STAND, _WOBBLE_SPAN = 0.5, 1.0, 3.0  # s
_SHAKE, _ONE_SIGMA = 6 * STEP, 68  # s, and a percentile
_MOST_WOBBLE = 0.06  # rad
_WILDEST = 1e3  # Any reading, even in a wrong unit; a larger one would drown the integrals.
_SPIKES = (1.0, 1.0, 1.0, 10.0, 10.0, 10.0)  # m/s and rad/s from the samples around


class Timed(NamedTuple):
    """The usable `rows` of a stream in order, with `times` by their stamps and `arrivals`.

    `lag` is how far the times usually trail the arrivals.
    """

    rows: Array
    times: Array
    arrivals: Array
    lag: float


@dataclass
class Integral:
    """The integral of some columns over time, every STEP from `start`."""

    start: float
    sums: Array
    lag: float

    @classmethod
    def of(cls, timed: Timed, values: Array) -> Integral:
        times = timed.times
        grid = np.arange(times[0], times[-1] + 2 * STEP, STEP)
        sums = cumulative_trapezoid(values, times, axis=0, initial=0)
        columns = [np.interp(grid, times, column) for column in sums.T]
        return cls(float(times[0]), np.column_stack(columns), timed.lag)

    def at(self, times: Array) -> Array:
        place = np.clip((times - self.start) / STEP, 0, len(self.sums) - 1)
        before = np.minimum(place.astype(int), len(self.sums) - 2)
        low = self.sums[before]
        return np.asarray(low + (place - before)[..., None] * (self.sums[before + 1] - low))

    def mean(self, times: Array, span: float) -> Array:
        return (self.at(times + span / 2) - self.at(times - span / 2)) / span


class Readings:
    """Times are seconds of the recording, with the robot's clock set to the recorder's.

    `imu` is in its own axes, in SI units. `wheels` is x, y and yaw along the base's axes.
    What is told by `grid` goes by arrival, so that no wrong stamp changes it.
    """

    def __init__(self, robot: Robot, drive: Recording) -> None:
        self.robot, self._drive = robot, drive
        imu, wheels = self.stream(robot.imu), self.stream(robot.odometry)
        pairs = ((imu, robot.imu), (wheels, robot.odometry))
        self._clock, self._span = _time_base([(s, x) for s, x in pairs if s], drive)
        self.grid = np.arange(0, drive.end - drive.start + 2 * STEP, STEP)
        self._unmeasured = np.zeros(len(self.grid), bool)
        self.wheels = self._read_wheels(wheels) if wheels else None
        self.moving, self.speed = np.ones(len(self.grid), bool), _STILL_SPEED
        if self.wheels:
            x, y, yaw = self.wheels.mean(self.grid - self.wheels.lag, _SMOOTH).T
            self.moving = (np.hypot(x, y) > _STILL_SPEED) | (abs(yaw) > _STILL_RATE)
            self.speed += float(np.hypot(x, y) @ self.moving) / max(self.moving.sum(), 1)
        else:
            self._unmeasured[:] = True
        self.stood, self.has_gravity, self.accel_noise = False, False, math.inf
        self.wobble = np.zeros(len(self.grid))
        """How far a bump may have tilted the base (rad)."""
        self.imu = self._read_imu(imu) if imu else None

    def stream(self, sensor: Sensor) -> Stream | None:
        stream = self._drive.streams.get(sensor.topic) if sensor.enabled else None
        usable = stream and len(stream) >= signals.ENOUGH and math.isfinite(stream.period)
        return stream if usable and (self.robot.name, sensor.topic) in self._drive.mounts else None

    def mount(self, sensor: Sensor) -> Array:
        return self._drive.mounts[self.robot.name, sensor.topic]

    def mount_at(self, sensor: Sensor, stamp: float) -> Array | None:
        moving = self._drive.moving.get((self.robot.name, sensor.topic))
        return moving(stamp + sensor.time_offset) if moving else self.mount(sensor)

    def timed(self, sensor: Sensor, stamps: Array, received: Array) -> Timed | None:
        """None if too few of the stamps can be believed."""
        first, last = max(self._span[0], self._drive.start), min(self._span[1], self._drive.end)
        inside = (first <= received) & (received <= last)
        if inside.sum() < signals.ENOUGH:
            return None
        arrivals = received - self._drive.start
        times = stamps + sensor.time_offset - self._clock - self._drive.start
        lag = float(np.sort((arrivals - times)[inside])[inside.sum() // 2])
        steady = inside & (abs(arrivals - times - lag) < _JUMP)
        if abs(lag) > _JUMP and steady.sum() < _STEADY_SHARE * inside.sum():
            return None
        rows = np.flatnonzero(steady)
        rows = rows[np.argsort(times[rows], kind="stable")]
        if len(rows) < signals.ENOUGH:
            return None
        return Timed(rows, times[rows], times[rows] + lag, lag)

    def measured(self, since: Array, until: Array) -> Array:
        """Whether the motion between each two arrival times is known."""
        holes = np.cumsum(self._unmeasured)
        return np.asarray(holes[self.index(until)] == holes[self.index(since)])

    def index(self, arrivals: Array) -> Array:
        return np.asarray(np.clip(arrivals / STEP, 0, len(self.grid) - 1).astype(int))

    def _read_wheels(self, stream: Stream) -> Integral | None:
        settings = self.robot.odometry
        if (timed := self.timed(settings, stream.stamps, stream.received)) is None:
            return None
        values = np.clip(stream.values[timed.rows], -_WILDEST, _WILDEST)
        around = median_filter(values, (5, 1), mode="mirror")
        values = np.where(abs(values - around) > _SPIKES, around, values)
        values = signals.unsteered(values, settings)
        R = self.mount(settings)[:3, :3]
        planar = np.c_[settings.scale * values[:, :3] @ R[:2].T, values[:, 3:] @ R[2]]
        # Some wheels are silent while the robot stands.
        slow = np.hypot(*planar[:, :2].T) < _STOPPING
        resting = np.flatnonzero((np.diff(timed.times) > _GAP) & slow[1:] & slow[:-1])
        planar[np.r_[resting, resting + 1]] = 0
        self._note_gaps(timed.arrivals, resting)
        return Integral.of(timed, planar)

    def _read_imu(self, stream: Stream) -> Integral | None:
        settings = self.robot.imu
        if (timed := self.timed(settings, stream.stamps, stream.received)) is None:
            return None
        values = np.clip(signals.as_set(stream, settings)[timed.rows], -_WILDEST, _WILDEST)
        values -= (*settings.gyro_bias, *settings.accel_bias)
        self._note_gaps(timed.arrivals[signals.fresh(values)], np.zeros(0, int))
        still = ~self.moving[self.index(timed.arrivals)]
        self.stood = still.sum() * stream.period > _LEAST_STAND
        if self.stood:
            # Wheels that are late still stand when the robot has begun to turn.
            rates = uniform_filter1d(values[:, :3], math.ceil(_SMOOTH / stream.period), axis=0)
            turning = np.linalg.norm(rates, axis=1)
            still &= turning <= np.percentile(turning[still], 25) + _BEGUN_TO_TURN
            values[:, :3] -= signals.trimmed_mean(values[still, :3])
        force = signals.gravity_reading(values)
        self.has_gravity = signals.has_gravity(force)
        integral = Integral.of(timed, values)
        if self.has_gravity or (signals.lacks_gravity(force) and values[:, 3:].any()):
            self.accel_noise = _slow_noise(
                integral.mean(self.grid - timed.lag, _SHAKE)[:, 3:], self.moving
            )
        up = force / np.linalg.norm(force) if self.has_gravity else self.mount(settings)[2, :3]
        turned = integral.at(self.grid - timed.lag)[:, :3]
        turned -= uniform_filter1d(turned, round(_WOBBLE_SPAN / STEP) | 1, axis=0, mode="nearest")
        tilt = np.linalg.norm(np.cross(turned, up), axis=1)
        self.wobble = np.minimum(maximum_filter1d(tilt, round(_SMOOTH / STEP)), _MOST_WOBBLE)
        return integral

    def _note_gaps(self, arrivals: Array, harmless: Array) -> None:
        edges = np.r_[-math.inf, arrivals, math.inf]
        for gap in np.setdiff1d(np.flatnonzero(np.diff(edges) > _GAP), harmless + 1):
            first, last = self.index(edges[gap : gap + 2])
            self._unmeasured[first : last + 1] = True


def _slow_noise(means: Array, moving: Array) -> float:
    """The density of noise in means over _SHAKE. Much of a vibration cancels within that."""
    lag = round(_SHAKE / STEP)
    bends = abs(means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag])[moving[lag:-lag]]
    if not len(bends):
        return math.inf
    sigmas = np.percentile(bends, _ONE_SIGMA, axis=0) / math.sqrt(6)
    return float(np.median(sigmas)) * math.sqrt(_SHAKE)


def _time_base(
    streams: list[tuple[Stream, Sensor]], drive: Recording
) -> tuple[float, tuple[float, float]]:
    """The robot's clock less the recorder's, and the longest span in which it doesn't jump.

    As in a localizer, it is that of the IMU or of the wheels, whichever is nearer the arrivals.
    """
    if not streams:
        return 0.0, (drive.start, drive.end)
    ahead = [(s.stamps + sensor.time_offset - s.received, s.received) for s, sensor in streams]
    offsets, received = min(ahead, key=lambda pair: abs(np.median(pair[0])))
    offsets = median_filter(offsets, signals.ENOUGH, mode="mirror")
    # A stall delays some messages too, but never the quickest ones.
    width = math.ceil(len(offsets) * min(_STALL / (np.ptp(received) + STEP), 1))
    steady = signals.longest_run(abs(np.diff(maximum_filter1d(offsets, width))) < _JUMP)
    if steady.start == steady.stop:
        return 0.0, (drive.start, drive.start)
    return float(np.median(offsets[steady])), (received[steady.start], received[steady.stop])
