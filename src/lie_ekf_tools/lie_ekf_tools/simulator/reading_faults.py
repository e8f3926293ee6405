"""Faults that spoil what the wheels or the IMU report, and leave the motion as it is."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.simulator.scenario import AXLE, Fault, Scenario

_ZEROING = 3.0  # s, the time constant of a gyro's firmware


def spoil_twist(plan: Scenario, robot: str, t: Array, twist: Array) -> None:
    """Changes `twist`, (n, 6), in place."""
    twist *= 1 + plan.amount(robot, t, "wheel_scale")[:, None]
    one_wheel = plan.amount(robot, t, "turn_slip")
    twist[:, 0] += plan.amount(robot, t, "slip") + one_wheel / 2
    twist[:, 5] += one_wheel / AXLE
    for f in plan.faults_of(robot, "creeping_slip"):
        twist[:, 0] += f.amount * f.active(t) * f.elapsed(t) / (f.end - f.start)
    unsigned = plan.suffers(robot, t, "unsigned")
    twist[unsigned, 0] = np.abs(twist[unsigned, 0])


class ImuFaults:
    """One IMU's. It must be given every sample in turn, since the firmware's zero has a memory."""

    def __init__(self, plan: Scenario, robot: str, R_base_imu: Array) -> None:
        self._plan, self._robot = plan, robot
        self._forward, _, self._up = R_base_imu
        self._zero = 0.0

    def errors(self, t: Array, angular: Array) -> Array:
        """What is added to the gyro and the accelerometer, (n, 6), given the true rates."""
        plan, robot, half = self._plan, self._robot, 0.5 / self._plan.imu_rate
        turn = plan.amount(robot, t, "gyro_bias") - self._zeros(t, angular @ self._up)
        gyro = np.outer(turn, self._up) + plan.amount(robot, t, "gyro_scale")[:, None] * angular
        push = plan.amount(robot, t, "accel_bias")
        # Each sample gets its interval's share, so that a jolt shorter than one is not lost.
        for f in plan.faults_of(robot, "jolt"):
            push += f.amount * (_jolts(f, t + half) - _jolts(f, t - half)) * plan.imu_rate
        return np.hstack([gyro, np.outer(push, self._forward)])

    def _zeros(self, t: Array, rates: Array) -> Array:
        slow = self._plan.amount(self._robot, t, "gyro_auto_zero")
        gain = 1 - math.exp(-1 / (_ZEROING * self._plan.imu_rate))
        zeros = np.zeros(len(t))
        for i in np.flatnonzero(slow):
            zero = zeros[i - 1] if i else self._zero
            zeros[i] = zero + gain * (rates[i] - zero) * (abs(rates[i]) < slow[i])
        self._zero = zeros[-1]
        return zeros


def _jolts(fault: Fault, t: Array) -> Array:
    """How many have happened, in fractions."""
    t = np.maximum(t, fault.start)
    whole = 0 if fault.every is None else (t - fault.start) // fault.every
    return np.asarray(whole + np.minimum(fault.elapsed(t) / (fault.end - fault.start), 1))
