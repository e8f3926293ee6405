"""Members of SE(3) to and from the forms that ROS writes: metres, radians, quaternions x y z w."""

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups.group import Vector, floats
from lie_ekf_core.groups.so3 import quadratic, scaled_quaternion

__all__ = ["from_xyz_quat", "from_xyz_rpy", "to_xyz_quat", "to_xyz_rpy"]

Triple = tuple[float, float, float]

_GIMBAL_LOCK = 1e-12  # The cosine of a pitch of 90 degrees, but for rounding.


def from_xyz_rpy(xyz: Vector, rpy: Vector) -> Array:
    """The pose with R = Rz(yaw) Ry(pitch) Rx(roll), as in URDF."""
    x, y, z = floats(xyz)
    cr, cp, cy = map(math.cos, rpy)
    sr, sp, sy = map(math.sin, rpy)
    return np.array((
        cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr, x,
        sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr, y,
        -sp, cp * sr, cp * cr, z,
        0.0, 0.0, 0.0, 1.0,
    )).reshape(4, 4)  # fmt: skip


def to_xyz_rpy(T: Array) -> tuple[Triple, Triple]:
    """The inverse of `from_xyz_rpy`. At a pitch of 90 degrees, where they merge, yaw is 0."""
    (a, b, c, x), (d, e, f, y), (g, _, _, z), _ = T.tolist()
    cos_pitch = math.hypot(a, d)
    yaw = math.atan2(d, a) if cos_pitch > _GIMBAL_LOCK else 0.0
    # Roll is taken with this yaw undone, so that the two stay consistent near the singularity.
    cy, sy = math.cos(yaw), math.sin(yaw)
    roll = math.atan2(sy * c - cy * f, cy * e - sy * b)
    return (x, y, z), (roll, math.atan2(-g, cos_pitch), yaw)


def from_xyz_quat(pose: Vector) -> Array:
    """The pose (x, y, z, qx, qy, qz, qw). The quaternion may have any length but 0."""
    x, y, z, qx, qy, qz, qw = floats(pose)
    norm = math.hypot(qx, qy, qz, qw)
    if norm == 0:
        raise InputError("the quaternion is all zero; no rotation is (0, 0, 0, 1)")
    R = quadratic(qx / norm, qy / norm, qz / norm, 2 * qw / norm, 2.0)
    return np.array((*R[:3], x, *R[3:6], y, *R[6:], z, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def to_xyz_quat(T: Array) -> tuple[float, float, float, float, float, float, float]:
    """(x, y, z, qx, qy, qz, qw), with a unit quaternion and qw >= 0."""
    rows = T.tolist()
    x, y, z, w = scaled_quaternion(rows)
    norm = math.hypot(x, y, z, w)
    return rows[0][3], rows[1][3], rows[2][3], x / norm, y / norm, z / norm, w / norm
