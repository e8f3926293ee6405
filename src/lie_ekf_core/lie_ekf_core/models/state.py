"""The filter's state, X = mean Exp(zeta) on SE_2(3) x R^3 x R^3, packed for speed.

The mean is a flat vector: R_map_body row by row, position and velocity in the world, gyro bias,
accelerometer bias. The body frame has the base's axes and the IMU's origin. Unless its IMU and
wheels are exact, a robot's calibrations follow these 21 numbers and the tangent's 15.
"""

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE23, SO3, Product, Rn, skew

GROUP = Product(SE23, Rn(3), Rn(3))
SIZE, DIM = 21, 15

# In the mean.
POSITION, VELOCITY = slice(9, 12), slice(12, 15)
GYRO_BIAS, ACCEL_BIAS = slice(15, 18), slice(18, 21)
# In the tangent.
D_ROTATION, D_POSITION, D_VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
D_GYRO_BIAS, D_ACCEL_BIAS = slice(9, 12), slice(12, 15)

# The calibrations, in the mean and in the tangent.
GYRO_SCALE, IMU_ROTATION, WHEEL_SCALE, PIVOT = 21, slice(22, 25), slice(25, 27), slice(27, 29)
D_GYRO_SCALE, D_IMU_ROTATION = 15, slice(16, 19)
D_WHEEL_SCALE, D_PIVOT = slice(19, 21), slice(21, 23)
WHEEL_ANGLE, D_WHEEL_ANGLE = 29, 23


def dimension(x: Array) -> int:
    """Of the tangent."""
    return len(x) - SIZE + DIM


def rotation(x: Array) -> Array:
    """R_map_body, as a view."""
    return x[:9].reshape(3, 3)


def body_pose(x: Array) -> Array:
    """T_map_body."""
    a, b, c, d, e, f, g, h, i, px, py, pz = x[:12].tolist()
    return np.array((a, b, c, px, d, e, f, py, g, h, i, pz, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def body_velocity(x: Array) -> Array:
    """The velocity in the body's axes."""
    return x[VELOCITY].dot(rotation(x))


def pack(T_map_body: Array, velocity: Array, gyro_bias: Array, accel_bias: Array) -> Array:
    """The flat mean."""
    R, p = T_map_body[:3, :3], T_map_body[:3, 3]
    return np.concatenate((R.ravel(), p, velocity, gyro_bias, accel_bias))


def moved(x: Array, T_new_old: Array) -> Array:
    """The same state in another world frame. Its error is in the body frame, so that stays."""
    y = x.copy()
    R = T_new_old[:3, :3]
    y[:9] = (R @ rotation(x)).ravel()
    y[POSITION] = R @ x[POSITION] + T_new_old[:3, 3]
    y[VELOCITY] = R @ x[VELOCITY]
    return y


def retract(x: Array, zeta: Array) -> tuple[Array, Array]:
    """x Exp(zeta), and the 9x9 Jacobian Ad(Exp(-zeta)) that moves an error into its frame.

    The textbook reset Jacobian, Jr(zeta), goes only half as far. This one keeps a turn or shift of
    the whole world exactly as unobservable as it was, which a chain of robots depends on.
    """
    phi = zeta[:3].tolist()
    dR = SO3.exp(phi)
    R_new = rotation(x) @ dR
    shifts = zeta[3:9].reshape(2, 3) @ SO3.Jr(phi).T  # In the new body frame.
    y = np.concatenate((R_new.ravel(), x[9:15] + (shifts @ R_new.T).ravel(), x[15:] + zeta[9:]))
    a, b, c, d, e, f = shifts.ravel().tolist()
    skews = np.array((0.0, c, -b, -c, 0.0, a, b, -a, 0.0, 0.0, f, -e, -f, 0.0, d, e, -d, 0.0))
    J = np.zeros((9, 9))
    J[0:3, 0:3] = J[3:6, 3:6] = J[6:9, 6:9] = dR.T
    J[3:9, 0:3] = skews.reshape(6, 3) @ dR.T
    return y, J


def heading_and_position(x: Array) -> Array:
    """The 15x4 tangents of a turn about the vertical and of a shift: what only markers can see."""
    R = rotation(x)
    G = np.zeros((DIM, 4))
    G[D_ROTATION, 0] = R[2]
    G[D_VELOCITY, 0] = skew(R[2]) @ R.T @ x[VELOCITY]
    G[D_POSITION, 1:] = R.T
    return G


def wrapped(angle: Array) -> Array:
    """The same angles, from -pi to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def heading(R: Array) -> float:
    """The turn about the vertical that is nearest to a rotation."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def heading_variance(x: Array, P: Array) -> float:
    """Of a turn about the vertical."""
    up = x[6:9]
    return float(up @ P[:3, :3] @ up)


def placed(
    x: Array, yaw: float, point: Array, goal: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """The mean turned by `yaw` and shifted so that `point` is at `goal`, with its F and Q.

    What was believed of heading and position is void; `covariance` is their new one.
    """
    T_new_old = np.eye(4)
    T_new_old[:3, :3] = R = SO3.exp((0.0, 0.0, yaw))
    T_new_old[:3, 3] = goal - R @ point
    x = moved(x, T_new_old)
    G = heading_and_position(x)
    pick = G.T.copy()
    pick[:, 6:] = 0.0
    return x, np.eye(DIM) - G @ pick, G @ covariance @ G.T


def pick_heading_and_position(x: Array) -> Array:
    """The 4x6 map from a pose's error to those of its heading and its position in the world.

    Tilt and biases come from a robot's own IMU; these four are what robots share.
    """
    pick, R = np.zeros((4, 6)), rotation(x)
    pick[0, :3], pick[1:, 3:] = R[2], R
    return pick
