"""Dead reckoning on a level floor, and its comparisons with the IMU.

Seen from above, positions and directions are complex numbers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import ImuTolerances, OdometryTolerances
from lie_ekf_core.groups import SO3
from lie_ekf_core.settings.robot import STANDARD_GRAVITY
from lie_ekf_tools.diagnosis.comparison import Comparison, Memo, evenly
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.readings import Readings
from lie_ekf_tools.diagnosis.unknowns import Unknowns
from lie_ekf_tools.drive.signals import wheel_point

__all__ = ["Inertial", "Path", "Places"]

# Tolerances that no fleet file has.
_DELAY = 0.02  # s
_BIAS_AFTER_STANDING = 0.001  # rad/s
_SKID = 0.1  # the share by which wheels misjudge a turn

# Standard deviations of dead reckoning, once the tolerances are fitted.
_SLIP, _SLIDE = 0.015, 0.015  # m for each metre driven, and for each radian turned
_CREEP, _GYRO_NOISE = 0.002, 0.003  # m and rad for each root of a second
_GYRO_ERROR, _WHEEL_TURN_ERROR = 0.01, 0.15  # shares of a turn

_SECOND, _HOP, _MOST_STRETCHES = 1.0, 0.25, 800
_SPEED_SPAN = 0.2  # s over which the wheels give one speed
_LEAST_FORCE, _FORCE_ERROR = 0.02, 0.1  # m/s^2, and a share
_BIAS = 0.08  # rad by which a bias may tilt gravity
_LEVEL, _ROCKING = 0.04, 0.04  # rad, and rad/s
_SLOPE, _WOBBLE_ERROR = 0.005, 0.25  # rad, and the share of a bump's tilt that stays unknown
_WITHIN = np.array([0.125, 0.375, 0.625, 0.875])
_TINY = 1e-9
_RATE, _RATE_ERROR = 0.03, 0.15  # rad/s, and a share


class Places(NamedTuple):
    """Where the base is, and how much it has driven and turned since the start."""

    position: Array
    heading: Array
    driven: Array
    turned: Array

    def carry(self, point: Array) -> Array:
        """Where a point that is given in the base's axes then is."""
        return np.asarray(self.position + np.exp(1j * self.heading) * point)


class Path:
    """A robot's way, by its wheels' speed and its gyro's turns."""

    def __init__(self, readings: Readings, unknowns: Unknowns) -> None:
        self.readings, robot = readings, readings.robot
        self.wheels = Part("odometry", robot.odometry.topic, robot.name)
        self.imu = Part("imu", robot.imu.topic, robot.name)
        self._of_wheels = unknowns.add_all(self.wheels, _wheel_tolerances(readings))
        self._of_imu = unknowns.add_all(self.imu, _imu_tolerances(readings))
        own = (*self._of_wheels.values(), *self._of_imu.values())
        self.columns = np.concatenate([np.zeros(0, int), *own])
        self._reckoned = Memo(self._reckon, self.columns)

    def at(self, x: Array, times: Array) -> Places:
        return Places(*(np.interp(times, self.readings.grid, c) for c in self._reckoned(x)))

    def drift(self, driven: Array, turned: Array, seconds: Array) -> tuple[Array, Array]:
        """The variances that dead reckoning gathers: of position, and apart from it of heading."""
        turn_error = _GYRO_ERROR if self.readings.imu else _WHEEL_TURN_ERROR
        position = _CREEP**2 * seconds + (_SLIP * driven) ** 2 + (_SLIDE * turned) ** 2
        return position, _GYRO_NOISE**2 * seconds + (turn_error * turned) ** 2

    def gyro_factor(self, x: Array) -> float:
        return 1 + float(x[self._of_imu["scale"][0]])

    def imu_sums(self, x: Array, times: Array) -> tuple[Array, Array]:
        """The integrals of the rate and of the specific force, in the base's axes."""
        assert self.readings.imu
        own = {name: x[columns] for name, columns in self._of_imu.items()}
        R = self.readings.mount(self.readings.robot.imu)[:3, :3] @ SO3.exp(own["turn"])
        sums = self.readings.imu.at(times - own["delay"])
        turned = (1 + own["scale"]) * (sums[..., :3] @ R.T)
        turned[..., 2] -= own["bias"] * times
        return turned, (1 + own["force"]) * (sums[..., 3:] @ R.T)

    def wheel_sums(self, x: Array, times: Array) -> tuple[Array, Array]:
        """The integrals of the velocity in the base's axes, and of the rate of turn."""
        assert self.readings.wheels
        own = {name: float(x[columns[0]]) for name, columns in self._of_wheels.items()}
        sums = self.readings.wheels.at(times - own["delay"])
        factor = (1 + own["scale"]) * np.exp(1j * own["yaw"])
        rolled = (1 + own["forward"]) * sums[..., 0] + 1j * (1 + own["sideways"]) * sums[..., 1]
        return factor * rolled, (1 + own["spin"]) * sums[..., 2]

    def pivot(self, x: Array) -> complex:
        """The point of the base whose speed the wheels give."""
        settings = self.readings.robot.odometry
        point = wheel_point(settings, self.readings.mount(settings))[:2]
        return complex(*(point + x[self._of_wheels["pivot"]]))

    def _reckon(self, x: Array) -> Places:
        grid = self.readings.grid
        if not self.readings.wheels:
            return Places(*np.zeros((4, len(grid))))
        rolled, heading = self.wheel_sums(x, grid)
        if self.readings.imu:
            heading = self.imu_sums(x, grid)[0][:, 2]
        steps, turns = np.diff(rolled, prepend=rolled[0]), np.diff(heading, prepend=heading[0])
        position = np.cumsum(steps * np.exp(1j * (heading - turns / 2)))
        position -= self.pivot(x) * np.exp(1j * heading)
        moving = self.readings.moving
        return Places(
            position, heading, np.cumsum(moving * abs(steps)), np.cumsum(moving * abs(turns))
        )


def _wheel_tolerances(readings: Readings) -> dict[str, list[float]]:
    if not readings.wheels:
        return {}
    given, usual = readings.robot.odometry.tolerances, OdometryTolerances()
    pivot = max(given.pivot, usual.pivot)
    return {
        "scale": [max(given.scale, usual.scale)],
        "pivot": [pivot, pivot / 5],
        "yaw": [max(given.angle, usual.angle)],
        "delay": [_DELAY],
        "forward": [0.0],
        "sideways": [0.0],
        "spin": [0.0 if readings.imu else _SKID],
    }


def _imu_tolerances(readings: Readings) -> dict[str, list[float]]:
    if not readings.imu:
        return {}
    imu = readings.robot.imu
    return {
        "scale": [max(imu.tolerances.gyro_scale, ImuTolerances().gyro_scale)],
        "bias": [_BIAS_AFTER_STANDING if readings.stood else imu.gyro_bias_sigma],
        "turn": [0.0, 0.0, 0.0],
        "delay": [0.0],
        "force": [0.0],
    }


class Inertial(Comparison):
    """The IMU against the level floor and the wheels, from each second to the next.

    The base's acceleration is dv/dt + i v w. Only its change is compared, which leaves out the
    accelerometer's bias and a lasting slope.
    """

    subject = "its IMU and its wheels"

    def __init__(self, path: Path) -> None:
        self._path, readings = path, path.readings
        middles = np.arange(
            readings.grid[0] + _SECOND + _HOP, readings.grid[-1] - _SECOND - _HOP, _HOP
        )
        if readings.wheels:
            middles = middles[readings.measured(middles - _SECOND - _HOP, middles + _SECOND + _HOP)]
        middles = middles[evenly(len(middles), _MOST_STRETCHES)]
        self._edges = middles + _SECOND * np.array([[-1], [0], [1]])
        assert readings.imu
        rates = readings.imu.mean(middles, _SECOND)[:, :3]
        # The axis that varies most is the one that it turns about, however the IMU is mounted.
        variances = np.linalg.eigvalsh(np.cov(rates.T)) if len(rates) > 1 else np.zeros(3)
        self._rocking: float = math.sqrt(max(_ROCKING**2, variances[1]))
        super().__init__((readings.robot.name,), [path.columns], self._edges[::2].T, _HOP / _SECOND)

    def compare(self, x: Array) -> Array:
        path, readings = self._path, self._path.readings
        turned, pushed = path.imu_sums(x, self._edges)
        rate, force = np.diff(turned, axis=0) / _SECOND, np.diff(pushed, axis=0) / _SECOND
        # Rocking shrinks with the gyro's scale, so its limit must, or a small scale would fit.
        usual = self._rocking * abs(path.gyro_factor(x)) + _TINY
        rocking = rate[1, :, :2] - np.median(rate[1, :, :2], axis=0)
        rocking /= np.hypot(usual, _RATE_ERROR * rate[1, :, 2:])
        misses = [*rocking.T]
        if readings.has_gravity:
            level = force[1, :, 0] + 1j * force[1, :, 1]
            lean = np.maximum(np.arctan2(abs(level), force[1, :, 2]) - _BIAS, 0) / _LEVEL
            lean = lean * np.exp(1j * np.angle(level))
            misses += [lean.real, lean.imag]
        if readings.wheels:
            rolled, spun = path.wheel_sums(x, self._edges)
            misses.append(_opposed(rate[1, :, 2], (spun[2] - spun[1]) / _SECOND))
            if math.isfinite(readings.accel_noise):
                miss = self._force_miss(x, np.diff(rolled, axis=0) / _SECOND, rate, force)
                misses += [miss.real, miss.imag]
        return np.column_stack(misses)

    def _force_miss(self, x: Array, velocity: Array, rate: Array, force: Array) -> Array:
        path, readings = self._path, self._path.readings
        around = self._edges + _SPEED_SPAN / 2 * np.array([-1, 1])[:, None, None]
        turned = path.imu_sums(x, around)[0]
        arm = complex(*readings.mount(readings.robot.imu)[:2, 3]) - path.pivot(x)
        rolled = path.wheel_sums(x, around)[0] + 1j * arm * turned[..., 2]
        speed = (rolled[1] - rolled[0]) / _SPEED_SPAN
        w = rate[..., 2]
        driven = np.diff(speed, axis=0) / _SECOND + 1j * w * (velocity + 1j * w * arm)
        driven, felt = driven[1] - driven[0], (force[1] - force[0]) @ (1, 1j, 0)
        wheel_noise = readings.robot.odometry.sigma[0]
        variance = (
            2 * readings.accel_noise**2 / _SECOND
            + (wheel_noise / _SECOND) ** 2
            + _LEAST_FORCE**2
            + _FORCE_ERROR**2 * abs(driven) * abs(felt)
        )
        if readings.has_gravity:
            wobble = readings.wobble[readings.index(self._edges)].max(axis=0)
            unknown = np.hypot(_WOBBLE_ERROR * wobble, _SLOPE * w.mean(axis=0) * _SECOND)
            variance = variance + (STANDARD_GRAVITY * unknown) ** 2
            # A base that rocks feels gravity sideways.
            inside = self._edges[:2] + _SECOND * _WITHIN[:, None, None]
            tilt = path.imu_sums(x, inside)[0].mean(axis=0)
            rocked = (tilt[1] - tilt[0])[:, :2]
            felt -= STANDARD_GRAVITY * (rocked - np.median(rocked, axis=0)) @ (1j, -1)
        return np.asarray((felt - driven) / np.sqrt(variance))


def _opposed(gyro: Array, wheels: Array) -> Array:
    """Wheels that skid overstate a turn many times, so only its sense is compared."""
    slower = np.minimum(abs(gyro), abs(wheels))
    return np.asarray((gyro * wheels < 0) * 2 * slower / np.hypot(_RATE, _RATE_ERROR * slower))
