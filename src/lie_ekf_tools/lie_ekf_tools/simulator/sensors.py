"""The IMU, the wheels, and the pose that a robot with other software publishes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.measurements import ImuSample, Measurement, PoseSample, VelocitySample
from lie_ekf_tools.simulator.flaws import VIBRATION_SPEED
from lie_ekf_tools.simulator.reading_faults import ImuFaults, spoil_twist
from lie_ekf_tools.simulator.site import Site

Event = tuple[float, str, Measurement]
"""When it was received, the robot that it came from, and the measurement."""

START = 1_700_000_000.0
_STANDING = 1e-6  # m/s and rad/s; above the rounding of hours of driving
_QUIET = 1e-9  # m/s and rad/s, below which quiet wheels have no noise
_TRANSPORT = 0.001  # s from a driver's stamp to the subscriber


class Sensor(ABC):
    """Samples at a steady rate, out of step with every other sensor."""

    def __init__(self, site: Site, robot: str, rate: float, rng: np.random.Generator) -> None:
        self._site, self._plan, self._motion = site, site.scenario, site.motions[robot]
        self._robot, self._rate, self._rng = robot, rate, rng
        self._built = site.built.robots[robot]
        self._phase = rng.random()
        self._count = 0

    def until(self, end: float) -> list[Event]:
        """The events stamped from the last call's `end` to this one's."""
        first, self._count = self._count, math.ceil(end * self._rate - self._phase)
        t = (np.arange(first, self._count) + self._phase) / self._rate
        return self._sample(t) if len(t) else []

    @abstractmethod
    def _sample(self, t: Array) -> list[Event]: ...

    def _noise(self, t: Array, width: int = 6) -> Array:
        return self._rng.standard_normal((len(t), width))

    def _rows(self, t: Array, missing: Array, *columns: Array) -> zip:
        return zip(*(column[~missing].tolist() for column in (START + t, *columns)), strict=True)


class ImuSensor(Sensor):
    """reading = truth + bias + density sqrt(rate) n; each step, bias += walk n / sqrt(rate).

    Vibration adds to the variance of the white noise.
    """

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        plan = site.scenario
        super().__init__(site, robot, plan.imu_rate, rng)
        self._T_base_imu = self._built.imu.applied_to(site.imu.T)
        flaws = site.builder.flaws
        self._vibration = np.repeat([flaws.gyro_vibration, flaws.accel_vibration], 3)
        self._sigma = np.repeat([plan.gyro_noise, plan.accel_noise], 3) * self._rate**0.5
        self._step = np.repeat([plan.gyro_bias_walk, plan.accel_bias_walk], 3) / self._rate**0.5
        self._bias = rng.normal(0, np.repeat([plan.gyro_bias_sigma, plan.accel_bias_sigma], 3))
        self._faults = ImuFaults(plan, robot, self._T_base_imu[:3, :3])

    def _sample(self, t: Array) -> list[Event]:
        true = self._motion.kinematics(t, self._T_base_imu)
        bias = self._bias + np.cumsum(self._step * self._noise(t), axis=0)
        self._bias = bias[-1]
        pace = self._motion.pace(t)[:, None] / VIBRATION_SPEED
        noise = np.hypot(self._sigma, pace * self._vibration) * self._noise(t)
        reading = (
            np.hstack([true.angular * (1 + self._built.gyro_scale), true.force]) + bias + noise
        )
        reading += self._faults.errors(t, true.angular)
        robot, frame = self._robot, imu_frame(self._robot)
        missing = self._plan.suffers(robot, t, "silent", "no_imu")
        return [
            (stamp + _TRANSPORT, robot, ImuSample(stamp, frame, gyro, accel))
            for stamp, gyro, accel in self._rows(t, missing, reading[:, :3], reading[:, 3:])
        ]


class WheelSensor(Sensor):
    """The pivot's velocity and yaw rate, and the planar pose that a driver integrates from them."""

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, site.scenario.wheel_rate, rng)
        self._position, self._yaw = 0j, 0.0

    def _sample(self, t: Array) -> list[Event]:
        plan, robot = self._plan, self._robot
        true = self._motion.rolled(t)
        twist = np.zeros((len(t), 6))
        twist[:, :3], twist[:, 5] = true.velocity, true.angular[:, 2] * (1 + plan.wheel_yaw_error)
        lifted = plan.suffers(robot, t, "carry")
        twist[lifted] = 0
        twist[lifted, 0] = self._motion.wheel_speed(t[lifted])
        twist *= 1 + self._built.wheel_scale
        spoil_twist(plan, robot, t, twist)
        fastest = np.abs(twist).max(axis=1)
        silent = plan.wheels_silent_at_rest & (fastest < _STANDING)
        noisy = fastest[:, None] > _QUIET if plan.wheels_quiet_at_rest else 1
        twist[:, (0, 1, 2, 5)] += plan.wheel_sigma * self._noise(t, 4) * noisy
        twist[silent] = 0

        yaw = self._yaw + np.cumsum(twist[:, 5]) / self._rate
        midway = yaw - twist[:, 5] / (2 * self._rate)
        steps = (twist[:, 0] + 1j * twist[:, 1]) * np.exp(1j * midway) / self._rate
        position = self._position + np.cumsum(steps)
        self._position, self._yaw = position[-1], yaw[-1]
        poses = np.zeros((len(t), 7))
        poses[:, 0], poses[:, 1] = position.real, position.imag
        poses[:, 5], poses[:, 6] = np.sin(yaw / 2), np.cos(yaw / 2)

        frame = f"{robot}/base_link"
        missing = plan.suffers(robot, t, "silent", "no_wheels") | silent
        rows = self._rows(t, missing, twist[:, :3], twist[:, 3:], poses)
        return [
            (stamp + _TRANSPORT, robot, VelocitySample(stamp, frame, linear, angular, pose))
            for stamp, linear, angular, pose in rows
        ]


class ForeignPose(Sensor):
    """Another localizer's output at 20 Hz: honest, with an error that lingers for 2 s."""

    _SIGMA = np.repeat([0.005, 0.003], 3)
    _RATE, _LINGERS, _LATENCY = 20.0, 2.0, 0.01

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, self._RATE, rng)
        self._error = rng.standard_normal((1, 6))

    def _sample(self, t: Array) -> list[Event]:
        kept = math.exp(-1 / (self._LINGERS * self._rate))
        gain = math.sqrt(1 - kept**2)
        error, _ = lfilter([gain], [1, -kept], self._noise(t), axis=0, zi=kept * self._error)
        self._error = error[-1:]
        error = error * self._SIGMA
        T = self._motion.poses(t)
        rotation = Rotation.from_rotvec(error[:, 3:]) * Rotation.from_matrix(T[:, :3, :3])
        position = T[:, :3, 3] + error[:, :3] + (*self._plan.origin, 0.0)
        robot, covariance = self._robot, np.diag(self._SIGMA**2)
        missing = self._plan.suffers(robot, t, "silent")
        topic = f"/{robot}/pose"
        return [
            (stamp + self._LATENCY, robot, PoseSample(stamp, "map", topic, pose, covariance))
            for stamp, pose in self._rows(t, missing, np.hstack([position, rotation.as_quat()]))
        ]


def imu_frame(robot: str) -> str:
    return f"{robot}/imu_link"


def nanoseconds(stamp: float) -> int:
    """The whole seconds are taken out first, since the product would not fit a float."""
    return int(stamp) * 10**9 + round(stamp % 1 * 1e9)
