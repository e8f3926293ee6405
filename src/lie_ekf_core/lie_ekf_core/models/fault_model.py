"""The small linear filter that each fault mode runs: its states, and how the IMU moves them.

It has no place in the world. The body's velocity u and the gravity g that it feels are in its own
axes, and move by the IMU, less its biases b and its present errors e:

    w = (1 - scale) gyro - b_g - e_g,   du/dt = accel - b_a - e_a - g - w x u,   dg/dt = -w x g.

The wheels measure u and w, as in `fault_wheels`. Each witness has a pose of its own for the body,
which starts unknown: it tells how the body moves, so its own bias does no harm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SO3, skew
from lie_ekf_core.models.imm import Transition
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.preintegration import Preintegrated
from lie_ekf_core.settings.robot import Robot

VELOCITY, GRAVITY, GYRO_BIAS, ACCEL_BIAS = (slice(i, i + 3) for i in range(0, 12, 3))
# The present errors. The wheels' are forward, sideways, up and turning, and the ramp is how fast
# the first three change. Rocking is the rate of roll and pitch of a body that goes nowhere.
GYRO_ERROR, ACCEL_ERROR, WHEEL_ERROR = slice(12, 15), slice(15, 18), slice(18, 22)
FORWARD, SIDEWAYS, UP, TURNING = range(18, 22)
SLIP, RAMP, ROCKING = slice(18, 21), slice(22, 25), slice(25, 27)
# The calibrations. The wheels misread their four for each m/s forward, and forward, sideways and
# the turn itself for each rad/s of turning. They trail the IMU by a lag, and may roll sideways too.
GYRO_SCALE, BY_SPEED, BY_TURN, TURN_SCALE, LAG = 27, slice(28, 32), slice(32, 35), 34, 35
SIDEWAYS_SCALE = 36
CORE, MOST_WITNESSES = 37, 2
SIZE = CORE + 6 * MOST_WITNESSES
WITNESSES = slice(CORE, SIZE)

# A speed (m/s) or a turn (rad/s) under this may be noise, which must not pass for excitation.
MIN_EXCITATION = 0.03
# A robot may start at any speed (m/s), and on a slope (rad).
_START_SPEED, _START_TILT = 30.0, 0.1
# The priors are wider than a fleet file's, since whatever they miss is blamed on a sensor.
# Wheels that skid to steer may overstate a turn by a third.
_GYRO_SCALE, _LAG, _BY_SPEED, _BY_TURN = 0.02, 0.1, (0.04, 0.03, 0.04, 0.05), (0.03, 0.08, 0.3)
# Mecanum rollers slip far more sideways than forwards.
_SIDEWAYS_SCALE = 0.15
# The wheels' calibrations are other ones after so many metres, and radians.
_FLOOR_WAY, _FLOOR_TURN = 100.0, 400.0
# The biases' walks are at least these, a root second.
_GYRO_WALK, _ACCEL_WALK = 2e-4, 3e-3
_WHEEL_SIGMAS = np.array((*_BY_SPEED, *_BY_TURN))
_WHEEL_STATES = range(BY_SPEED.start, BY_TURN.stop)


class Linearized(NamedTuple):
    """A record's motion, about an estimate that goes from `about` to `end`.

    By that estimate the body moves by `T_start_end`, with a mean `twist`, rotation first. The true
    motion is T_start_end Exp(`moved` (x - about)).
    """

    record: Preintegrated
    transition: Transition
    about: Array
    end: Array
    T_start_end: Array
    twist: Array
    moved: Array


def first_state(robot: Robot, force: Array, gravity: float) -> tuple[Array, Array]:
    """Mean and covariance, given the mean specific force."""
    x, sigmas, up = np.zeros(CORE), np.zeros(CORE), force / np.linalg.norm(force)
    x[GRAVITY] = gravity * up
    sigmas[VELOCITY], sigmas[LAG] = _START_SPEED, _LAG
    sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS] = robot.imu.gyro_bias_sigma, robot.imu.accel_bias_sigma
    sigmas[SIDEWAYS_SCALE] = _SIDEWAYS_SCALE
    sigmas[GYRO_SCALE] = max(_GYRO_SCALE, robot.imu.tolerances.gyro_scale)
    loose = robot.odometry.tolerances
    sigmas[BY_SPEED] = np.maximum(_BY_SPEED, (loose.scale, loose.angle, 0, 0))
    sigmas[BY_TURN] = np.maximum(_BY_TURN, (0, loose.pivot, 0))
    P = np.diag(sigmas**2)
    P[GRAVITY, GRAVITY] = (gravity * _START_TILT) ** 2 * (identity(3) - np.outer(up, up))
    return x, P


def linearize(record: Preintegrated, about: Array, imu: ImuNoise) -> Linearized:
    """About the core states' estimate at the record's start."""
    dt, I3, turn = record.dt, identity(3), np.array(record.turn)
    # The Jacobians of the body's turn, and of its gain of velocity in its first frame.
    by_turn, by_gain = np.zeros((2, 3, CORE))
    if record.inertial:
        by_turn[:, GYRO_BIAS] = by_turn[:, GYRO_ERROR] = -dt * I3
        by_turn[2, GYRO_SCALE] = -turn[2] if abs(turn[2]) > MIN_EXCITATION * dt else 0.0
        turn += by_turn.dot(about)
    R, u = SO3.exp(turn), about[VELOCITY]
    F, end = identity(CORE).copy(), about.copy()
    if record.inertial:
        by_gain[:, GRAVITY] = -dt * I3
        by_gain[:, ACCEL_BIAS] = by_gain[:, ACCEL_ERROR] = (R + I3) * (-dt / 2)
        by_gain -= skew(record.dv).dot(by_turn) / 2  # The force was turned by the gyro as it read.
        gain = by_gain.dot(about)
        end[VELOCITY], way = (u + record.dv + gain).dot(R), (u + gain / 2) * dt + record.dp
        by_gain, F[VELOCITY, VELOCITY] = R.T.dot(by_gain), R.T
        F[VELOCITY] += by_gain + skew(end[VELOCITY]).dot(by_turn)
    else:  # The body keeps its twist.
        way = (R + I3).dot(u) * (dt / 2)
    end[GRAVITY], F[GRAVITY, GRAVITY] = about[GRAVITY].dot(R), R.T
    F[GRAVITY] += skew(end[GRAVITY]).dot(by_turn)
    moved = np.concatenate((by_turn, by_gain * (dt / 2)))
    moved[3:, VELOCITY] = R.T * dt
    T_start_end = identity(4).copy()
    T_start_end[:3, :3], T_start_end[:3, 3] = R, way

    speed = abs(record.wheels.twist[0]) if record.wheels else 0.0
    kept = np.exp([-speed * dt / _FLOOR_WAY] * 4 + [-abs(turn[2]) / _FLOOR_TURN] * 3)
    F[SLIP, RAMP], F[_WHEEL_STATES, _WHEEL_STATES] = dt * I3, kept
    F[GYRO_SCALE, GYRO_SCALE] = kept[-1]
    end[ACCEL_BIAS.start :] = F[ACCEL_BIAS.start :].dot(about)
    Q = _noise(record, end, imu)
    Q[GYRO_SCALE, GYRO_SCALE] = (1 - F[GYRO_SCALE, GYRO_SCALE] ** 2) * _GYRO_SCALE**2
    Q[_WHEEL_STATES, _WHEEL_STATES] = (1 - kept**2) * _WHEEL_SIGMAS**2
    twist = np.concatenate((turn, (way + way.dot(R)) / 2)) / dt
    transition = Transition(F, end - F.dot(about), Q)
    return Linearized(record, transition, about, end, T_start_end, twist, moved)


def _noise(record: Preintegrated, end: Array, imu: ImuNoise) -> Array:
    densities = [0.0] * CORE
    densities[VELOCITY] = record.densities[3:]
    densities[GYRO_BIAS] = [max(imu.gyro_walk, _GYRO_WALK) ** 2] * 3
    densities[ACCEL_BIAS] = [max(imu.accel_walk, _ACCEL_WALK) ** 2] * 3
    Q = np.diag(densities)
    G = np.concatenate((skew(end[VELOCITY] * record.inertial), skew(end[GRAVITY])))
    Q[:6, :6] += (G * record.densities[:3]).dot(G.T)
    return Q * record.dt
