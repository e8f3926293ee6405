"""A square marker seen by a pinhole camera: its pose is only as good as its four corners."""

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import skew

_CORNERS = np.array(((-0.5, 0.5, 0.0), (0.5, 0.5, 0.0), (0.5, -0.5, 0.0), (-0.5, -0.5, 0.0)))
_CORNER_SKEWS = np.array([skew(corner) for corner in _CORNERS])
# Perspective tells a marker from its mirror image if it moves the corners by this many sigmas.
_NEAR = 8.0
# A filter that knows the marker's direction no better than this (rad) can't tell them either.
_UNSURE = 0.1


def corners(T_camera_marker: Array, size: float) -> Array:
    """The four corners in the optical frame, a row each."""
    return (size * _CORNERS) @ T_camera_marker[:3, :3].T + T_camera_marker[:3, 3]


def project(points: Array) -> Array:
    """x/z and y/z of each point in turn: pixels over the focal length."""
    return (points[:, :2] / points[:, 2:]).ravel()


def corner_jacobian(T_camera_marker: Array, size: float) -> Array:
    """J, 8x6: the projected corners' change with zeta in T_camera_marker Exp(zeta)."""
    R = T_camera_marker[:3, :3]
    points = corners(T_camera_marker, size)[:, :, None]
    by_position = (R[:2] - points[:, :2] / points[:, 2:] * R[2]) / points[:, 2:]
    by_rotation = by_position @ (-size * _CORNER_SKEWS)
    return np.concatenate((by_rotation, by_position), axis=2).reshape(8, 6)


def marker_covariance(T_camera_marker: Array, size: float, sigma: float) -> Array:
    """sigma^2 (J^T J)^-1, for corner noise `sigma` in pixels over the focal length."""
    J = corner_jacobian(T_camera_marker, size)
    return sigma**2 * np.linalg.inv(J.T @ J)


def corner_modes(T_camera_marker: Array) -> Array:
    """8x10, with orthonormal rows: the corners' errors, from a smooth warp of the image there.

    The warp belongs to the camera, so it does not turn with the marker. An error that did would
    average out over each lap under a ceiling marker, and a lens's does not.
    """
    angle = math.atan2(T_camera_marker[1, 0], T_camera_marker[0, 0])
    around = angle + math.pi / 2 * np.arange(4)  # The corners follow each other clockwise.
    waves = (np.ones(4), np.cos(around), np.sin(around), np.cos(2 * around), np.sin(2 * around))
    return np.kron(np.transpose(waves) * np.sqrt((0.25, 0.5, 0.5, 0.25, 0.25)), np.eye(2))


def is_ambiguous(depth: float, size: float, sigma: float, direction_variance: float) -> bool:
    """Whether neither the image nor the filter can tell a marker from its mirror image."""
    return direction_variance > _UNSURE**2 and (size / depth) ** 2 < _NEAR * sigma


def is_flipped(T_camera_marker: Array, normal: Array, size: float, sigma: float) -> bool:
    """Whether a detection is the mirror image of a marker with this normal (optical frame).

    A square's two solutions lean equally, to opposite sides of the line of sight. Nearly head-on
    they merge, and a lean to the other side is only noise: the lean must shorten the square by two
    sigmas, and by more than perspective does.
    """
    (_, _, ax, x), (_, _, ay, y), (_, _, az, z), _ = T_camera_marker.tolist()
    bx, by, bz = normal.tolist()
    range2 = x * x + y * y + z * z
    a_along, b_along = ax * x + ay * y + az * z, bx * x + by * y + bz * z
    opposite = ax * bx + ay * by + az * bz < a_along * b_along / range2
    lean2 = 1 - b_along**2 / range2
    return bool(opposite and lean2 > max(size**2 / range2, 4 * sigma * range2**0.5 / size))


def corner_residual(
    T_camera_predicted: Array, T_camera_detected: Array, size: float
) -> tuple[Array, Array, Array]:
    """The corners' miss, and Q and U of J = Q U at the prediction: miss = Q U zeta + white noise.

    To first order zeta is Log(predicted^-1 detected), but the corners stay Gaussian where a pose
    does not: head-on, and when the solver picks the mirrored orientation.
    """
    J = corner_jacobian(T_camera_predicted, size)
    seen, expected = corners(T_camera_detected, size), corners(T_camera_predicted, size)
    U = np.linalg.cholesky(J.T @ J).T
    return project(seen) - project(expected), J @ np.linalg.inv(U), U
