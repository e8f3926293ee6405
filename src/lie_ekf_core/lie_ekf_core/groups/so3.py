"""Rotations in space."""

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups.group import Group, Vector, floats
from lie_ekf_core.groups.series import exp_terms, log_term

__all__ = ["SO3", "skew"]

Rows = Sequence[Sequence[float]]

_NO_TURN = 1e-100


def skew(v: Vector) -> Array:
    """The matrix of the cross product: skew(v) w = v x w."""
    x, y, z = floats(v)
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)


def quadratic(x: float, y: float, z: float, a: float, b: float) -> tuple[float, ...]:
    """I + a W + b W^2 row by row, with W = skew(x, y, z): the form of Exp and its Jacobians."""
    xx, yy, zz = b * x * x, b * y * y, b * z * z
    xy, xz, yz = b * x * y, b * x * z, b * y * z
    x, y, z = a * x, a * y, a * z
    return 1 - yy - zz, xy - z, xz + y, xy + z, 1 - xx - zz, yz - x, xz - y, yz + x, 1 - xx - yy


def scaled_quaternion(R: Rows) -> tuple[float, float, float, float]:
    """A positive multiple of the quaternion (x, y, z, w >= 0) of the top left 3 x 3 block.

    It is built on its largest component, so it is accurate at every angle, pi included.
    """
    r0, r1, r2 = R[0], R[1], R[2]
    xx, yy, zz = r0[0], r1[1], r2[2]
    if xx + yy + zz > 0:
        return r2[1] - r1[2], r0[2] - r2[0], r1[0] - r0[1], 1 + xx + yy + zz
    if xx >= yy and xx >= zz:
        x, y, z, w = 1 + xx - yy - zz, r0[1] + r1[0], r0[2] + r2[0], r2[1] - r1[2]
    elif yy >= zz:
        x, y, z, w = r0[1] + r1[0], 1 - xx + yy - zz, r1[2] + r2[1], r0[2] - r2[0]
    else:
        x, y, z, w = r0[2] + r2[0], r1[2] + r2[1], 1 - xx - yy + zz, r1[0] - r0[1]
    return (x, y, z, w) if w >= 0 else (-x, -y, -z, -w)


def rotation_vector(R: Rows) -> tuple[float, float, float]:
    """Log of the top left 3 x 3 block."""
    x, y, z, w = scaled_quaternion(R)
    norm = math.hypot(x, y, z)
    scale = 2 * math.atan2(norm, w) / norm if norm > _NO_TURN else 2 / w
    return scale * x, scale * y, scale * z


class _SO3(Group):
    """SO(3): 3 x 3 rotation matrices; a tangent is a rotation vector in radians."""

    def hat(self, v: Vector) -> Array:
        return skew(v)

    def exp(self, v: Vector) -> Array:
        x, y, z = floats(v)
        a, b, _ = exp_terms(x * x + y * y + z * z)
        return np.array(quadratic(x, y, z, a, b)).reshape(3, 3)

    def log(self, X: Array) -> Array:
        return np.array(rotation_vector(X.tolist()))

    def inverse(self, X: Array) -> Array:
        return X.T.copy()

    def Ad(self, X: Array) -> Array:
        return X.copy()

    def ad(self, v: Vector) -> Array:
        return skew(v)

    def Jr(self, v: Vector) -> Array:
        x, y, z = floats(v)
        _, b, c = exp_terms(x * x + y * y + z * z)
        return np.array(quadratic(x, y, z, -b, c)).reshape(3, 3)

    def Jr_inv(self, v: Vector) -> Array:
        x, y, z = floats(v)
        return np.array(quadratic(x, y, z, 0.5, log_term(x * x + y * y + z * z))).reshape(3, 3)


SO3: Group = _SO3("SO(3)", dim=3, size=3)
