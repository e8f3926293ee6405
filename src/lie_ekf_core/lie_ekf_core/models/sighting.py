"""A detection against its prediction, with a Jacobian for everything that bears on it."""

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3, SO3
from lie_ekf_core.models.marker import corner_residual, corners, project

# The Jacobian's columns. Poses are perturbed on the right, rotation first. The camera's rotation
# and offset are in the body's axes. Its scales say how much too long ranges, and too large images,
# are. CORNERS is an error of the four corners themselves.
OBSERVER, ROTATION, OFFSET_AND_SCALES = slice(0, 6), slice(6, 9), slice(9, 14)
MARKER, CARRIER, CORNERS = slice(14, 20), slice(20, 26), slice(26, 34)
MOUNT = slice(ROTATION.start, ROTATION.stop + 3)  # The rotation and the offset.
# Under a wrong orientation the detected position is this much noisier than the corners explain.
POSITION_ONLY_NOISE = 2**0.5


def turned(T_body_camera: Array, rotation: Array) -> Array:
    """A camera turned about its own centre by a rotation vector in the body's axes."""
    T = T_body_camera.copy()
    T[:3, :3] = SO3.exp(rotation) @ T[:3, :3]
    return T


def sighting(
    T_map_body: Array,
    T_body_camera: Array,
    T_map_carrier: Array,
    T_carrier_marker: Array,
    T_camera_detected: Array,
    size: float,
    position_only: bool,
) -> tuple[Array, Array, Array, Array]:
    """The residual, its Jacobian, the same residual as a pose's tangent, and the prediction.

    The residual is in pixels over the focal length, and its noise is that of a corner, on each
    row alike. It has six rows, or three for the position alone; none if the marker should be
    behind the camera.
    """
    T_body_marker = SE3.inverse(T_map_body) @ T_map_carrier @ T_carrier_marker
    T_camera_marker = SE3.inverse(T_body_camera) @ T_body_marker
    if not T_camera_marker[2, 3] > size:
        return np.zeros(0), np.zeros((0, CORNERS.stop)), np.zeros(0), T_camera_marker

    miss, Q, U = corner_residual(T_camera_marker, T_camera_detected, size)
    T_mount_marker = T_body_marker.copy()
    T_mount_marker[:3, 3] -= T_body_camera[:3, 3]
    R, p = T_camera_marker[:3, :3], T_camera_marker[:3, 3]
    J = np.zeros((6, CORNERS.stop))
    J[:, OBSERVER] = -SE3.Ad(SE3.inverse(T_body_marker))
    J[:, 6:12] = -SE3.Ad(SE3.inverse(T_mount_marker))
    J[3:, 12] = p @ R
    J[:, MARKER], J[:, CARRIER] = np.eye(6), SE3.Ad(SE3.inverse(T_carrier_marker))
    J = U @ J
    J[:, 13], J[:, CORNERS] = project(corners(T_camera_marker, size)) @ Q, Q.T
    U_inverse = np.linalg.inv(U)
    if not position_only:
        return miss @ Q, J, U_inverse @ (miss @ Q), T_camera_marker
    # A wrong orientation bends the corners, so take the detected position itself.
    tangent, pick = (T_camera_detected[:3, 3] - p) @ R, U_inverse[3:]
    whiten = np.linalg.inv(np.linalg.cholesky(pick @ pick.T)) / POSITION_ONLY_NOISE
    return whiten @ tangent, whiten @ pick @ J, tangent, T_camera_marker
