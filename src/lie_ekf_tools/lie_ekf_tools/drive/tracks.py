"""A track is one robot's unbroken stretch of a drive, with its readings on a regular grid.

The fit has a state at each knot. Between two knots lie `CELLS` cells, each with mean readings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import uniform_filter1d

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot, Sensor
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.cleaning import IMU_SPIKE, TWIST_SPIKE, calm, credible, standing
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.tables import interpolated

INTERVAL, CELLS = 0.4, 20
CELL = INTERVAL / CELLS

_BREAK = 2.0  # s without any reading that end a track
_HOLE = 0.25  # s between two samples, beyond which the readings between them are unknown
_MOST_TILT = math.radians(45)
_NOISE_WINDOW = 1.0  # s
# Densities that stand in for a missing sensor's: the robot is level, and turns as its wheels say.
_NO_GYRO, _NO_ACCEL, _NO_WHEELS = (0.02, 0.02, 0.1), 0.5, 1.0
# With no IMU at all, wheels misjudge a turn by so much (rad a root second), and by a share of it.
_WHEEL_TURN, _WHEEL_TURN_SHARE = 0.005, 0.05
LEAST_STANDING = 1.0  # s that show the gyro's bias


@dataclass(eq=False)
class Track:
    """Readings are in the base's axes, a row a cell; `noise` has a row an interval.

    Its nine columns are the densities of the gyro, the accelerometer and the wheels' velocity.
    `known` says for each cell whether each of these three was read; if not, a stand-in is there.
    """

    robot: Robot
    drive: int
    start: float
    gyro: Array
    accel: Array
    noise: Array
    imu_point: Array
    wheel_point: Array
    gyro_bias: Array
    accel_bias: Array
    twist: Array
    standing: Array
    known: Array
    first_knot: int = 0

    @property
    def intervals(self) -> int:
        return len(self.noise)

    @property
    def end(self) -> float:
        return self.start + INTERVAL * self.intervals

    @property
    def knots(self) -> slice:
        return slice(self.first_knot, self.first_knot + self.intervals + 1)


class _Samples(NamedTuple):
    stamps: Array
    values: Array
    period: float
    T_base_sensor: Array


def make_tracks(
    drive: Drive, index: int, robot: Robot, gravity: float, screened: bool = True
) -> Iterator[Track]:
    """Unless `screened`, the accelerometer is taken whatever it says of gravity."""
    imu, wheels = _imu(drive, robot, robot.imu.topic), _wheels(drive, robot)
    accel = _imu(drive, robot, robot.imu.accel_topic) if robot.imu.accel_topic else imu
    accel = _with_gravity(accel, robot, gravity) if screened else accel
    stamps = np.sort(np.r_[imu.stamps, wheels.stamps])
    for piece in np.split(stamps, np.flatnonzero(np.diff(stamps) > _BREAK) + 1):
        if len(piece) and piece[-1] - piece[0] > INTERVAL:
            intervals = math.ceil((piece[-1] - piece[0]) / INTERVAL)
            edges = piece[0] + CELL * np.arange(CELLS * intervals + 1)
            yield _track(robot, index, edges, imu, accel, wheels, gravity)


def _track(
    robot: Robot,
    drive: int,
    edges: Array,
    imu: _Samples,
    accel: _Samples,
    wheels: _Samples,
    gravity: float,
) -> Track:
    inertial, inertial_noise, no_imu = _resample(imu, edges)
    no_accel = no_imu
    if accel is not imu:
        force, force_noise, no_accel = _resample(accel, edges)
        inertial[:, 3:], inertial_noise[:, 3:] = force[:, 3:], force_noise[:, 3:]
    twist, wheel_noise, no_wheels = _resample(wheels, edges)
    still = standing(twist, CELL) & ~no_wheels
    gyro_bias = imu.T_base_sensor[:3, :3] @ robot.imu.gyro_bias
    if (still & ~no_imu).sum() * CELL > LEAST_STANDING:
        gyro_bias = np.median(inertial[still & ~no_imu, :3], axis=0)
    accel_bias = accel.T_base_sensor[:3, :3] @ robot.imu.accel_bias
    inertial[no_imu, :3] = twist[no_imu, 3:] + gyro_bias
    inertial[no_accel, 3:] = accel_bias + np.array([0, 0, gravity])

    least_imu = np.repeat([robot.imu.gyro_noise, robot.imu.accel_noise], 3)
    least_wheels = np.multiply(robot.odometry.sigma, math.sqrt(wheels.period))
    noise = np.c_[
        np.maximum(inertial_noise, least_imu), np.maximum(wheel_noise[:, :3], least_wheels)
    ]
    noise[no_imu, :3], noise[no_accel, 3:6], noise[no_wheels, 6:] = _NO_GYRO, _NO_ACCEL, _NO_WHEELS
    if no_imu.all():
        noise[~no_wheels, 2] = _WHEEL_TURN + _WHEEL_TURN_SHARE * abs(twist[~no_wheels, 5])
    return Track(
        robot=robot,
        drive=drive,
        start=float(edges[0]),
        gyro=inertial[:, :3],
        accel=inertial[:, 3:],
        noise=np.sqrt((noise**2).reshape(-1, CELLS, 9).mean(axis=1)),
        imu_point=accel.T_base_sensor[:3, 3],
        wheel_point=signals.wheel_point(robot.odometry, wheels.T_base_sensor),
        gyro_bias=gyro_bias,
        accel_bias=accel_bias,
        twist=twist,
        standing=still,
        known=~np.c_[no_imu, no_accel, no_wheels],
    )


def _imu(drive: Drive, robot: Robot, topic: str) -> _Samples:
    if not (robot.imu.enabled and (stream := drive.streams.get(topic))):
        return _no_samples()
    values = signals.as_set(stream, robot.imu)
    return _clean(drive, robot, robot.imu, topic, values, IMU_SPIKE, signals.fresh(values))


def _with_gravity(accel: _Samples, robot: Robot, gravity: float) -> _Samples:
    """No samples if gravity was taken out, so that the gyro is used alone."""
    if not len(accel.stamps):
        return accel
    force = signals.gravity_reading(accel.values)
    if signals.lacks_gravity(force):
        return _no_samples()._replace(T_base_sensor=accel.T_base_sensor)
    upright = force[2] > np.linalg.norm(force) * math.cos(_MOST_TILT)
    if not (signals.has_gravity(force) and upright):
        raise InputError(
            f"{robot.imu.accel_topic or robot.imu.topic}: gravity reads "
            f"{np.round(force, 1).tolist()} m/s^2 in the base's axes, not [0, 0, {gravity:.1f}]; "
            "correct imu.accel_unit or imu.mount, or survey with `imu: {enabled: false}`."
        )
    return accel


def _wheels(drive: Drive, robot: Robot) -> _Samples:
    settings = robot.odometry
    if not (settings.enabled and (stream := drive.streams.get(settings.topic))):
        return _no_samples()
    values = signals.unsteered(stream.values, settings)
    values[:, :3] *= settings.scale
    every = np.ones(len(values), bool)
    return _clean(drive, robot, settings, settings.topic, values, TWIST_SPIKE, every)


def _no_samples() -> _Samples:
    return _Samples(np.zeros(0), np.zeros((0, 6)), 1.0, np.eye(4))


def _clean(
    drive: Drive, robot: Robot, sensor: Sensor, topic: str, values: Array, spike: Array, keep: Array
) -> _Samples:
    """In order of time and in the base's axes, with no repeat, stray stamp or spike."""
    stream, T_base_sensor = drive.streams[topic], drive.mounts[robot.name, topic]
    keep = drive.keep(topic, keep, "they repeat the one before exactly")
    keep = keep & drive.keep(topic, credible(stream.stamps, stream.received), "their stamps stray")
    stamps, rows = np.unique(stream.stamps[keep] + sensor.time_offset, return_index=True)
    if len(stamps) < signals.ENOUGH:
        return _no_samples()
    values = values[keep][rows]
    drive.keep(topic, np.isin(np.arange(keep.sum()), rows), "their stamps repeat")
    sound = drive.keep(topic, calm(values, spike), "they are spikes")
    values = (values[sound].reshape(-1, 3) @ T_base_sensor[:3, :3].T).reshape(-1, 6)
    return _Samples(stamps[sound], values, (stamps[-1] - stamps[0]) / len(stamps), T_base_sensor)


def _resample(samples: _Samples, edges: Array) -> tuple[Array, Array, Array]:
    """Each cell's mean reading, the density of the noise about it, and whether it is unknown."""
    stamps, values, middles = samples.stamps, samples.values, edges[:-1] + CELL / 2
    if len(stamps) < signals.ENOUGH:
        return np.zeros((len(middles), 6)), np.zeros((len(middles), 6)), np.ones(len(middles), bool)
    integral = cumulative_trapezoid(values, stamps, axis=0, initial=0)
    # The first and the last reading hold for a cell that reaches beyond them.
    beyond = (edges - np.clip(edges, stamps[0], stamps[-1]))[:, None]
    sums = interpolated(edges, stamps, integral) + beyond * interpolated(edges, stamps, values)
    means = np.diff(sums, axis=0) / CELL
    period = float(np.median(np.diff(stamps)))
    squares = signals.noise_squares(values)
    variance = uniform_filter1d(squares, math.ceil(_NOISE_WINDOW / period), axis=0)
    noise = np.sqrt(np.maximum(interpolated(middles, stamps[1:-1], variance), 0) * period)
    steps = np.r_[np.inf, np.diff(stamps), np.inf]
    unknown = steps[np.searchsorted(stamps, middles)] > max(_HOLE, 2 * period)
    means[abs(beyond[1:, 0]) > _HOLE] = 0
    return means, noise, unknown
