"""The paper's process and measurement models, and its published tuning."""

import numpy as np

from lie_ekf_core import ekf
from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.models import inertial, state
from lie_ekf_core.models.inertial import ImuNoise, Motion
from lie_ekf_core.models.state import DIM, GROUP
from lie_ekf_core.models.velocity import WheelVelocity, velocity_innovation
from lie_ekf_core.stochastic import Uncertain

# Variances a second. The paper gives each bias's walk the same figure as its sensor's noise.
Q_GYRO, Q_ACCEL = 1e-6, 1.0
Q = np.diag(np.repeat([Q_GYRO, 0.0, Q_ACCEL, Q_GYRO, Q_ACCEL], 3))
WHEEL_VARIANCE = 0.00015
R_VELOCITY = WHEEL_VARIANCE * np.eye(3)
R_FIXED_MARKER = np.diag(np.repeat([0.0075, 0.005], 3))
R_MOBILE_MARKER = np.diag(np.repeat([0.005, 0.0016], 3))
THRESHOLD = 40.0

# Where the numbers of the packed mean stand in the group's 13 x 13 matrix.
_PLACES = GROUP.size * np.arange(GROUP.size)[:, None] + np.arange(GROUP.size)
_PACKED = np.r_[
    _PLACES[:3, :3].ravel(), _PLACES[:3, 3], _PLACES[:3, 4], _PLACES[5:8, 8], _PLACES[9:12, 12]
]

_H_POSE = np.eye(6, DIM)
_D_CONSTANT = np.zeros((DIM, DIM))
_D_CONSTANT[state.D_POSITION, state.D_VELOCITY] = np.eye(3)
_D_CONSTANT[state.D_ROTATION, state.D_GYRO_BIAS] = -np.eye(3)
_D_CONSTANT[state.D_VELOCITY, state.D_ACCEL_BIAS] = -np.eye(3)


def imu_noise(gravity: float) -> ImuNoise:
    """The same Q, for the steps that the paper has no model of."""
    return ImuNoise(Q_GYRO**0.5, Q_ACCEL**0.5, Q_GYRO**0.5, Q_ACCEL**0.5, gravity)


def packed(X: Array) -> Array:
    """A member of the state's group as the flat mean of `models.state`."""
    return X.take(_PACKED)


def member(x: Array) -> Array:
    """The inverse of `packed`."""
    X = GROUP.identity()
    X.put(_PACKED, x)
    return X


def euler(X: Array, motion: Motion, gravity: float) -> tuple[Array, Array]:
    """f = (gyro - b_g, R^T v, accel - b_a + R^T g, 0, 0), a second, and its derivative D."""
    x = packed(X)
    R = state.rotation(x)
    v_body, g_body = x[state.VELOCITY] @ R, -gravity * R[2]
    f = np.zeros(DIM)
    f[state.D_ROTATION] = motion.gyro - x[state.GYRO_BIAS]
    f[state.D_POSITION] = v_body
    f[state.D_VELOCITY] = motion.accel - x[state.ACCEL_BIAS] + g_body
    D = _D_CONSTANT.copy()
    D[state.D_POSITION, state.D_ROTATION] = skew(v_body)
    D[state.D_VELOCITY, state.D_ROTATION] = skew(g_body)
    return f, D


def predict(
    estimate: Uncertain, motion: Motion, dt: float, gravity: float
) -> tuple[ekf.Step, Array]:
    """X Exp(f dt + w sqrt(dt)), and the covariance of that noise."""
    if motion.kind <= inertial.STILL:
        f, D = euler(estimate.mean, motion, gravity)
        Q_step = Q * dt
        return ekf.predict(estimate, f * dt, Q_step, D * dt, check=False), Q_step
    # The paper has no step without an IMU, so it takes the default method's.
    x = packed(estimate.mean)
    y, F = inertial.coasting_step(x, motion, dt)
    Q_step = inertial.coasting_noise(x, motion, dt, imu_noise(gravity))
    moved = Uncertain.unchecked(GROUP, member(y), F @ estimate.covariance @ F.T + Q_step)
    return ekf.Step(moved, F, np.eye(DIM)), Q_step


def innovate(
    estimate: Uncertain, pose: Uncertain | None, wheels: tuple[WheelVelocity, Motion] | None
) -> ekf.Innovation:
    """A pseudo-pose on SE(3), the wheels on R^3, or both at once on SE(3) x R^3."""
    x = packed(estimate.mean)
    residual, H, R = np.zeros(9), np.zeros((9, DIM)), np.zeros((9, 9))
    if pose is not None:
        residual[:6], H[:6] = SE3.minus(pose.mean, state.body_pose(x)), _H_POSE
        R[:6, :6] = pose.covariance
    if wheels is not None:
        residual[6:], H[6:] = velocity_innovation(x, *wheels)
        R[6:, 6:] = R_VELOCITY
    rows = slice(6 if pose is None else 0, 6 if wheels is None else 9)
    return ekf.innovate(estimate, residual[rows], H[rows], R[rows, rows], check=False)
