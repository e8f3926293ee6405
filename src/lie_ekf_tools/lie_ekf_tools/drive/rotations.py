"""SO(3) on stacks: the last axes hold a vector or a matrix, and the others count them."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array

_TINY = 1e-12


def hat(v: Array) -> Array:
    M = np.zeros((*v.shape, 3))
    M[..., 2, 1], M[..., 0, 2], M[..., 1, 0] = v[..., 0], v[..., 1], v[..., 2]
    return M - inverse(M)


def inverse(R: Array) -> Array:
    return R.swapaxes(-1, -2)


def rotate(R: Array, v: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", R, v))


def exp(phi: Array) -> Array:
    angle, K = np.linalg.norm(phi, axis=-1)[..., None, None], hat(phi)
    return np.eye(3) + np.sinc(angle / np.pi) * K + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * K @ K


def log(R: Array) -> Array:
    """For turns well short of half a circle, where the axis is lost."""
    twice = np.stack([R[..., i, j] - R[..., j, i] for i, j in ((2, 1), (0, 2), (1, 0))], axis=-1)
    sine = np.linalg.norm(twice, axis=-1, keepdims=True)
    return np.asarray(twice * angle_of(R)[..., None] / np.maximum(sine, _TINY))


def angle_of(R: Array) -> Array:
    sine = np.linalg.norm(R - inverse(R), axis=(-2, -1)) / np.sqrt(2)
    return np.asarray(np.arctan2(sine, np.trace(R, axis1=-2, axis2=-1) - 1))


def left_jacobian(phi: Array) -> Array:
    """Exp(phi + d) = Exp(J d) Exp(phi), to first order in d and second in phi."""
    K = hat(phi)
    return np.eye(3) + K / 2 + K @ K / 6


def about_z(heading: Array) -> Array:
    return exp(np.multiply.outer(heading, (0.0, 0.0, 1.0)))


def heading_of(R: Array) -> Array:
    """e^(i yaw) of the nearest turn about z, times 1 for a level rotation and 0 upside down."""
    return np.asarray(R[..., 0, 0] + R[..., 1, 1] + 1j * (R[..., 1, 0] - R[..., 0, 1])) / 2


def from_quaternions(xyzw: Array) -> Array:
    return Rotation.from_quat(xyzw).as_matrix() if len(xyzw) else np.zeros((0, 3, 3))


def to_quaternions(R: Array) -> Array:
    return np.asarray(Rotation.from_matrix(R).as_quat())


def running_product(steps: Array) -> Array:
    """I, S0, S0 S1, ...; in doubling strides, since a loop over samples would be slow."""
    R = np.concatenate([np.eye(3)[None], steps])
    stride = 1
    while stride < len(R):
        R[stride:] = R[:-stride] @ R[stride:]
        stride *= 2
    return R


def transforms(R: Array, p: Array) -> Array:
    T = np.zeros((*p.shape[:-1], 4, 4))
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R, p, 1
    return T
