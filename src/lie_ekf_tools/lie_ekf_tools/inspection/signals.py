"""Figures measured from a sensor's readings, with no model of the robot."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet.settings import STANDARD_GRAVITY
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_tools.inspection.streams import Stream

__all__ = [
    "ENOUGH",
    "STANDARD_GRAVITY",
    "gravity_reading",
    "imu_noise",
    "in_si_units",
    "level_rpy",
    "longest_run",
    "looks_steered",
    "mount_yaw",
    "up_axis",
    "wheel_noise",
]

ENOUGH = 20
"""Fewer samples than this say nothing."""


def in_si_units(imu: Stream, gyro_unit: str, accel_unit: str) -> Array:
    gyro = math.pi / 180 if gyro_unit == "deg/s" else 1.0
    accel = STANDARD_GRAVITY if accel_unit == "g" else 1.0
    return imu.values * np.repeat([gyro, accel], 3)


def gravity_reading(values: Array) -> Array:
    """The typical specific force, which on a ground robot is gravity's reaction."""
    return np.asarray(np.median(values[:, 3:], axis=0))


def up_axis(force: Array) -> str:
    """The axis nearest to `force`, as "+y"."""
    axis = int(np.argmax(abs(force)))
    return ("+" if force[axis] > 0 else "-") + "xyz"[axis]


def level_rpy(axis: str) -> tuple[float, float, float]:
    """A mount that turns this axis of a sensor upwards. Gravity does not show its yaw."""
    quarter = math.pi / 2
    roll = {"+y": quarter, "-y": -quarter, "-z": math.pi}.get(axis, 0.0)
    return roll, {"+x": -quarter, "-x": quarter}.get(axis, 0.0), 0.0


def mount_yaw(imu: Stream, values: Array, wheels: Stream) -> float | None:
    """The yaw that completes `level_rpy`, in quarter turns; None if the drive doesn't show it.

    As complex numbers, the base's acceleration dv/dt + i v w is e^(i yaw) times the levelled
    accelerometer's. Their changes from second to second are correlated, which leaves out tilt.
    """
    width = max(1, round(1 / imu.period))
    count = (len(values) - 1) // width
    if count < 10:
        return None
    R = from_xyz_rpy((0, 0, 0), level_rpy(up_axis(gravity_reading(values))))[:3, :3]
    speed = np.interp(imu.received, wheels.received, wheels.values[:, 0])

    def means(samples: Array) -> Array:
        return np.asarray(samples[: count * width].reshape(count, width).mean(axis=1))

    along = np.diff(speed[: count * width + 1 : width]) / (width * imu.period)
    driven = np.diff(along + 1j * means(speed * (values[:, :3] @ R[2])))
    felt = np.diff(means(values[:, 3:] @ (R[0] + 1j * R[1])))
    match = np.vdot(felt, driven) / max(float(np.linalg.norm(felt) * np.linalg.norm(driven)), 1e-12)
    quarters = float(np.angle(match)) / (math.pi / 2)
    if abs(match) * math.sqrt(count) < 4 or abs(quarters - round(quarters)) > 0.25:
        return None
    return round(quarters) * math.pi / 2


def imu_noise(values: Array, period: float) -> tuple[float, float]:
    """The densities sigma sqrt(dt) of the gyro and the accelerometer, on their worst axes."""
    density = _jitter(values) * math.sqrt(period)
    return float(density[:3].max()), float(density[3:].max())


def wheel_noise(wheels: Stream) -> float:
    """A sample's sigma (m/s): its jitter, or 3 % of the usual speed for slip if that is more."""
    speed = np.percentile(np.linalg.norm(wheels.values[:, :3], axis=1), 75)
    return float(max(_jitter(wheels.values[:, :3]).max(), 0.03 * speed))


def longest_run(flags: Array) -> slice:
    """The longest stretch of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.argmax(edges[:, 1] - edges[:, 0])]) if len(edges) else slice(0, 0)


def looks_steered(wheels: Stream) -> bool:
    """In Ackermann mode a LIMO's vy is |v| sin(steering), and so follows its rate of turn."""
    vx, vy, turning = wheels.values[:, [0, 1, 5]].T
    steered = np.sign(vx) * turning
    return bool(min(np.std(vy), np.std(steered)) > 1e-3 and np.corrcoef(vy, steered)[0, 1] > 0.8)


def _jitter(values: Array) -> Array:
    """Each column's sigma from one sample to the next, vibration included.

    Second differences remove smooth motion, and have 6 times the variance of white noise. The
    rougher seconds count (their upper quartile), since a robot shakes more when it drives.
    """
    squares = np.diff(values, 2, axis=0) ** 2 / 6
    width = min(len(squares), 50)
    windows = squares[: len(squares) // width * width].reshape(-1, width, values.shape[1])
    return np.asarray(np.sqrt(np.percentile(windows.mean(axis=1), 75, axis=0)))
