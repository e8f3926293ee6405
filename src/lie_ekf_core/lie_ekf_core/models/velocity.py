"""What wheels and other odometry measure: the velocity of a point of the robot, in its axes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import skew
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import Motion, true_rate


class WheelVelocity(NamedTuple):
    """The velocity (m/s) of the point at `lever` in the body frame, and its variances.

    `trend` is the reading along x and y without its noise, for the scale's Jacobian.
    """

    velocity: Sequence[float]
    variance: Sequence[float]
    lever: Sequence[float]
    trend: Sequence[float] = ()


def point_velocity(x: Array, lever: Array, motion: Motion) -> tuple[Array, Array]:
    """R^T v + w x lever, and its Jacobian."""
    u, (w, J_w) = x[state.VELOCITY] @ state.rotation(x), true_rate(x, motion)
    arm = skew(lever)
    H = -arm @ J_w
    H[:, state.D_ROTATION], H[:, state.D_VELOCITY] = skew(u), np.eye(3)
    return u - arm @ w, H


def velocity_innovation(x: Array, wheels: WheelVelocity, motion: Motion) -> tuple[Array, Array]:
    """z - h and H for h = (I + diag(scale) - [angle z]x)(R^T v + w x (lever + pivot)).

    The scale and the pivot have an x and a y; `angle` is how far left of x the wheels roll.
    """
    lever = np.array(wheels.lever, float)
    if len(x) == state.SIZE:
        h, H = point_velocity(x, lever, motion)
        return wheels.velocity - h, H
    lever[:2] += x[state.PIVOT]
    h, H = point_velocity(x, lever, motion)
    steady, _ = true_rate(x, motion._replace(gyro=motion.trend or motion.gyro))
    H[:, state.D_PIVOT] = skew(steady)[:, :2]
    (gain_x, gain_y), angle = (1 + x[state.WHEEL_SCALE]).tolist(), x[state.WHEEL_ANGLE]
    M = np.array(((gain_x, angle, 0.0), (-angle, gain_y, 0.0), (0.0, 0.0, 1.0)))
    H = M @ H
    steady = np.divide(wheels.trend, (gain_x, gain_y)) if wheels.trend else h[:2]
    H[:2, state.D_WHEEL_SCALE], H[:2, state.D_WHEEL_ANGLE] = np.diag(steady), (h[1], -h[0])
    return wheels.velocity - M @ h, H


def drift_jacobian(x: Array, gravity: float) -> Array:
    """Of the body's acceleration, by which a mean velocity's error trails the present one's."""
    J = np.zeros((3, state.dimension(x)))
    J[:, state.D_ROTATION], J[:, state.D_ACCEL_BIAS] = -skew(gravity * x[6:9]), -np.eye(3)
    return J


def rear_axle_speed(vx: float, vy: float) -> float:
    """The LIMO's Ackermann twist is (v cos c, |v| sin c), for steering angle c: recover v."""
    return math.copysign(math.hypot(vx, vy), vx)
