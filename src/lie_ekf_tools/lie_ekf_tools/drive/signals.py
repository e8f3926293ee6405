"""Figures measured from a sensor's readings, with no model of the robot."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Imu, Odometry
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.localizer.frontend.imu_halves import WEIGHTLESS
from lie_ekf_core.settings.robot import STANDARD_GRAVITY
from lie_ekf_tools.drive.streams import Stream

__all__ = [
    "ENOUGH",
    "STANDARD_GRAVITY",
    "as_set",
    "fresh",
    "gravity_reading",
    "has_gravity",
    "imu_noise",
    "in_si_units",
    "lacks_gravity",
    "level_rpy",
    "longest_run",
    "looks_in_g",
    "looks_steered",
    "missing_half",
    "mount_yaw",
    "noise_squares",
    "turning_axis",
    "unsteered",
    "up_axis",
    "wheel_noise",
    "wheel_point",
]

ENOUGH = 20
"""Fewer samples than this say nothing."""

_GRAVITY, _IN_G = (0.6, 1.6), (0.8, 1.3)  # readings that are gravity, in units of it
_NOISY = 0.5  # the share of samples that differ from the last
_TURNING, _LEAST_TURN = 0.08, 2.0  # rad/s, and the seconds of it that show an axis
_LEAST_SECONDS, _SIGNIFICANT, _NEAR_A_QUARTER = 10, 4, 0.25  # s, sigmas and quarter turns
_SLIP = 0.03  # of the usual speed
_VARIES, _FOLLOWS = 1e-3, 0.8  # m/s or rad/s, and a correlation
_JITTER_WINDOW = 50  # samples


def in_si_units(imu: Stream, gyro_unit: str, accel_unit: str) -> Array:
    gyro = math.pi / 180 if gyro_unit == "deg/s" else 1.0
    accel = STANDARD_GRAVITY if accel_unit == "g" else 1.0
    return imu.values * np.repeat([gyro, accel], 3)


def as_set(imu: Stream, settings: Imu) -> Array:
    """In SI units and times the fleet file's factors, with the biases still in."""
    factors = np.repeat([settings.gyro_scale, settings.accel_scale], 3)
    return np.asarray(in_si_units(imu, settings.gyro_unit, settings.accel_unit) * factors)


def fresh(values: Array) -> Array:
    """False where a sensor that has noise repeats itself exactly, and so has hung."""
    changed = np.r_[True, np.diff(values, axis=0).any(axis=1)]
    return np.asarray(changed | (changed.mean() < _NOISY))


def unsteered(twists: Array, settings: Odometry) -> Array:
    """A copy with the `axis_scales`, and with a LIMO's steering in Ackermann mode undone."""
    twists = twists.copy()
    if settings.model == "limo_ackermann":
        twists[:, 0] = np.copysign(np.hypot(twists[:, 0], twists[:, 1]), twists[:, 0])
        twists[:, 1:3] = 0
    twists[:, [0, 1, 5]] *= settings.axis_scales
    return twists


def wheel_point(settings: Odometry, T_base_wheels: Array) -> Array:
    """The point of the base whose speed the wheels give."""
    behind = settings.rear_axle if settings.model == "limo_ackermann" else 0.0
    return np.asarray(T_base_wheels[:3, 3] - behind * T_base_wheels[:3, 0] + (*settings.pivot, 0))


def gravity_reading(values: Array) -> Array:
    """The typical specific force, which on a ground robot is gravity's reaction."""
    return np.asarray(np.median(values[:, 3:], axis=0))


def has_gravity(force: Array) -> bool:
    """Whether a typical specific force, in m/s^2, shows which way is up."""
    return bool(_GRAVITY[0] < np.linalg.norm(force) / STANDARD_GRAVITY < _GRAVITY[1])


def looks_in_g(force: Array) -> bool:
    return bool(_IN_G[0] < np.linalg.norm(force) < _IN_G[1])


def lacks_gravity(force: Array) -> bool:
    """Whether a typical specific force is only a bias, by the localizer's limit."""
    return bool(np.linalg.norm(force) <= WEIGHTLESS) and not looks_in_g(force)


def up_axis(force: Array) -> str:
    """The axis nearest to `force`, as "+y"."""
    axis = int(np.argmax(abs(force)))
    return ("+" if force[axis] > 0 else "-") + "xyz"[axis]


def level_rpy(axis: str) -> tuple[float, float, float]:
    """A mount that turns this axis of a sensor upwards. Gravity does not show its yaw."""
    quarter = math.pi / 2
    roll = {"+y": quarter, "-y": -quarter, "-z": math.pi}.get(axis, 0.0)
    return roll, {"+x": -quarter, "-x": quarter}.get(axis, 0.0), 0.0


def missing_half(values: Array) -> str:
    """In words, what the accelerometer lacks, if anything."""
    if not values[:, 3:].any():
        return "its accelerometer reads zeros, so the gyro is used alone"
    if lacks_gravity(gravity_reading(values)):
        return "its accelerometer has gravity taken out, so the gyro is used alone"
    return ""


def turning_axis(imu: Stream, values: Array, wheels: Stream) -> Array | None:
    """The gyro's axis that turns as the wheels do; None if the drive doesn't show it."""
    by_wheels = np.interp(imu.received, wheels.received, wheels.values[:, 5])
    by_wheels = np.clip(by_wheels, *np.percentile(by_wheels, [1, 99]))
    turning = abs(by_wheels) > _TURNING
    if turning.sum() * imu.period < _LEAST_TURN:
        return None
    rates = values[turning, :3] * np.sign(by_wheels[turning, None])
    axis = rates.mean(axis=0)
    size = np.linalg.norm(axis)
    return axis / size if size > np.linalg.norm(rates, axis=1).mean() / 2 else None


def mount_yaw(imu: Stream, values: Array, wheels: Stream, up: str) -> float | None:
    """The yaw that completes `level_rpy(up)`, in quarter turns; None if the drive doesn't show it.

    As complex numbers, the base's acceleration dv/dt + i v w is e^(i yaw) times the levelled
    accelerometer's. Their changes from second to second are correlated, which leaves out tilt.
    """
    width = max(1, round(1 / imu.period))
    count = (len(values) - 1) // width
    if count < _LEAST_SECONDS:
        return None
    R = from_xyz_rpy((0, 0, 0), level_rpy(up))[:3, :3]
    speed = np.interp(imu.received, wheels.received, wheels.values[:, 0])

    def means(samples: Array) -> Array:
        return np.asarray(samples[: count * width].reshape(count, width).mean(axis=1))

    along = np.diff(speed[: count * width + 1 : width]) / (width * imu.period)
    driven = np.diff(along + 1j * means(speed * (values[:, :3] @ R[2])))
    felt = np.diff(means(values[:, 3:] @ (R[0] + 1j * R[1])))
    match = np.vdot(felt, driven) / max(float(np.linalg.norm(felt) * np.linalg.norm(driven)), 1e-12)
    quarters = float(np.angle(match)) / (math.pi / 2)
    sigmas = abs(match) * math.sqrt(count)
    if sigmas < _SIGNIFICANT or abs(quarters - round(quarters)) > _NEAR_A_QUARTER:
        return None
    return round(quarters) * math.pi / 2


def imu_noise(values: Array, period: float) -> tuple[float, float]:
    """The densities sigma sqrt(dt) of the gyro and the accelerometer, on their worst axes."""
    density = _jitter(values) * math.sqrt(period)
    return float(density[:3].max()), float(density[3:].max())


def wheel_noise(wheels: Stream, slip: float = _SLIP) -> float:
    """A sample's sigma (m/s): its jitter, or a share of the usual speed for slip if more."""
    speed = np.percentile(np.linalg.norm(wheels.values[:, :3], axis=1), 75)
    return float(max(_jitter(wheels.values[:, :3]).max(), slip * speed))


def longest_run(flags: Array) -> slice:
    """The longest stretch of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.argmax(edges[:, 1] - edges[:, 0])]) if len(edges) else slice(0, 0)


def looks_steered(wheels: Stream) -> bool:
    """In Ackermann mode a LIMO's vy is |v| sin(steering), and so follows its rate of turn."""
    vx, vy, turning = wheels.values[:, [0, 1, 5]].T
    steered = np.sign(vx) * turning
    varies = min(np.std(vy), np.std(steered)) > _VARIES
    return bool(varies and np.corrcoef(vy, steered)[0, 1] > _FOLLOWS)


def noise_squares(values: Array) -> Array:
    """Second differences remove smooth motion, and have 6 times the variance of white noise."""
    return np.asarray(np.diff(values, 2, axis=0) ** 2 / 6)


def _jitter(values: Array) -> Array:
    """Each column's sigma from one sample to the next, vibration included.

    The rougher seconds count (their upper quartile), since a robot shakes more when it drives.
    """
    squares = noise_squares(values)
    width = min(len(squares), _JITTER_WINDOW)
    windows = squares[: len(squares) // width * width].reshape(-1, width, values.shape[1])
    return np.asarray(np.sqrt(np.percentile(windows.mean(axis=1), 75, axis=0)))
